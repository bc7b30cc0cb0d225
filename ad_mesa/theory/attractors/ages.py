"""The equilibrium of residents with ages, at their stable age distribution."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
import scipy

from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.attractors import base, life_tables
from ad_mesa.theory.attractors.base import Attractor, SmallGroup, Stability
from ad_mesa.theory.attractors.life_tables import AgeDistribution, AgeEnvironment, LifeTable
from ad_mesa.theory.attractors.solvers import dynamics
from ad_mesa.theory.attractors.solvers.continuation import first_guess, settle
from ad_mesa.theory.attractors.solvers.dynamics import Dynamics, EcologicalState
from ad_mesa.theory.attractors.solvers.quadrature import AgeMesh
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.residents import Residents

_MAX_ITERATIONS = 200  # of the age distributions, for given numbers
_MAX_MESHES = 30
_ANDERSON_DEPTH = 5  # the number of earlier iterations from which the next is extrapolated
_ANDERSON_START = 1e-4  # the change in any share below which that extrapolation begins
_AGE_CLASSES = 150  # in the test for cohort cycles
_STERILE = -1e6  # the growth rate that stands in for −∞


class _AgeTotals(Dynamics):
    """The dynamics of total numbers and resources, if ages were always at their steady shares.

    These are not the true dynamics, but they have the same fixed points.
    """

    def __init__(self, residents: Residents, traits: Floats, meshes: list[AgeMesh]):
        super().__init__(residents, traits)
        self.meshes = meshes
        # Each resident's population, its traits as a table of one row, and its mesh.
        self.morphs = [
            (residents.populations_of(row)[0], traits[[row], : residents.dimension_of(row)], mesh)
            for row, mesh in enumerate(meshes)
        ]
        self._kernel_cache: life_tables.KernelCache = {}
        self._last_turnover = np.zeros(0), np.zeros(0)  # a state, and the turnover in it
        self._age_shares = np.concatenate([mesh.weights / mesh.edges[-1] for mesh in meshes])
        self._cuts = np.cumsum([len(mesh.ages) for mesh in meshes])[:-1]
        self._set_resource_scales(self._resources_stay_positive(), np.zeros(len(self.initial)))

    def _resources_stay_positive(self) -> Booleans:
        stays = self.initial >= 0
        for j, levels in enumerate(self.initial * (1 - np.eye(len(self.initial)))):
            for log in (dynamics.NO_INDIVIDUALS, dynamics.MULTITUDE):
                with contextlib.suppress(ArithmeticError, ValueError):
                    environment = self.environment(np.full(self.k, np.exp(log)), levels)
                    stays[j] &= not environment.resource_rates()[j] < 0
        return stays

    def environment(
        self, totals: Floats, resources: Floats, cache: life_tables.KernelCache | None = None
    ) -> AgeEnvironment:
        """The environment that these totals make, with the latest age distributions."""
        each = zip(self.morphs, totals, np.split(self._age_shares, self._cuts), strict=True)
        distributions = [
            AgeDistribution(population, x[0], mesh.ages, total * shares)
            for (population, x, mesh), total, shares in each
        ]
        return AgeEnvironment(self.residents.resolved, distributions, resources, cache)

    def _levels(self, y: Floats) -> tuple[Floats, Floats]:
        levels = np.where(self.is_log, np.exp(np.minimum(y, 700)), y)
        return levels[: self.k], levels[self.k :]

    def equilibrate_ages(self, y: Floats) -> tuple[AgeEnvironment, list[LifeTable]]:
        """Find the age distributions that reproduce themselves at these totals.

        The fixed-point iteration is damped at first, and then accelerated as by Anderson (1965).
        """
        iterates: list[Floats] = []
        residuals: list[Floats] = []
        damping = 1.0
        for _ in range(_MAX_ITERATIONS):
            environment = self.environment(*self._levels(y), self._kernel_cache)
            tables = [environment.table_on(*morph) for morph in self.morphs]
            shares = np.concatenate([table.shares[0] for table in tables])
            residual = shares - self._age_shares
            size = abs(residual).max()
            if not np.isfinite(size):
                break
            last = residuals[-1] if residuals else np.full(len(residual), np.inf)
            is_rounding = size < 1e-15 or 1e-12 > size > abs(last).max() / 2
            if is_rounding or not self.residents.resolved.has_age_dependent_kernels:
                self._age_shares = shares
                break
            if size > _ANDERSON_START and residuals:
                damping = damping / 2 if residual @ last < 0 else min(1.3 * damping, 1.0)
            kept = -_ANDERSON_DEPTH if size < _ANDERSON_START else len(residuals)
            iterates = [*iterates[kept:], self._age_shares + damping * residual]
            residuals = [*residuals[kept:], residual]
            blend = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual, rcond=1e-10)[0]
            self._age_shares = np.maximum(iterates[-1] - blend @ np.diff(iterates, axis=0), 0)
        return environment, tables

    def derivatives(self, states: Floats, times: Floats) -> Floats:
        slopes = np.full(states.shape, np.nan)
        for i, y in enumerate(states):
            environment, tables = self.equilibrate_ages(y)
            slopes[i, : self.k] = [np.maximum(table.growth[0], _STERILE) for table in tables]
            if i == 0:
                turnover = [each.shares[0] @ (each.births[0] + each.deaths[0]) for each in tables]
                self._last_turnover = y.copy(), np.array(turnover)
            with contextlib.suppress(ArithmeticError, ValueError):
                divisors = np.where(self.logged, self._levels(y)[1], 1)
                slopes[i, self.k :] = environment.resource_rates() / divisors
        return slopes

    def turnover(self, y: Floats) -> Floats:
        if not np.array_equal(y, self._last_turnover[0]):
            self.drift(y[None])
        return self._last_turnover[1]

    def much_later(self, y: Floats) -> Floats:
        def drift(_: float, y: Floats) -> Floats:
            return np.nan_to_num(self.drift(y[None])[0])

        span = 100 / (np.nan_to_num(self.turnover(y).max()) or 1.0)
        end = scipy.integrate.solve_ivp(drift, (0, span), y, method="BDF").y[:, -1]
        return end if np.isfinite(end).all() else y

    def refitted_tables(self, state: EcologicalState) -> tuple[AgeEnvironment, list[LifeTable]]:
        """The environment in a state, and each resident's life table on a mesh fitted to it."""
        environment = self.environment(state.abundances[:, 0], state.resources)
        tables = (environment.table(k, x, mesh.edges[-1], True) for k, x, mesh in self.morphs)
        return environment, [table for table in tables if table is not None]


