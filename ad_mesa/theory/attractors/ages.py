"""Residents at their stable age distribution."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.base import Attractor
from ad_mesa.theory.attractors.life_tables import Cohort, LifeTable, Setting, life_table
from ad_mesa.theory.attractors.small_groups import SMALL_POPULATION, SmallGroup, effective_numbers
from ad_mesa.theory.attractors.solvers.continuation import first_guess, settle
from ad_mesa.theory.attractors.solvers.dynamics import (
    NO_INDIVIDUALS,
    NO_RESOURCE,
    Dynamics,
    EcologicalState,
)
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium, Unsolved
from ad_mesa.theory.attractors.solvers.quadrature import AgeMesh
from ad_mesa.theory.residents import Residents

_MAX_SWEEPS = 200
_MAX_MESHES = 30
_RECALLED = 5  # sweeps, from which Anderson's method finds the next
_NEAR = 1e-4  # the change in any share, below which it takes over
_CLASSES = 150  # of age, in the test for cycles
_STERILE = -1e6  # the growth rate that stands in for −∞


class _Totals(Dynamics):
    """Numbers and resources, as if each resident had at once the ages of a steady population."""

    def __init__(self, residents: Residents, traits: Floats, meshes: list[AgeMesh]):
        resolved = residents.resolved
        self.residents = residents
        self.period = 0.0
        self.k = self.cells = len(residents)
        self.initial = np.array(
            [each.described.initial for each in resolved.resources.values()], float
        )
        self.meshes = meshes
        self._population_indices = [resolved.species[each][0] for each in residents.species]
        self._traits = [x[None, : residents.dimension_of(row)] for row, x in enumerate(traits)]
        self._memory: dict = {}
        self._sized = np.zeros(0), np.zeros(0)  # the last state whose sizes are known, and those
        self._shares = np.concatenate([mesh.weights / mesh.edges[-1] for mesh in meshes])
        self._cuts = np.cumsum([len(mesh.ages) for mesh in meshes])[:-1]
        self._later = np.zeros((self.k, 1), bool)
        self.logged = self._resources_stay_positive()
        self.logs = np.concatenate([np.ones(self.k, bool), self.logged])
        self.offsets = np.zeros(len(self.logs))
        self.floors = np.where(np.arange(len(self.logs)) < self.k, NO_INDIVIDUALS, NO_RESOURCE)

    def _resources_stay_positive(self) -> np.ndarray:
        stays = self.initial >= 0
        for j, levels in enumerate(self.initial * (1 - np.eye(len(self.initial)))):
            for log in (NO_INDIVIDUALS, 40.0):
                try:
                    stays[j] &= (
                        not self.setting(np.full(self.k, np.exp(log)), levels).supply()[j] < 0
                    )
                except (ArithmeticError, ValueError):
                    continue
        return stays

    def setting(self, totals: Floats, resources: Floats, memory: Any = None) -> Setting:
        """With the latest age distributions."""
        each = zip(
            self._population_indices,
            self._traits,
            self.meshes,
            totals,
            np.split(self._shares, self._cuts),
            strict=True,
        )
        cohorts = [
            Cohort(population_index, x[0], mesh.ages, n * shares)
            for population_index, x, mesh, n, shares in each
        ]
        return Setting(self.residents.resolved, cohorts, resources, memory)

    def _levels(self, y: Floats) -> tuple[Floats, Floats]:
        levels = np.where(self.logs, np.exp(np.minimum(y, 700)), y)
        return levels[: self.k], levels[self.k :]

    def tables_at(self, y: Floats) -> tuple[Setting, list[LifeTable]]:
        """The age distributions that reproduce themselves: by damped steps, then by Anderson's."""
        tried: list[Floats] = []
        misses: list[Floats] = []
        damping = 1.0
        for _ in range(_MAX_SWEEPS):
            setting = self.setting(*self._levels(y), self._memory)
            each = zip(self._population_indices, self._traits, self.meshes, strict=True)
            tables = [
                life_table(mesh, *setting.rates(population_index, x, mesh.ages))
                for population_index, x, mesh in each
            ]
            shares = np.concatenate([table.shares[0] for table in tables])
            miss = shares - self._shares
            size = abs(miss).max()
            if not np.isfinite(size):
                break
            last = misses[-1] if misses else np.full(len(miss), np.inf)
            is_rounding = size < 1e-15 or 1e-12 > size > abs(last).max() / 2
            if is_rounding or not self.residents.resolved.has_age_dependent_kernels:
                self._shares = shares
                break
            if size > _NEAR and misses:
                damping = damping / 2 if miss @ last < 0 else min(1.3 * damping, 1.0)
            kept = -_RECALLED if size < _NEAR else len(misses)
            tried, misses = [*tried[kept:], self._shares + damping * miss], [*misses[kept:], miss]
            blend = np.linalg.lstsq(np.diff(misses, axis=0).T, miss, rcond=1e-10)[0]
            self._shares = np.maximum(tried[-1] - blend @ np.diff(tried, axis=0), 0)
        return setting, tables

    def changes(self, states: Floats, times: Floats) -> tuple[Floats, Floats]:
        slopes = np.full(states.shape, np.nan)
        sizes = np.zeros((len(states), self.k))
        for y, slope, size in zip(states, slopes, sizes, strict=True):
            setting, tables = self.tables_at(y)
            slope[: self.k] = [np.maximum(table.growth[0], _STERILE) for table in tables]
            size[:] = [table.shares[0] @ (table.births[0] + table.deaths[0]) for table in tables]
            try:
                slope[self.k :] = setting.supply() / np.where(self.logged, self._levels(y)[1], 1)
            except (ArithmeticError, ValueError):
                continue
        self._sized = states[0].copy(), sizes[0]
        return slopes, sizes

    def sizes(self, y: Floats) -> Floats:
        if not np.array_equal(y, self._sized[0]):
            self.changes(y[None], np.zeros(1))
        return self._sized[1]

    def much_later(self, y: Floats) -> Floats:
        def drift(_: float, y: Floats) -> Floats:
            return np.nan_to_num(self.drift(y[None])[0])

        span = 100 / (np.nan_to_num(self.sizes(y).max()) or 1.0)
        end = scipy.integrate.solve_ivp(drift, (0, span), y, method="BDF").y[:, -1]
        return end if np.isfinite(end).all() else y


