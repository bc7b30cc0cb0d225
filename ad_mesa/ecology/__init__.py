"""What a user describes: kernels, capacities, mutation, and the Ecology that joins them.

Beside the public classes, it gives the rest of the package each formula in NumPy, and the
modules that freeze users' own functions.
"""

from ad_mesa.ecology import capturing, copying, functions
from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.ecology import Ecology, limits, probes, rates_among, require_fit, value_of
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel, Kernel
from ad_mesa.ecology.mutation import GaussianMutation, UniformMutation
from ad_mesa.ecology.notation import ecology_from
from ad_mesa.ecology.parts import Part

__all__ = [
    "CanonicalKernel",
    "Ecology",
    "GaussianCapacity",
    "GaussianKernel",
    "GaussianMutation",
    "Kernel",
    "Part",
    "QuarticCapacity",
    "UniformMutation",
    "capturing",
    "copying",
    "ecology_from",
    "functions",
    "limits",
    "probes",
    "rates_among",
    "require_fit",
    "value_of",
]
