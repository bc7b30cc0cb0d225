"""The rates of a model's events, for everything outside the engine.

For an individual with traits x, among competitors j:

    birth rate      = birth(x, …)     +  Σ_j birth_kernel(x_j, x) / capacity(x)
    death rate      = mortality(x, …) + (Σ_j competition(x_j, x) / capacity(x)) ^ exponent
    transition rate = rate(x, …)

The dots are whatever else a function reads: the time, resources, sums and kernel sums. `rate_laws`
says which terms each rate has and what its event does, and `rate_formula` combines the terms.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ad_mesa.ecology.ecology import Ecology, capacity_at
from ad_mesa.ecology.effects import Effect, EffectKind
from ad_mesa.ecology.environment import TIME
from ad_mesa.ecology.functions.trait_functions import reads_of, value_of
from ad_mesa.ecology.kernels import AnyKernel
from ad_mesa.ecology.resolution import BIRTH, MORTALITY, Rate, ResolvedModel
from ad_mesa.support.types import Floats

_Value = TypeVar("_Value", float, Floats)
_PHASES = 24  # the number of times in a season over which a rate is averaged


def rate_formula(own: _Value | float, load: _Value, exponent: float, signed: bool) -> _Value:
    """Return own + load ^ exponent. Both NumPy and Numba run this function.

    Args:
        own: The value of the rate's own function.
        load: The sum of the rate's kernel over the competitors, divided by the capacity.
        signed: Whether the power keeps the sign of the load. Solvers need that, because their trial
            steps can pass through negative numbers of individuals.
    """
    if signed:
        return own + np.copysign(np.power(np.abs(load), exponent), load)
    return own + np.power(load, exponent)


class RateLaw(NamedTuple):
    """One kind of event in one population: the terms of its rate, and its effect on numbers.

    Attributes:
        rate: The rate's own function, and what that function reads.
        kernel, exponent: Those of the density-dependent term. Without a kernel there is none.
        leaves: The population that loses an individual in the event, if any does.
        enters: The population that gains one with the same traits, if any does.
    """

    rate: Rate
    kernel: AnyKernel | None
    exponent: float
    leaves: int | None
    enters: int | None

    @property
    def is_birth(self) -> bool:
        """Whether the event adds an individual and removes none."""
        return self.leaves is None and self.enters is not None

    def total(self, own: Floats, load_of: Callable[[AnyKernel], Floats]) -> Floats:
        """The whole rate, given its own function's value and a way to find a kernel's load."""
        if self.kernel is None:
            return own
        return rate_formula(own, load_of(self.kernel), self.exponent, signed=False)


_LAWS: weakref.WeakKeyDictionary[ResolvedModel, list[list[RateLaw]]] = weakref.WeakKeyDictionary()


def _law_of(rate: Rate, ecology: Ecology, population: int) -> RateLaw:
    kernel, exponent = {
        BIRTH: (ecology.birth_kernel, 1.0),
        MORTALITY: (ecology.competition, ecology.exponent),
    }.get(rate.kind, (None, 1.0))
    match rate.effects:
        case [Effect(EffectKind.GIVE_BIRTH, target)]:
            return RateLaw(rate, kernel, exponent, leaves=None, enters=target)
        case [Effect(EffectKind.DIE)]:
            return RateLaw(rate, kernel, exponent, leaves=population, enters=None)
        case [Effect(EffectKind.BECOME | EffectKind.MOVE, target)]:
            return RateLaw(rate, kernel, exponent, leaves=population, enters=target)
    raise ValueError(f"The theory cannot account for the effects of {rate.title}")


def rate_laws(resolved: ResolvedModel, population: int) -> list[RateLaw]:
    """The events of one population: birth, death, and then any transitions."""
    if (laws := _LAWS.get(resolved)) is None:
        laws = _LAWS[resolved] = [
            [_law_of(rate, member.ecology, index) for rate in member.rates]
            for index, member in enumerate(resolved.members)
        ]
    return laws[population]


def kernel_terms(resolved: ResolvedModel, key: str, population: int) -> dict[int, AnyKernel]:
    """A kernel sum as `population` reads it: the kernel for each population that is summed."""
    return {k: resolved.kernel_of(key, k, population) for k in resolved.kernel_sums[key].over}


def kernels_felt_by(resolved: ResolvedModel, population: int) -> list[dict[int, AnyKernel]]:
    """The `kernel_terms` of every sum in a population's rates, its own kernels included."""
    laws = rate_laws(resolved, population)
    keys = {key for law in laws for key in law.rate.keys if key in resolved.kernel_sums}
    own = [{population: law.kernel} for law in reversed(laws) if law.kernel is not None]
    return [kernel_terms(resolved, key, population) for key in sorted(keys)] + own


