"""The equilibrium of one population whose rates read only traits and kernels."""

import functools
from collections.abc import Iterator

import numpy as np

from ad_mesa.ecology.rates import MutantEnvironment, Phenotypes
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors import base
from ad_mesa.theory.attractors.base import Attractor, SmallGroup, Stability
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.attractors.solvers.lotka_volterra import LotkaVolterra
from ad_mesa.theory.residents import Residents


class LogisticAttractor(Attractor):
    """A Lotka–Volterra equilibrium. For a lone resident it usually has a closed form."""

    tolerance = 1e-12

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None):
        super().__init__(residents, traits, guess)
        self._system = LotkaVolterra(self.resolved.ecology_of(0), self.traits)
        self.numbers = self._system.equilibrium(None if guess is None else guess.abundances[:, 0])
        self.state = self.mean = EcologicalState(self.numbers[:, None], np.zeros(0))
        self._environment = self._environment_at(self.traits)

    def _environment_at(self, traits: Floats) -> MutantEnvironment:
        return MutantEnvironment(self.resolved, [Phenotypes(traits, self.numbers)], {})

    def _births_and_deaths(self, mutants: Floats) -> list[Floats]:
        return self._environment.rates(0, self._wrapped(0, mutants))

    def growth(self, species: int, mutants: Floats) -> Floats:
        return np.subtract(*self._births_and_deaths(mutants))

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = self.residents.wrapped(traits)
        return np.subtract(*self._environment_at(moved).rates(0, moved))

    def rate_scale(self) -> float:
        births, deaths = self._births_and_deaths(self.traits)
        return float(np.max(births + self._system.m * deaths)) or 1.0

    def births(self) -> Floats:
        return (self.numbers * self._births_and_deaths(self.traits)[0])[:, None]

    def establishment_probability(self, row: int, column: int, mutants: Floats) -> Floats:
        """Exactly 1 − death/birth, as in any linear birth–death process."""
        births, deaths = self._births_and_deaths(mutants)
        return np.maximum(births - deaths, 0) / np.maximum(births, 1e-300)

    @functools.cached_property
    def _is_stable(self) -> bool:
        # For several residents, the solver returns only stable equilibria.
        return len(self.numbers) > 1 or self._system.is_stable(self.numbers)

    def stability(self) -> Stability:
        return Stability.STABLE if self._is_stable else Stability.UNSTABLE

    def small_groups(self) -> Iterator[SmallGroup]:
        yield from super().small_groups()
        for matrix in (self._system.competition, self._system.facilitation):
            weights = matrix[self.numbers.argmax()] / self._system.capacity
            if (size := base.effective_numbers(weights, self.numbers)) < base.SMALL_POPULATION:
                yield SmallGroup([0], float(size))

    def _alternative_numbers(self) -> Floats | None:
        if (self._system.rates < 0).all():  # an Allee effect: extinction is stable too
            return np.zeros(len(self.numbers))
        if len(self.numbers) == 1 or self._system.has_unique_equilibrium():
            return None
        return super()._alternative_numbers()

    def _biased_starts(self) -> Iterator[EcologicalState]:
        for alone in np.diag(self._system.capacity):
            yield EcologicalState(alone[:, None], self.state.resources)
