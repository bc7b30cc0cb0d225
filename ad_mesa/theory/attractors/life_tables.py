"""Birth and death through life, among residents of all ages, and the Euler–Lotka equation."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler import is_smooth
from ad_mesa.ecology import TIME, Kernel, ResolvedModel, capacity_at, rates, value_of
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.kernels import AnyKernel
from ad_mesa.ecology.rates import Phenotypes
from ad_mesa.ecology.resolution import Rate
from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.attractors.solvers import ode, quadrature
from ad_mesa.theory.attractors.solvers.ode_tables import machine_code
from ad_mesa.theory.attractors.solvers.quadrature import AgeMesh, breakpoints_of, mesh_for
from ad_mesa.theory.errors import Unsolved

_NEGLIGIBLE = 32.0  # ages whose density is below e⁻³² of the highest are left out
_STEEPEST = 12.0  # the most by which the logarithm of the density may change within a panel
_SHARED_PANELS = 8  # with more panels than this, each phenotype is quicker on a mesh of its own
_PROBED = np.array([0.07, 0.43, 0.81])  # the shares of a life at which a kernel's partner is tried
_OPEN_TAIL = 25.0  # later births are left out once the density is below e⁻²⁵ of the parents'
_MAX_HAZARD = 1e12  # beyond this, the rounding of survival would hide what older ages add
_MAX_ROUNDS = 60
_MAX_PANELS = 500
_TOO_ROUGH = (
    "A rate or a kernel jumps or peaks at hundreds of ages, which is more than the theory follows. "
    "Give a lower max_age, or simulate it"
)

# Kernel matrices, by the identity of the kernel, the resident's row, and the identity of the focal
# traits. They do not depend on the numbers, so environments with the same ages can share them.
KernelCache = dict[tuple[int, int, int], Floats]


class AgeDistribution(NamedTuple):
    """One resident: its population, its traits, and its number at each of some ages."""

    population: int
    traits: Floats
    ages: Floats
    numbers: Floats


class LifeTable(NamedTuple):
    """The rates of m phenotypes at the nodes of a mesh, each (m, nodes), and their growth, (m,)."""

    mesh: AgeMesh
    births: Floats
    deaths: Floats
    hazards: Floats  # −log survival
    growth: Floats

    @property
    def log_density(self) -> Floats:
        """The logarithm of the stable age distribution, per newborn."""
        return -self.hazards - np.nan_to_num(self.growth, neginf=0)[:, None] * self.mesh.ages

    @property
    def parental_peak(self) -> Floats:
        """The highest `log_density` at an age with births; −∞ for a phenotype with none."""
        return np.where(self.births > 0, self.log_density, -np.inf).max(axis=1)

    @property
    def has_open_tail(self) -> Booleans:
        """For each phenotype, whether births beyond the mesh could change its growth."""
        return self.log_density[:, -1] > self.parental_peak - _OPEN_TAIL

    @property
    def shares(self) -> Floats:
        """The share of the individuals that each node stands for, if births are constant."""
        logs = -self.hazards
        numbers = np.exp(logs - logs.max(axis=1, keepdims=True)) * self.mesh.weights
        return numbers / numbers.sum(axis=1, keepdims=True)


def _life_table(mesh: AgeMesh, births: Floats, deaths: Floats) -> LifeTable:
    """Solve ∫ birth·survival·exp(−r·age) = 1 for the growth r. With no births, r is −∞."""
    hazards = mesh.cumulative(deaths)
    logs = np.log(np.maximum(births, 0) * mesh.weights) - hazards
    is_fertile = (births > 0).any(axis=1)
    growth = np.zeros(len(births))
    for _ in range(_MAX_ROUNDS):  # the integral's logarithm is convex, so Newton's method is safe
        terms = logs - growth[:, None] * mesh.ages
        top = terms.max(axis=1)
        terms = np.exp(terms - top[:, None])
        total = terms.sum(axis=1)
        excess = top + np.log(total)
        growth += excess * total / (terms @ mesh.ages)
        if not (abs(excess) > 1e-9).any():
            break
    return LifeTable(mesh, births, deaths, hazards, np.where(is_fertile, growth, -np.inf))


@functools.lru_cache(64)
def _is_smooth(kernel: Kernel, other_traits: int, focal_traits: int) -> bool:
    return is_smooth(kernel.function, other_traits + 1, focal_traits + 1)


def _individual_states(traits: Floats, ages: Floats) -> Floats:
    """A row of traits and age for each of (m, d) phenotypes at each age."""
    return np.column_stack([np.repeat(traits, len(ages), axis=0), np.tile(ages, len(traits))])


class AgeEnvironment:
    """The residents and resource levels that individuals of any age meet.

    In the methods, `focal` is an (m, d) table of phenotypes of the given population.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        residents: list[AgeDistribution],
        resources: Floats,
        cache: KernelCache | None = None,
    ):
        self.resolved = resolved
        self.residents = residents
        self._cache = cache
        self._values = {TIME: 0.0, **dict(zip(resolved.resources, resources, strict=True))}
        if resolved.sums:
            totals = [(k, Phenotypes(x[None], n.sum(keepdims=True))) for k, x, _, n in residents]
            self._values.update(rates.sum_values(resolved, totals))

    def _max_age(self, population: int) -> float:
        return self.resolved.members[population].ecology.max_age or np.inf

    def _kernel_matrix(
        self, kernel: AnyKernel, other: Floats, other_ages: Floats, focal: Floats, ages: Floats
    ) -> Floats:
        """A row for each focal phenotype at each age, and a column for each age of one other."""
        if not self.resolved.state_layout.in_kernels:
            values = np.repeat(kernel(other[None], focal), len(ages))
            return np.repeat(values[:, None], len(other_ages), axis=1)
        assert isinstance(kernel, Kernel)
        firsts = _individual_states(other[None], other_ages)
        seconds = _individual_states(focal, ages)
        code = machine_code(self.resolved, kernel.function, "kernel", firsts, seconds)
        return ode.all_pairs(code.codes[0].address, code.parameters, firsts, seconds)

    def _kernel_sum(self, kernels: dict[int, AnyKernel], focal: Floats, ages: Floats) -> Floats:
        total = np.zeros(len(focal) * len(ages))
        cache = {} if self._cache is None else self._cache
        for row, (population, traits, other_ages, numbers) in enumerate(self.residents):
            if (kernel := kernels.get(population)) is not None:
                key = id(kernel), row, id(focal)
                if key not in cache:
                    cache[key] = self._kernel_matrix(kernel, traits, other_ages, focal, ages)
                total += cache[key] @ numbers
        return total

    def _readings(self, rate: Rate, population: int, focal: Floats, ages: Floats) -> Floats:
        """What a rate reads from the environment, with a row for each phenotype at each age."""
        values = np.ones((len(focal) * len(ages), max(len(rate.keys), 1)))
        for column, key in enumerate(rate.keys):
            if key in self._values:
                values[:, column] = self._values[key]
            else:
                kernels = rates.kernel_terms(self.resolved, key, population)
                values[:, column] = self._kernel_sum(kernels, focal, ages)
        return values

    def _own_rate(self, rate: Rate, focal: Floats, ages: Floats, readings: Floats) -> Floats:
        """The value of a rate's own function, without its density-dependent term."""
        if not (rate.keys or state_read_by(rate.function)):
            return np.repeat(value_of(rate.function, focal), len(ages))
        vectors = _individual_states(focal, ages)
        vectors = vectors if state_read_by(rate.function) else vectors[:, :-1].copy()
        code = machine_code(self.resolved, rate.function, rate.title, vectors)
        return ode.row_by_row(code.codes[0].address, code.parameters, vectors, readings)

    def rates(self, population: int, focal: Floats, ages: Floats) -> list[Floats]:
        """The birth rates and the death rates, each (m, ages)."""
        capacity = capacity_at(self.resolved.members[population].ecology, focal).repeat(len(ages))

        def load_of(kernel: AnyKernel) -> Floats:
            return self._kernel_sum({population: kernel}, focal, ages) / capacity

        totals = []
        for law in rates.rate_laws(self.resolved, population):
            readings = self._readings(law.rate, population, focal, ages)
            own = self._own_rate(law.rate, focal, ages, readings)
            totals.append(law.total(own, load_of).reshape(len(focal), -1))
        return totals

    def resource_rates(self) -> Floats:
        """The derivative of each resource."""
        return rates.resource_rates(self.resolved, self._values)

    def _age_dependent_kernels(self, source: int, target: int) -> list[AnyKernel]:
        """The kernels by which one population acts on another; none if no kernel reads an age."""
        if not self.resolved.has_age_dependent_kernels:
            return []
        felt = rates.kernels_felt_by(self.resolved, target)
        return [each[source] for each in felt if source in each]

    def weights_on(self, focal: AgeDistribution) -> Iterator[list[Floats]]:
        """For each kernel sum that a resident feels, the weight of every resident at each age."""
        x = focal.traits[None]
        for kernels in rates.kernels_felt_by(self.resolved, focal.population):
            weights = [np.zeros(len(each.ages)) for each in self.residents]
            for row, (source, y, ages, _) in zip(weights, self.residents, strict=True):
                if (kernel := kernels.get(source)) is not None:
                    row += focal.numbers @ abs(self._kernel_matrix(kernel, y, ages, x, focal.ages))
            yield weights

    def _exerted(self, population: int) -> Iterator[tuple[AnyKernel, Floats, Floats]]:
        """Each kernel by which a population acts on a resident, its traits, and a few ages."""
        for target, traits, ages, _ in self.residents:
            for kernel in self._age_dependent_kernels(population, target):
                yield kernel, traits, _PROBED * ages[-1]

    def _felt(self, population: int) -> Iterator[tuple[AnyKernel, Floats, Floats]]:
        """Each kernel by which a resident acts on a population, its traits, and a few ages."""
        for source, traits, ages, _ in self.residents:
            for kernel in self._age_dependent_kernels(source, population):
                yield kernel, traits, _PROBED * ages[-1]

    def _breakpoints(self, population: int, x: Floats, end: float, as_resident: bool) -> Floats:
        """The ages at which the rates of the phenotype x jump or peak, or its kernels jump."""
        focal = x[None]
        ageing = [
            (rate, self._readings(rate, population, focal, np.array([end / 2])))
            for rate in self.resolved.members[population].rates
            if state_read_by(rate.function)
        ]
        felt = list(self._felt(population))
        exerted = list(self._exerted(population)) if as_resident else []

        def own_rates(ages: Floats) -> Floats:
            rows = [self._own_rate(k, focal, ages, held.repeat(len(ages), 0)) for k, held in ageing]
            return np.array(rows)

        def kernels(ages: Floats) -> Floats:
            rows = [self._kernel_matrix(k, y, some, focal, ages).T for k, y, some in felt]
            rows += [self._kernel_matrix(k, x, ages, y[None], some) for k, y, some in exerted]
            return np.vstack([0 * ages, *rows])

        breakpoints = breakpoints_of(own_rates, end) if ageing else np.zeros(0)
        signatures = [(kernel, len(y), len(x)) for kernel, y, _ in felt]
        signatures += [(kernel, len(x), len(y)) for kernel, y, _ in exerted]
        if all(_is_smooth(*each) for each in signatures):
            return breakpoints
        return np.union1d(breakpoints, breakpoints_of(kernels, end, with_peaks=False))

    def table_on(self, population: int, focal: Floats, mesh: AgeMesh) -> LifeTable:
        """The life table on a given mesh."""
        return _life_table(mesh, *self.rates(population, focal, mesh.ages))

    def table(
        self, population: int, focal: Floats, end: float, as_resident: bool = False
    ) -> LifeTable | None:
        """The life table on a mesh that is fitted to it; None if each phenotype needs its own.

        Args:
            end: A first guess at the greatest age that matters.
            as_resident: Whether the mesh must also resolve the phenotype's effects on others.
        """
        oldest = self._max_age(population)
        end = min(end, oldest)
        samples = focal[np.unique([0, len(focal) // 2, len(focal) - 1])]
        exerted = list(self._exerted(population)) if as_resident else []
        may_shorten = as_resident

        def probe(ages: Floats) -> Floats:
            rows = [self._kernel_matrix(k, focal[0], ages, y[None], some) for k, y, some in exerted]
            return np.vstack([*self.rates(population, focal, ages), *rows])

        for _ in range(_MAX_ROUNDS):
            first, *others = (self._breakpoints(population, x, end, as_resident) for x in samples)
            if not all(np.array_equal(first, each) for each in others):
                return None
            mesh = mesh_for(probe, end, first, _SHARED_PANELS if others else quadrature.MAX_PANELS)
            if mesh is None and others:
                return None
            if mesh is None:
                raise Unsolved(_TOO_ROUGH)
            table = self._refined_table(population, focal, mesh)
            logs = table.log_density
            is_past = logs < logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
            is_past &= (table.growth > -np.inf)[:, None]
            is_past |= (table.hazards > 10 * _NEGLIGIBLE) | np.isnan(table.growth)[:, None]
            last = table.mesh.ages[~is_past.all(axis=0)].max(initial=table.mesh.ages[0])
            if may_shorten and 4 * last < end:  # a shorter life is scanned more finely
                end = 2 * last
            elif end >= oldest or is_past[:, -1].all():
                break
            else:
                end = min(2 * end, oldest)
                may_shorten = False
        return table

    def _refined_table(self, population: int, focal: Floats, mesh: AgeMesh) -> LifeTable:
        """The life table, with panels halved until they resolve the fall in numbers with age."""
        for _ in range(_MAX_ROUNDS):
            table = self.table_on(population, focal, mesh)
            lowest, highest = mesh.extremes(table.log_density)
            matters = highest > highest.max(axis=1, keepdims=True) - _NEGLIGIBLE
            # In a declining population, the parents may be a negligible share of it.
            has_births = mesh.extremes(table.births)[1] > 0
            matters |= has_births & (highest > table.parental_peak[:, None] - _NEGLIGIBLE)
            is_steep = (matters & (highest - lowest > _STEEPEST)).any(axis=0)
            if not is_steep.any() or len(is_steep) > _MAX_PANELS:
                break
            mesh = mesh.halved(is_steep)
        return table

    def _breeds_later(self, population: int, focal: Floats, end: float) -> bool:
        """Whether one phenotype is seen to give birth at some age beyond `end`."""
        oldest = self.resolved.members[population].ecology.max_age or 1e3 * end
        if end >= oldest:
            return False
        ages = np.geomspace(end, oldest, 512, endpoint=False)
        return bool((self.rates(population, focal, ages)[0] > 0).any())

    def _growth_with_tail(self, population: int, mutant: Floats, mesh: AgeMesh) -> float:
        """One mutant's fitness, on a mesh that is extended for as long as its births matter.

        With few births, r is close to minus the mortality of the old. Then survival·exp(−r·age)
        hardly falls, so that ages matter which almost nobody reaches.
        """
        focal = mutant[None]

        def probe(ages: Floats) -> Floats:
            return np.vstack(self.rates(population, focal, ages))

        table = self._refined_table(population, focal, mesh)
        while table.has_open_tail[0] and table.hazards[0, -1] < _MAX_HAZARD:
            end = table.mesh.edges[-1]
            if not self._breeds_later(population, focal, end):
                break
            later = min(4 * end, self._max_age(population))
            breakpoints = self._breakpoints(population, mutant, later, as_resident=False)
            tail = mesh_for(probe, later, breakpoints[breakpoints > end], start=end)
            if tail is None:
                raise Unsolved(_TOO_ROUGH)
            mesh = AgeMesh(np.union1d(table.mesh.edges, tail.edges))
            table = self._refined_table(population, focal, mesh)
        return table.growth[0]

    def growth(self, population: int, mutants: Floats, end: float) -> Floats:
        """The invasion fitness of (m, d) mutants, given a guess at the greatest relevant age."""
        table = self.table(population, mutants, end)
        if table is None:
            return np.concatenate([self.growth(population, each[None], end) for each in mutants])
        growth = table.growth.copy()
        if table.mesh.edges[-1] < self._max_age(population):
            for row in np.flatnonzero(table.has_open_tail):
                growth[row] = self._growth_with_tail(population, mutants[row], table.mesh)
        return growth