class AgeAttractor(Attractor):
    """An equilibrium with ages. Fitness is the root of the Euler–Lotka equation.

    Each species must be one population, and no rate may read the time.
    """

    tolerance = 1e-10
    is_costly = True

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None):
        super().__init__(residents, traits, guess)
        with np.errstate(all="ignore"):
            self._solve(guess)
        self.mean = self.state
        self.numbers = self.state.abundances[:, 0]
        for table, number in zip(self._tables, self.numbers, strict=True):
            if number and min(table.births.min(), table.deaths.min()) < 0:
                who = residents.in_words(traits)
                raise NoEquilibrium(f"Among {who}, a rate is negative at some age")

    def _solve(self, guess: EcologicalState | None) -> None:
        """Settle the numbers on a mesh, fit the mesh to them, and repeat until both agree."""
        residents = self.residents
        ends = [self.resolved.ecology_of(each).max_age or 1.0 for each in residents.species]
        totals = _AgeTotals(residents, self.traits, [AgeMesh(np.array([0, end])) for end in ends])
        state = guess or EcologicalState(np.ones((len(residents), 1)), totals.initial)
        tables = totals.refitted_tables(state)[1]
        for turn in range(_MAX_MESHES):
            totals = _AgeTotals(residents, self.traits, [each.mesh for each in tables])
            is_cold = (turn == 0 and guess is None) or not state.abundances.any()
            point = settle(totals, first_guess(totals) if is_cold else totals.pack(state))
            state = totals.unpack(point.y)
            totals.equilibrate_ages(point.y)
            self._environment, tables = totals.refitted_tables(state)
            growth = np.array([each.growth[0] for each in tables])
            excess = np.where(state.abundances[:, 0] > 0, abs(growth), growth)
            pairs = zip(tables, totals.meshes, strict=True)
            is_longer = any(table.mesh.edges[-1] > mesh.edges[-1] for table, mesh in pairs)
            self._turnover = float(totals.turnover(point.y).max())
            allowed = self.tolerance * 4.0 ** max(turn - 2, 0) * self._turnover
            if not is_longer and excess.max() < allowed:
                self.state, self._tables, self._fixed_point = state, tables, point
                return
        who = f"the residents {residents.in_words(self.traits)}"
        raise Unsolved(f"The stable age distribution of {who} was not found. Simulate them")

    def growth(self, species: int, mutants: Floats) -> Floats:
        population = self.resolved.species[species][0]
        rows = np.flatnonzero(self.residents.species == species)
        end = max((self._tables[row].mesh.edges[-1] for row in rows), default=1.0)
        with np.errstate(all="ignore"):
            growth = self._environment.growth(population, self._wrapped(species, mutants), end)
        return np.maximum(growth, _STERILE * self._turnover)

    def growth_if_moved(self, traits: Floats) -> Floats:
        pairs = zip(self._environment.residents, self.residents.wrapped(traits), strict=True)
        moved = [each._replace(traits=x[: len(each.traits)]) for each, x in pairs]
        growth = AgeEnvironment(self.resolved, moved, self.state.resources).growth
        with np.errstate(all="ignore"):
            return np.concatenate([growth(k.population, k.traits[None], k.ages[-1]) for k in moved])

    def rate_scale(self) -> float:
        return self._turnover or 1.0

    def small_groups(self) -> Iterator[SmallGroup]:
        """A group may also be the ages that a kernel weighs, such as a few adults among young."""
        yield from super().small_groups()
        everyone = self._environment.residents
        numbers = np.concatenate([each.numbers for each in everyone])
        for population in {each.population for each in everyone}:
            own = (each for each in everyone if each.population == population)
            commonest = max(own, key=lambda each: each.numbers.sum())
            for weights in self._environment.weights_on(commonest):
                size = base.effective_numbers(np.concatenate(weights), numbers)
                if size < base.SMALL_POPULATION:
                    pairs = zip(everyone, weights, strict=True)
                    sources = {each.population for each, weight in pairs if weight.any()}
                    yield SmallGroup(sorted(sources), float(size))

    def _density(self, row: int, ages: Floats) -> Floats:
        table = self._tables[row]
        newborn = self.numbers[row] / (np.exp(table.log_density[0]) @ table.mesh.weights)
        return newborn * np.exp(table.mesh.interpolate(table.log_density[0], ages))

    def age_distribution(self, row: int, samples: int) -> tuple[Floats, Floats]:
        mesh = self._tables[row].mesh
        logs = self._tables[row].log_density[0]
        rare_ages = mesh.ages[logs < logs.max() - np.log(1e6)]
        ages = np.linspace(0, rare_ages.min(initial=mesh.edges[-1]), samples)
        return ages, self._density(row, ages)

    def births(self) -> Floats:
        return self.numbers[:, None] * [[each.shares[0] @ each.births[0]] for each in self._tables]

    def effective_sizes(self) -> Floats:
        """A mutant with the advantage s establishes with the chance 2·s·T/σ².

        T is the mean age of parents, and σ² the variance in the lifetime number of offspring.
        """
        chances = []
        for mesh, (births,), _, (hazards,), _ in self._tables:
            offspring = mesh.weights * births * np.exp(-hazards)
            chances.append([offspring @ mesh.ages / (offspring @ mesh.cumulative(births) or 1.0)])
        return self.births() * chances

    def stability(self) -> Stability:
        """That of the total numbers. Cohort cycles are slow to detect, so `caveat` tests them."""
        return Stability.STABLE if self._fixed_point.attracts else Stability.NEUTRAL

    @functools.cached_property
    def _has_cohort_cycles(self) -> bool:
        """Whether a disturbance of the age distribution grows, in a model of equal age classes."""
        rows = np.flatnonzero(self.numbers).tolist()
        ends = [k.mesh.ages[k.log_density[0] > k.log_density.max() - 10][-1] for k in self._tables]
        step = max(ends[row] for row in rows) / _AGE_CLASSES
        ages = [np.arange(step / 2, ends[row], step) for row in rows]
        cuts = np.cumsum(list(map(len, ages)))
        populations = [self.residents.populations_of(row)[0] for row in rows]
        traits = [self.traits_of(row) for row in rows]
        cache: life_tables.KernelCache = {}

        def change(state: Floats) -> Floats:
            *numbers, resources = np.split(state, cuts)
            each = list(zip(populations, traits, ages, numbers, strict=True))
            classes = [AgeDistribution(population, x[0], a, n) for population, x, a, n in each]
            environment = AgeEnvironment(self.resolved, classes, resources, cache)
            changes = []
            for population, x, a, n in each:
                (births,), (deaths,) = environment.rates(population, x, a)
                changes.append((np.append(step * births @ n, n[:-1]) - n) / step - deaths * n)
            return np.concatenate([*changes, environment.resource_rates()])

        numbers = [self._density(row, own) * step for row, own in zip(rows, ages, strict=True)]
        state = np.concatenate([*numbers, self.state.resources])
        matrix = scipy.optimize.approx_fprime(state, change, 1e-6 * abs(state) + 1e-12)
        values = np.linalg.eigvals(np.nan_to_num(matrix))
        # Age classes blur a cohort, which damps a wave of frequency ω by ω²·step/2.
        waves = values[(values.imag > 0) & (values.imag * step < 0.3)]
        return bool((waves.real + waves.imag**2 * step / 2 > 1e-3 * self._turnover).any())

    def caveat(self) -> str | None:
        if self.numbers.any() and self._has_cohort_cycles:
            return (
                f"The age distribution of the residents {self.residents.in_words(self.traits)} is "
                "unstable: they cycle by themselves, in waves of cohorts. Simulate them"
            )
        return super().caveat()
