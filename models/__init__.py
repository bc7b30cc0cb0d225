"""The gallery: published models, each written with the public interface alone."""

from ad_mesa.models.branching import Branching
from ad_mesa.models.branching_nd import BranchingND
from ad_mesa.models.harvest import Harvest
from ad_mesa.models.islands import Islands
from ad_mesa.models.kisdi import Kisdi
from ad_mesa.models.limit_cycle import LimitCycle
from ad_mesa.models.lorenz import Lorenz
from ad_mesa.models.random_chaos import RandomChaos
from ad_mesa.models.rescue import Rescue
from ad_mesa.models.snowdrift import Snowdrift
from ad_mesa.models.two_kernel import TwoKernel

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
}

__all__ = [
    "GALLERY",
    "Branching",
    "BranchingND",
    "Harvest",
    "Islands",
    "Kisdi",
    "LimitCycle",
    "Lorenz",
    "RandomChaos",
    "Rescue",
    "Snowdrift",
    "TwoKernel",
]