class AgedEquilibrium(Attractor):
    """Of any community with ages, and with no stages or seasons.

    Attributes:
        tables: Each resident's life table.
    """

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None = None):
        super().__init__(residents, traits)
        self._population_indices = [
            residents.resolved.species[each][0] for each in residents.species
        ]
        self._traits = [x[None, : residents.dimension_of(k)] for k, x in enumerate(self.traits)]
        with np.errstate(all="ignore"):
            self._solve(guess)
        self.mean = self.state
        self.numbers = self.state.cells[:, 0]
        for table, number in zip(self.tables, self.numbers, strict=True):
            if number and min(table.births.min(), table.deaths.min()) < 0:
                raise NoEquilibrium(
                    f"Among {residents.in_words(traits)}, a rate is negative at some age"
                )

    def _tables_in(self, setting: Setting, meshes: list[AgeMesh]) -> list[LifeTable]:
        each = zip(self._population_indices, self._traits, meshes, strict=True)
        tables = [
            setting.table(population_index, x, mesh.edges[-1], as_resident=True)
            for population_index, x, mesh in each
        ]
        return [table for table in tables if table is not None]

    def _solve(self, guess: EcologicalState | None) -> None:
        """Settle the numbers on a mesh, fit the mesh to them, and so on until both agree."""
        residents = self.residents
        who = f"the residents {residents.in_words(self.traits)}"
        ends = [
            residents.resolved.members[population_index].ecology.max_age or 1.0
            for population_index in self._population_indices
        ]
        totals = _Totals(residents, self.traits, [AgeMesh(np.array([0, end])) for end in ends])
        state = guess or EcologicalState(np.ones((len(residents), 1)), totals.initial)
        self.tables = self._tables_in(
            totals.setting(state.cells[:, 0], state.resources), totals.meshes
        )
        for turn in range(_MAX_MESHES):
            totals = _Totals(residents, self.traits, [each.mesh for each in self.tables])
            is_cold = (turn == 0 and guess is None) or not state.cells.any()
            self._rest = settle(totals, first_guess(totals) if is_cold else totals.pack(state), who)
            self.state = state = totals.unpack(self._rest.y)
            totals.tables_at(self._rest.y)
            self.setting = totals.setting(state.cells[:, 0], state.resources)
            self.tables = self._tables_in(self.setting, totals.meshes)
            growth = np.array([each.growth[0] for each in self.tables])
            excess = np.where(state.cells[:, 0] > 0, abs(growth), growth)
            pairs = zip(self.tables, totals.meshes, strict=True)
            is_longer = any(table.mesh.edges[-1] > mesh.edges[-1] for table, mesh in pairs)
            self._size = float(totals.sizes(self._rest.y).max())
            if not is_longer and excess.max() < 1e-10 * 4.0 ** max(turn - 2, 0) * self._size:
                return
        raise Unsolved(f"The stable age distribution of {who} was not found. Simulate them")

    def _end_of_life(self, species: int) -> float:
        own = (
            k.mesh.edges[-1]
            for k, each in zip(self.tables, self.residents.species, strict=True)
            if each == species
        )
        return max(own, default=1.0)

    def growth(self, species: int, mutants: Floats) -> Floats:
        population_index = self.residents.resolved.species[species][0]
        with np.errstate(all="ignore"):
            growth = self.setting.growth(
                population_index, self._on_circles(species, mutants), self._end_of_life(species)
            )
        return np.maximum(growth, _STERILE * self._size)

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = self.residents.wrapped(traits)
        pairs = zip(self.setting.cohorts, moved, strict=True)
        cohorts = [cohort._replace(traits=x[: len(cohort.traits)]) for cohort, x in pairs]
        setting = Setting(self.residents.resolved, cohorts, self.state.resources)
        with np.errstate(all="ignore"):
            return np.concatenate(
                [setting.growth(k.population_index, k.traits[None], k.ages[-1]) for k in cohorts]
            )

    def rate_scale(self) -> float:
        return self._size or 1.0

    def small_groups(self) -> Iterator[SmallGroup]:
        """Also those of the ages that a kernel weighs, such as a few adults among many young."""
        yield from super().small_groups()
        cohorts = self.setting.cohorts
        for population_index in set(self._population_indices):
            own = (each for each in cohorts if each.population_index == population_index)
            commonest = max(own, key=lambda cohort: cohort.numbers.sum())
            for weights in self.setting.weights_on(commonest):
                numbers = np.concatenate([each.numbers for each in cohorts])
                size = effective_numbers(np.concatenate(weights), numbers)
                if size < SMALL_POPULATION:
                    population_indices = {
                        k.population_index
                        for k, each in zip(cohorts, weights, strict=True)
                        if each.any()
                    }
                    yield SmallGroup(sorted(population_indices), float(size))

    def density(self, row: int, ages: Floats) -> Floats:
        """A resident's individuals in a unit of age, at these ages."""
        table = self.tables[row]
        newborn = self.numbers[row] / (np.exp(table.log_density[0]) @ table.mesh.weights)
        return newborn * np.exp(table.mesh.at(table.log_density[0], ages))

    def births(self) -> Floats:
        return self.numbers[:, None] * [[each.shares[0] @ each.births[0]] for each in self.tables]

    def effective_sizes(self) -> Floats:
        """A mutant establishes with the chance 2·s·T/σ².

        T is the mean age of parents, and σ² the variance in the number of offspring in a life.
        """
        chances = []
        for mesh, (births,), _, (hazards,), _ in self.tables:
            offspring = mesh.weights * births * np.exp(-hazards)
            chances.append([offspring @ mesh.ages / (offspring @ mesh.running(births) or 1.0)])
        return self.births() * chances

    @property
    def is_unstable(self) -> bool:
        return False

    @property
    def is_neutral(self) -> bool:
        return not self._rest.attracts

    @functools.cached_property
    def _has_waves(self) -> bool:
        """Whether a disturbance of the age distribution grows, in a model of equal age classes."""
        rows = np.flatnonzero(self.numbers).tolist()
        ends = [k.mesh.ages[k.log_density[0] > k.log_density.max() - 10][-1] for k in self.tables]
        step = max(ends[row] for row in rows) / _CLASSES
        ages = [np.arange(step / 2, ends[row], step) for row in rows]
        sections = np.cumsum(list(map(len, ages)))
        memory: dict = {}

        def change(state: Floats) -> Floats:
            *numbers, resources = np.split(state, sections)
            each = list(zip(rows, ages, numbers, strict=True))
            cohorts = [
                Cohort(self._population_indices[row], self._traits[row][0], a, n)
                for row, a, n in each
            ]
            setting = Setting(self.residents.resolved, cohorts, resources, memory)
            changes = []
            for row, own, n in each:
                (births,), (deaths,) = setting.rates(
                    self._population_indices[row], self._traits[row], own
                )
                changes.append((np.append(step * births @ n, n[:-1]) - n) / step - deaths * n)
            return np.concatenate([*changes, setting.supply()])

        numbers = [self.density(row, own) * step for row, own in zip(rows, ages, strict=True)]
        state = np.concatenate([*numbers, self.state.resources])
        matrix = scipy.optimize.approx_fprime(state, change, 1e-6 * abs(state) + 1e-12)
        values = np.linalg.eigvals(np.nan_to_num(matrix))
        # Age classes blur a cohort, which damps a wave of frequency ω by ω²·step/2.
        waves = values[(values.imag > 0) & (values.imag * step < 0.3)]
        return bool((waves.real + waves.imag**2 * step / 2 > 1e-3 * self._size).any())

    def instability(self) -> str | None:
        if self.numbers.any() and self._has_waves:
            return (
                f"The age distribution of the residents {self.residents.in_words(self.traits)} is "
                "unstable: they cycle by themselves, in waves of cohorts. Simulate them"
            )
        return super().instability()
