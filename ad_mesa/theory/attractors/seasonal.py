"""The periodic attractor of a community whose rates repeat from season to season."""

import functools

import numpy as np

from ad_mesa.ecology.rates import leading_eigenvalues
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.community import OdeAttractor, left_eigenvector
from ad_mesa.theory.attractors.solvers.dynamics import OdeDynamics
from ad_mesa.theory.residents import Residents, padded

_STIFF_BATCH = 5  # mutants that share an implicit step, whose cost is the cube of their number


class SeasonalAttractor(OdeAttractor):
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
        values[-1] = left_eigenvector(functools.reduce(lambda a, b: b @ a, matrices))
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
