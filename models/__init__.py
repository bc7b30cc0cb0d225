"""The gallery: published models, each written with the public interface alone."""

import mesa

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

__all__ = [  # noqa: RUF022 - in the order in which the gallery lists them
    "GALLERY",
    "Branching",
    "BranchingND",
    "Kisdi",
    "Snowdrift",
    "TwoKernel",
    "LimitCycle",
    "Lorenz",
    "RandomChaos",
    "Harvest",
    "Islands",
    "Rescue",
    "RedQueen",
    "Chemostat",
    "Virulence",
    "SoftSelection",
    "FoodWeb",
    "Suicide",
    "Seasons",
    "Stages",
    "Growing",
    "SpatialLogistic",
    "Gradient",
    "Speciation",
]

# Each model under its name on the command line, which is its module's name with hyphens.
GALLERY: dict[str, type[mesa.Model]] = {}
for _model in map(globals().__getitem__, __all__[1:]):
    GALLERY[_model.__module__.rpartition(".")[2].replace("_", "-")] = _model
    document_parameters(_model)
