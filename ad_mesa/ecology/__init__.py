"""What a user describes: kernels, capacities, mutation, and the Ecology that joins them."""

from ad_mesa.ecology.capacities import GaussianCapacity, QuarticCapacity
from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.kernels import CanonicalKernel, GaussianKernel, Kernel
from ad_mesa.ecology.mutation import GaussianMutation, UniformMutation

__all__ = [
    "CanonicalKernel",
    "Ecology",
    "GaussianCapacity",
    "GaussianKernel",
    "GaussianMutation",
    "Kernel",
    "QuarticCapacity",
    "UniformMutation",
]