class Phenotypes(NamedTuple):
    """The (k, d) phenotypes of one population, and the number of individuals with each."""

    traits: Floats
    numbers: Floats


def sum_values(
    resolved: ResolvedModel, groups: Sequence[tuple[int, Phenotypes]]
) -> dict[str, float]:
    """The value of each sum without a kernel, over these (population, phenotypes) pairs."""
    values = dict.fromkeys(resolved.sums, 0.0)
    for key, total in resolved.sums.items():
        for population, (traits, numbers) in groups:
            if population in total.over:
                weights = value_of(resolved.weight_of(key, population), traits)
                values[key] += float(numbers @ weights)
    return values


def resource_rates(resolved: ResolvedModel, environment: Mapping[str, float]) -> Floats:
    """The derivative of each resource, given the time, the resources and the sums by key."""
    derivatives = []
    for resource, keys in resolved.resources.values():
        arguments = dict(zip(resource.rate.reads, map(environment.get, keys), strict=True))
        derivatives.append(resource.rate(**arguments))
    return np.array(derivatives, float)


class MutantEnvironment(NamedTuple):
    """The residents and the environment that a rare mutant meets at one moment.

    Attributes:
        residents: The phenotypes of each population.
        environment: The time, each resource and each sum without a kernel, by key.
    """

    resolved: ResolvedModel
    residents: list[Phenotypes]
    environment: Mapping[str, float]

    def _kernel_sum(self, kernel: AnyKernel, population: int, focal: Floats) -> Floats:
        traits, numbers = self.residents[population]
        if not len(traits):
            return np.zeros(len(focal))
        return numbers @ kernel(traits[:, None], focal[None])

    def readings(self, population: int, keys: Sequence[str], focal: Floats) -> dict[str, Floats]:
        """The values of these keys, as (M, d) focal phenotypes of one population read them."""
        values = {}
        for key in dict.fromkeys(keys):
            if key in self.resolved.kernel_sums:
                terms = kernel_terms(self.resolved, key, population).items()
                values[key] = np.sum([self._kernel_sum(f, k, focal) for k, f in terms], axis=0)
            else:
                values[key] = np.full(len(focal), self.environment[key])
        return values

    def _own_rates(self, population: int, focal: Floats) -> list[Floats]:
        """The values of the rates' own functions. With a period, each is a mean over a season."""
        rates = self.resolved.members[population].rates
        keys = [key for rate in rates for key in rate.keys]
        if not keys:
            return [value_of(rate.function, focal) for rate in rates]
        readings = self.readings(population, keys, focal)
        if TIME in readings and self.resolved.period:
            readings[TIME] = readings[TIME] + np.c_[:_PHASES] * self.resolved.period / _PHASES
        rows = []
        for rate in rates:
            arguments = zip(reads_of(rate.function), map(readings.get, rate.keys), strict=True)
            values = value_of(rate.function, focal, **dict(arguments))
            rows.append(values.mean(axis=0) if values.ndim > 1 else values)
        return rows

    def rates(self, population: int, focal: Floats) -> list[Floats]:
        """The rate of each of a population's `rate_laws`, for (M, d) focal phenotypes."""
        if self.resolved.state_layout.extra:
            raise ValueError("Rates that depend on ages or positions do not follow from traits")
        capacity = capacity_at(self.resolved.members[population].ecology, focal)

        def load_of(kernel: AnyKernel) -> Floats:
            return self._kernel_sum(kernel, population, focal) / capacity

        laws = rate_laws(self.resolved, population)
        own_rates = self._own_rates(population, focal)
        return [law.total(own, load_of) for law, own in zip(laws, own_rates, strict=True)]

    def matrices(self, species: int, focal: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear dynamics dn/dt = A·n of (M, d) mutants over their species' q populations.

        Returns:
            The (M, q, q) matrices A, the (M, q) birth rates, and the (M,) sums of all rates, as a
            mean over the populations.
        """
        populations = self.resolved.species[species]
        matrices = np.zeros((len(focal), len(populations), len(populations)))
        births = np.zeros(matrices.shape[:2])
        turnover = np.zeros(len(focal))
        for column, population in enumerate(populations):
            rates = self.rates(population, focal)
            turnover += sum(rates) / len(populations)
            for law, rate in zip(rate_laws(self.resolved, population), rates, strict=True):
                if law.enters is not None:
                    matrices[:, populations.index(law.enters), column] += rate
                if law.leaves is not None:
                    matrices[:, populations.index(law.leaves), column] -= rate
                if law.is_birth:
                    births[:, column] += rate
        return matrices, births, turnover


def leading_eigenvalues(matrices: Floats) -> Floats:
    """The largest real part among the eigenvalues of each of (M, q, q) matrices; NaN for NaN."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(len(matrices), np.nan)
    values[finite] = np.linalg.eigvals(matrices[finite]).real.max(axis=1)
    return values
