"""Attractors of communities with stages, patches, sums, resources or seasons, from their ODEs."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ad_mesa.ecology import TIME, ResolvedModel
from ad_mesa.ecology.rates import MutantEnvironment, Phenotypes, leading_eigenvalues, rate_laws
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors import base
from ad_mesa.theory.attractors.base import Attractor, SmallGroup, Stability
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.continuation import FixedPoint, first_guess, settle
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState, OdeDynamics
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.residents import Residents, padded
from ad_mesa.theory.reversal import forward_resolved

_NEWTON_STEPS = 40  # for establishment probabilities; at first each step only halves a small root
_INFLUENCE = 0.01  # a sum matters if halving it changes the rates by this share of the turnover
_STIFF_BATCH = 5  # mutants that share an implicit step, whose cost is the cube of their number


class _OdeAttractor(Attractor):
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
            dynamics = OdeDynamics(resolved, self.residents, traits, base=None)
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
        """A group may also be a sum over few, if it matters to a resource or a commonest morph."""
        yield from super().small_groups()
        weights = self.dynamics.tables.weights
        numbers = self._levels.abundances[:, self.residents.population_mask]
        # In a season, each time is weighted by the size of the sum at that time.
        importance = self._trajectory.weights[:, None] * (numbers @ abs(weights).T)
        with np.errstate(all="ignore"):
            sizes = np.nansum(importance * base.effective_numbers(weights, numbers), axis=0)
            sizes /= importance.sum(axis=0)
        for load in np.argsort(sizes)[: np.count_nonzero(sizes < base.SMALL_POPULATION)]:
            if self._has_influence(load):
                compartments = self.dynamics.layout.compartments.items()
                populations = sorted(k for k, own in compartments if weights[load, own].any())
                yield SmallGroup(populations, float(sizes[load]))

    def _has_influence(self, load: int) -> bool:
        """Whether a sum regulates anything. Competition in a nearly empty sink does not."""
        times, weights, states = self._trajectory
        tables = self.dynamics.tables
        halved = tables._replace(weights=tables.weights.copy())
        halved.weights[load] /= 2
        rates = self.dynamics.flow_rates(states, times)
        effects = weights @ abs(ode.evaluate_many(halved, times, states)[1] - rates)
        if effects[self.dynamics.layout.n_events :].any():  # it changes a resource
            return True
        focal, leaves, enters = tables.flows[:, [ode.FOCAL, ode.LEAVES, ode.ENTERS]].T
        # A compartment's own net loss per head is what arrivals from others must make up for.
        signs = (enters == focal).astype(int) - (leaves == focal)
        turnover = abs(np.bincount(focal, signs * (weights @ rates)))
        is_affected = np.bincount(focal, effects) > _INFLUENCE * turnover
        totals = weights @ self._numbers_through_time()
        species = self.residents.species
        is_commonest = totals >= [totals[species == each].max() for each in species]
        return bool((is_affected & (is_commonest & (totals > 0))[tables.owners]).any())

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = OdeDynamics(self.resolved, self.residents, traits, base=None)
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


def _left_eigenvector(matrix: Floats) -> Floats:
    """The leading left eigenvector of a projection matrix, which holds the reproductive values."""
    values, vectors = np.linalg.eig(matrix.T)
    return abs(vectors[:, values.real.argmax()].real)


class SteadyAttractor(_OdeAttractor):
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
            values = _left_eigenvector(matrices[0])[None]
            sizes[row, : births.shape[1]] = self._effective_size(row, births, values)
        return sizes


class SeasonalAttractor(_OdeAttractor):
    """A cycle with the model's period. Fitness is the Floquet exponent (Klausmeier 2008)."""

    tolerance = 1e-10

    def _with_mutants(
        self, species: int, mutants: Floats, states: Floats
    ) -> tuple[OdeDynamics, Floats]:
        """Extend the dynamics and these states by q rare copies of each mutant.

        Each copy starts as one individual in another of the species' q populations.
        """
        residents = self.residents
        k = len(residents)
        q = len(self.resolved.species[species])
        copies = np.repeat(mutants, q, axis=0)
        all_species = [*residents.species, *[species] * len(copies)]
        dimensions = {**residents.dimensions, species: mutants.shape[1]}
        everyone = Residents(residents.ecology, all_species, dimensions, residents.names)
        traits = np.vstack([padded(self.traits, everyone.d), padded(copies, everyone.d)])
        dynamics = OdeDynamics(self.resolved, everyone, traits, self.dynamics)
        new_logs = np.zeros((len(states), len(copies)))
        new_shares = np.tile(np.eye(q)[:, 1:].ravel(), (len(states), len(mutants)))
        logs, shares, resources = np.split(states, [k, self.dynamics.n_compartments], axis=1)
        return dynamics, np.hstack([logs, new_logs, shares, new_shares, resources])

    def _propagators(self, dynamics: OdeDynamics, ends: Floats, q: int) -> tuple[Floats, Floats]:
        """Each mutant's (q, q) fundamental matrix, scaled down, and the logarithm of its scale."""
        k = len(self.residents)
        logs = ends[:, k : dynamics.k].reshape(-1, q, 1)
        shares = dynamics.shares(ends)[:, k:, :q].reshape(-1, q, q)
        largest = logs.max(axis=1, keepdims=True)
        return (np.exp(logs - largest) * shares).transpose(0, 2, 1), largest.ravel()

    def growth(self, species: int, mutants: Floats) -> Floats:
        if self.dynamics.is_stiff and len(mutants) > _STIFF_BATCH:
            batches = np.split(mutants, range(_STIFF_BATCH, len(mutants), _STIFF_BATCH))
            return np.concatenate([self.growth(species, each) for each in batches])
        dynamics, start = self._with_mutants(species, mutants, self.y[None])
        end = dynamics.integrate(start, dynamics.stops)
        if np.isnan(end).any() and len(mutants) > 1:  # one mutant's NaN must not spoil the others
            halves = np.array_split(mutants, 2)
            return np.concatenate([self.growth(species, half) for half in halves])
        matrices, logs = self._propagators(dynamics, end, len(self.resolved.species[species]))
        return (logs + np.log(leading_eigenvalues(matrices))) / dynamics.period

    def _reproductive_values(self, row: int, q: int) -> Floats:
        """One resident's (times, q) reproductive values. Each time has an arbitrary factor."""
        times, _, states = self._trajectory
        values = np.ones((len(times) + 1, q))
        if q == 1:
            return values[1:]
        species = self.residents.species[row]
        dynamics, starts = self._with_mutants(species, self.traits_of(row), states)
        ends = dynamics.integrate(starts, np.column_stack([times, [*times[1:], dynamics.period]]))
        matrices = self._propagators(dynamics, ends, q)[0]
        values[-1] = _left_eigenvector(functools.reduce(lambda a, b: b @ a, matrices))
        for phase in reversed(range(len(times))):
            values[phase] = values[phase + 1] @ matrices[phase]
        return values[:-1]

    def effective_sizes(self) -> Floats:
        sizes = np.zeros(self.residents.population_mask.shape)
        for row in np.flatnonzero(self.numbers).tolist():
            q = self.residents.population_mask[row].sum()
            values = self._reproductive_values(row, q)
            sizes[row, :q] = self._effective_size(row, self._birth_rates[:, row, :q], values)
        return sizes
