"""The gallery: published models, each written with the public interface alone."""

from ad_mesa.models.branching import Branching
from ad_mesa.models.branching_nd import BranchingND
from ad_mesa.models.chemostat import Chemostat
from ad_mesa.models.food_web import FoodWeb
from ad_mesa.models.gradient import Gradient
from ad_mesa.models.growing import Growing
from ad_mesa.models.harvest import Harvest
from ad_mesa.models.islands import Islands
from ad_mesa.models.kisdi import Kisdi
from ad_mesa.models.limit_cycle import LimitCycle
from ad_mesa.models.lorenz import Lorenz
from ad_mesa.models.random_chaos import RandomChaos
from ad_mesa.models.red_queen import RedQueen
from ad_mesa.models.rescue import Rescue
from ad_mesa.models.seasons import Seasons
from ad_mesa.models.snowdrift import Snowdrift
from ad_mesa.models.soft_selection import SoftSelection
from ad_mesa.models.spatial_logistic import SpatialLogistic
from ad_mesa.models.speciation import Speciation
from ad_mesa.models.stages import Stages
from ad_mesa.models.suicide import Suicide
from ad_mesa.models.two_kernel import TwoKernel
from ad_mesa.models.virulence import Virulence
from ad_mesa.support.parameters import document_parameters

GALLERY = {
    "branching": Branching,
    "branching-nd": BranchingND,
    "kisdi": Kisdi,
    "snowdrift": Snowdrift,
    "two-kernel": TwoKernel,
    "limit-cycle": LimitCycle,
    "lorenz": Lorenz,
    "random-chaos": RandomChaos,
    "harvest": Harvest,
    "islands": Islands,
    "rescue": Rescue,
    "red-queen": RedQueen,
    "chemostat": Chemostat,
    "virulence": Virulence,
    "soft-selection": SoftSelection,
    "food-web": FoodWeb,
    "suicide": Suicide,
    "seasons": Seasons,
    "stages": Stages,
    "growing": Growing,
    "spatial-logistic": SpatialLogistic,
    "gradient": Gradient,
    "speciation": Speciation,
}

for _model in GALLERY.values():
    document_parameters(_model)

__all__ = [
    "GALLERY",
    "Branching",
    "BranchingND",
    "Chemostat",
    "FoodWeb",
    "Gradient",
    "Growing",
    "Harvest",
    "Islands",
    "Kisdi",
    "LimitCycle",
    "Lorenz",
    "RandomChaos",
    "RedQueen",
    "Rescue",
    "Seasons",
    "Snowdrift",
    "SoftSelection",
    "SpatialLogistic",
    "Speciation",
    "Stages",
    "Suicide",
    "TwoKernel",
    "Virulence",
]
