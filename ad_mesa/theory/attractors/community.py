"""Attractors of communities with stages, patches, sums or resources, found from their ODEs."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ad_mesa.ecology import TIME, ResolvedModel
from ad_mesa.ecology.rates import MutantEnvironment, Phenotypes, leading_eigenvalues, rate_laws
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.base import Attractor, Stability
from ad_mesa.theory.attractors.small_groups import SmallGroup, small_sums
from ad_mesa.theory.attractors.solvers.continuation import FixedPoint, first_guess, settle
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState, OdeDynamics
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.residents import Residents
from ad_mesa.theory.reversal import forward_resolved

_NEWTON_STEPS = 40  # for establishment probabilities; at first each step only halves a small root


class OdeAttractor(Attractor):
    """What the steady and the seasonal attractor share: both are fixed points of `OdeDynamics`.

    Attributes:
        y: The `state` as a vector of the dynamics.
    """

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None):
        super().__init__(residents, traits, guess)
        self._is_reversed, dynamics, self._fixed_point = self._solve(traits, guess)
        self.dynamics = dynamics
        self.y = self._fixed_point.y
        self.state = dynamics.unpack(self.y)
        self._trajectory = dynamics.trajectory(self.y)
        self._levels = dynamics.unpack(self._trajectory.states)
        weights = self._trajectory.weights
        self.mean = EcologicalState(*(np.tensordot(weights, each, 1) for each in self._levels))
        self.numbers = self.mean.abundances.sum(axis=1)
        rates = dynamics.mean_rates(self.y)[: dynamics.layout.n_events]
        if self.numbers.all() and not dynamics.period and rates.min() < -1e-9 * rates.max():
            who = residents.in_words(traits)
            raise NoEquilibrium(f"At the equilibrium of the residents {who}, a rate is negative")

    def _settle(
        self, resolved: ResolvedModel, traits: Floats, guess: EcologicalState | None
    ) -> tuple[OdeDynamics, FixedPoint]:
        with np.errstate(all="ignore"):
            dynamics = OdeDynamics(resolved, self.residents, traits)
            start = first_guess(dynamics) if guess is None else dynamics.pack(guess)
        point = settle(dynamics, start)
        if guess is None and not dynamics.unpack(point.y).abundances.any():
            start[: dynamics.k] += np.log(100)  # they may have started below an Allee threshold
            point = settle(dynamics, start)
        return dynamics, point

    def _solve(
        self, traits: Floats, guess: EcologicalState | None
    ) -> tuple[bool, OdeDynamics, FixedPoint]:
        """Whether the fixed point was found with time reversed, the dynamics, and the point."""
        forward = forward_resolved(self.residents.ecology)
        if forward is None:
            return False, *self._settle(self.resolved, traits, guess)
        # A rate that was replaced after the reversal may have made the ecology an ordinary one.
        for resolved in (forward, self.resolved):
            with contextlib.suppress(NoEquilibrium, Unsolved):
                dynamics, point = self._settle(resolved, traits, guess)
                if dynamics.unpack(point.y).abundances.any():
                    return resolved is forward, dynamics, point
        return True, *self._settle(forward, traits, guess)

    def _numbers_through_time(self) -> Floats:
        return self._levels.abundances.sum(axis=2)

    def small_groups(self) -> Iterator[SmallGroup]:
        yield from super().small_groups()
        yield from small_sums(self.dynamics, self._trajectory)

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = OdeDynamics(self.resolved, self.residents, traits)
        return moved.drift(moved.pack(self.state)[None])[0, : len(traits)]

    def rate_scale(self) -> float:
        return float(self.dynamics.turnover(self.y)[self.numbers > 0].max(initial=0)) or 1.0

    def stability(self) -> Stability:
        if self._is_reversed:
            return Stability.UNSTABLE
        return Stability.STABLE if self._fixed_point.attracts else Stability.NEUTRAL

    @functools.cached_property
    def _birth_rates(self) -> Floats:
        """The (times, k, q) births per head along the trajectory."""
        times, _, states = self._trajectory
        rates = self.dynamics.flow_rates(states, times)
        births = np.zeros(self._levels.abundances.shape)
        births[:, self.residents.population_mask] = rates[:, self.dynamics.layout.births]
        return births

    def births(self) -> Floats:
        births = self._levels.abundances * self._birth_rates
        return np.tensordot(self._trajectory.weights, births, 1)

    def _newborn_columns(self, species: int) -> list[int]:
        """For each population of a species, the column of the one that its newborn enter."""
        populations = self.resolved.species[species]
        laws = (law for each in populations for law in rate_laws(self.resolved, each))
        return [populations.index(law.enters) for law in laws if law.is_birth]

    def _effective_size(self, row: int, births: Floats, values: Floats) -> Floats:
        """One resident's `effective_sizes`, from (times, q) birth rates and reproductive values.

        A mutant with a small advantage s establishes with the chance s·v·(n·v)/⟨Σ n·b·v·v′⟩, where
        v′ is the reproductive value of the newborn. For one population that is s/b.
        """
        numbers = self._levels.abundances[:, row, : births.shape[1]]
        values = values / (numbers * values).sum(axis=1, keepdims=True)
        supply = numbers * births * values[:, self._newborn_columns(self.residents.species[row])]
        weights = self._trajectory.weights
        return weights @ supply / (weights @ (supply * values).sum(axis=1))


def left_eigenvector(matrix: Floats) -> Floats:
    """The leading left eigenvector of a projection matrix, which holds the reproductive values."""
    values, vectors = np.linalg.eig(matrix.T)
    return abs(vectors[:, values.real.argmax()].real)


class SteadyAttractor(OdeAttractor):
    """An equilibrium. Fitness is the leading eigenvalue of the mutant's projection matrix."""

    tolerance = 1e-12

    @functools.cached_property
    def _environment(self) -> MutantEnvironment:
        resolved = self.resolved
        layout = self.dynamics.layout
        numbers = self.state.abundances[self.residents.population_mask]
        groups = [Phenotypes(np.zeros((0, 0)), np.zeros(0))] * len(resolved.members)
        for population, traits in layout.traits_by_population(self.traits).items():
            groups[population] = Phenotypes(traits, numbers[layout.compartments[population]])
        sums = self.dynamics.tables.weights[: len(resolved.sums)] @ numbers
        keys = TIME, *resolved.resources, *resolved.sums
        values = 0.0, *self.state.resources, *sums
        return MutantEnvironment(resolved, groups, dict(zip(keys, values, strict=True)))

    def growth(self, species: int, mutants: Floats) -> Floats:
        matrices = self._environment.matrices(species, self._wrapped(species, mutants))[0]
        return leading_eigenvalues(matrices)

    def establishment_probability(self, row: int, column: int, mutants: Floats) -> Floats:
        """The survival probabilities u of a multitype branching process, by Newton's method.

        They solve Aᵀu = b·u·u′, with A the projection matrix and u′ the newborn's probability.
        """
        species = int(self.residents.species[row])
        matrices, births, _ = self._environment.matrices(species, mutants)
        fitness = leading_eigenvalues(matrices)
        chances = np.maximum(fitness, 0)
        q = births.shape[1]
        if q == 1:
            return chances / np.maximum(births[:, 0], 1e-300)
        newborn = self._newborn_columns(species)
        transposed = matrices[fitness > 0].transpose(0, 2, 1)
        births = births[fitness > 0]
        u = np.ones(births.shape)
        for _ in range(_NEWTON_STEPS):
            excess = np.einsum("mij,mj->mi", transposed, u) - births * u * u[:, newborn]
            by_own = (births * u[:, newborn] + 1e-300)[..., None] * np.eye(q)
            by_newborn = (births * u)[..., None] * np.eye(q)[newborn]
            step = np.linalg.solve(transposed - by_own - by_newborn, excess[..., None])[..., 0]
            u -= step
            if (abs(step) <= 1e-6 * u.max(axis=1, keepdims=True)).all():
                break
        chances[fitness > 0] = u[:, newborn[column]]
        return chances

    def effective_sizes(self) -> Floats:
        sizes = self.state.abundances.copy()
        is_structured = self.residents.population_mask.sum(axis=1) > 1
        for row in np.flatnonzero(is_structured & (self.numbers > 0)).tolist():
            species = self.residents.species[row]
            matrices, births, _ = self._environment.matrices(species, self.traits_of(row))
            values = left_eigenvector(matrices[0])[None]
            sizes[row, : births.shape[1]] = self._effective_size(row, births, values)
        return sizes
