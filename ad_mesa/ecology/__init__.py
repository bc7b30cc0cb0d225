"""What a user describes: kernels, capacities, mutation, traits, the environment, space, sex, and
the Ecology and Community that join them.

Beside the public classes, it gives the rest of the package the `ResolvedModel`, in which every
name is resolved, each formula in NumPy, and the modules that freeze users' own functions.
"""

from ad_mesa.ecology import functions, kernels, rates, resolution, space, traits
from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.community import Community, Transition, resolve
from ad_mesa.ecology.ecology import (
    REVERSED,
    Ecology,
    capacity_at,
    in_words,
    limits,
    probes,
    require_fit,
)
from ad_mesa.ecology.environment import TIME, Resource, Sum
from ad_mesa.ecology.functions.trait_functions import value_of
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel, Kernel
from ad_mesa.ecology.mutation import GaussianMutation, UniformMutation, size_of, step_sds
from ad_mesa.ecology.notation import ecology_from
from ad_mesa.ecology.parts import Part, common_dimension
from ad_mesa.ecology.resolution import ResolvedModel
from ad_mesa.ecology.sex import Sexual
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import Trait, on_circles

__all__ = [
    "REVERSED",
    "TIME",
    "CanonicalKernel",
    "Community",
    "Ecology",
    "GaussianCapacity",
    "GaussianKernel",
    "GaussianMutation",
    "Kernel",
    "Part",
    "QuarticCapacity",
    "ResolvedModel",
    "Resource",
    "Sexual",
    "Space",
    "Sum",
    "Trait",
    "Transition",
    "UniformMutation",
    "capacity_at",
    "common_dimension",
    "ecology_from",
    "functions",
    "in_words",
    "kernels",
    "limits",
    "on_circles",
    "probes",
    "rates",
    "require_fit",
    "resolution",
    "resolve",
    "size_of",
    "space",
    "step_sds",
    "traits",
    "value_of",
]
