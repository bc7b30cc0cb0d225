"""The classes with which a user describes a model.

An `Ecology` describes one population by its kernels, capacity, mutation, traits, space and sex. A
`Community` joins several populations by an environment and by transitions. The rest of the package
reads either one as a `ResolvedModel`, in which every name has been looked up. The subpackage
`functions` captures users' own Python functions.
"""

from ad_mesa.ecology import effects, functions, kernels, rates, resolution, space, traits
from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.community import Community, resolve
from ad_mesa.ecology.ecology import (
    REVERSED,
    Ecology,
    Transition,
    capacity_at,
    ecology_from,
    in_words,
    limits,
    probes,
    require_fit,
)
from ad_mesa.ecology.environment import TIME, Resource, Sum
from ad_mesa.ecology.functions.trait_functions import value_of
from ad_mesa.ecology.inheritance import GaussianMutation, Sexual, UniformMutation, size_of, step_sds
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel, Kernel
from ad_mesa.ecology.parts import Part, common_dimension
from ad_mesa.ecology.resolution import ResolvedModel
from ad_mesa.ecology.space import Space
from ad_mesa.ecology.traits import Trait, wrap_traits
