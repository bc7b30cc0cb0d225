"""Birth and death through life, among residents of all ages, and the Euler–Lotka equation."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.compiler import is_smooth
from ad_mesa.ecology import TIME, Kernel, ResolvedModel, capacity_at, value_of
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.resolution import Rate
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.lotka_volterra import Unsolved
from ad_mesa.theory.attractors.solvers.ode_tables import machine_code
from ad_mesa.theory.attractors.solvers.quadrature import AgeMesh, breakpoints_of, mesh_for

_NEGLIGIBLE = 32.0  # in logarithms: a share of the population that is left out
_STEEPEST = 12.0  # the most by which the logarithm of survival may change within a panel
_SHARED_PANELS = 8  # beyond which each phenotype is quicker on a mesh of its own
_PROBED = np.array([0.07, 0.43, 0.81])  # shares of a life, at which a kernel's other side is held
_OPEN_TAIL = 25.0  # in logarithms: the least fall in numbers after which later births are left out
_GREATEST_HAZARD = 1e12  # beyond which the rounding of survival would hide what older ages add
_MAX_ROUNDS = 60
_MAX_PANELS = 500
_TOO_ROUGH = (
    "A rate or a kernel jumps or peaks at hundreds of ages, which is more than the theory follows. "
    "Give a lower max_age, or simulate it"
)


class Cohort(NamedTuple):
    """One resident: its population, its traits, and how many there are at each of some ages."""

    population_index: int
    traits: Floats
    ages: Floats
    numbers: Floats


class LifeTable(NamedTuple):
    """Of m phenotypes, at the nodes of a mesh. The arrays are (m, nodes), and `growth` is (m,)."""

    mesh: AgeMesh
    births: Floats
    deaths: Floats
    hazards: Floats  # −log survival
    growth: Floats

    @property
    def log_density(self) -> Floats:
        """Of the stable age distribution, for each newborn."""
        return -self.hazards - np.nan_to_num(self.growth, neginf=0)[:, None] * self.mesh.ages

    @property
    def parental_peak(self) -> Floats:
        """The highest `log_density` at an age with births; −∞ for a phenotype with none."""
        return np.where(self.births > 0, self.log_density, -np.inf).max(axis=1)

    @property
    def has_open_tail(self) -> np.ndarray:
        """For each phenotype, whether births beyond the mesh could change its growth."""
        return self.log_density[:, -1] > self.parental_peak - _OPEN_TAIL

    @property
    def shares(self) -> Floats:
        """The share that each node stands for, if births came at a steady rate."""
        logs = -self.hazards
        numbers = np.exp(logs - logs.max(axis=1, keepdims=True)) * self.mesh.weights
        return numbers / numbers.sum(axis=1, keepdims=True)


def life_table(mesh: AgeMesh, births: Floats, deaths: Floats) -> LifeTable:
    """With the root r of ∫ birth·survival·exp(−r·age) = 1; −∞ for a phenotype with no births."""
    hazards = mesh.running(deaths)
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
def _is_smooth(kernel: Kernel, others: int, focal: int) -> bool:
    return is_smooth(kernel.function, others, focal)


def _bodies(traits: Floats, ages: Floats) -> Floats:
    """Each of (m, d) phenotypes at each age."""
    return np.column_stack([np.repeat(traits, len(ages), axis=0), np.tile(ages, len(traits))])


class Setting:
    """What individuals of any age meet. Each species is one population.

    Args:
        resources: Their levels.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        cohorts: list[Cohort],
        resources: Floats,
        memory: dict | None = None,
    ):
        self.resolved = resolved
        self.cohorts = cohorts
        self._memory = memory  # of what does not change with the numbers
        self.values = {TIME: 0.0, **dict(zip(resolved.resources, resources, strict=True))}
        for key, total in resolved.sums.items():
            own = (each for each in cohorts if each.population_index in total.over)
            weights = (
                value_of(resolved.weight_of(key, k.population_index), k.traits) * k.numbers.sum()
                for k in own
            )
            self.values[key] = float(sum(weights))

    def _alphas(
        self, kernel: Any, others: Floats, other_ages: Floats, focal: Floats, ages: Floats
    ) -> Floats:
        """(focal phenotypes·ages, other ages), for one other phenotype."""
        if not self.resolved.body.in_kernels:
            alphas = np.repeat(kernel(others[None], focal), len(ages))
            return np.repeat(alphas[:, None], len(other_ages), axis=1)
        assert isinstance(kernel, Kernel)
        firsts, seconds = _bodies(others[None], other_ages), _bodies(focal, ages)
        code = machine_code(self.resolved, kernel.function, "kernel", firsts, seconds)
        return ode.among_pairs(code.codes[0].address, code.parameters, firsts, seconds)

    def _load(self, kernels: dict[int, Any], focal: Floats, ages: Floats) -> Floats:
        load = np.zeros(len(focal) * len(ages))
        for number, (population_index, traits, other_ages, numbers) in enumerate(self.cohorts):
            if (kernel := kernels.get(population_index)) is None:
                continue
            memory = {} if self._memory is None else self._memory
            key = id(kernel), number, id(focal)
            if key not in memory:
                memory[key] = self._alphas(kernel, traits, other_ages, focal, ages)
            load += memory[key] @ numbers
        return load

    def _kernels_in(self, key: str, population_index: int) -> dict[int, Any]:
        return {
            k: self.resolved.kernel_of(key, k, population_index)
            for k in self.resolved.kernel_sums[key].over
        }

    def _readings(self, rate: Rate, population_index: int, focal: Floats, ages: Floats) -> Floats:
        """What a rate reads of the environment, for each phenotype at each age."""
        values = np.ones((len(focal) * len(ages), max(len(rate.keys), 1)))
        for column, key in enumerate(rate.keys):
            if key in self.values:
                values[:, column] = self.values[key]
            else:
                values[:, column] = self._load(self._kernels_in(key, population_index), focal, ages)
        return values

    def _own_rate(self, rate: Rate, focal: Floats, ages: Floats, readings: Floats) -> Floats:
        """Before `competition` or `birth_kernel` adds to it."""
        if not (rate.keys or senses_of(rate.function)):
            return np.repeat(value_of(rate.function, focal), len(ages))
        assert isinstance(rate.function, UserFunction)
        vectors = _bodies(focal, ages)
        vectors = vectors if senses_of(rate.function) else vectors[:, :-1].copy()
        code = machine_code(self.resolved, rate.function, rate.title, vectors)
        return ode.row_by_row(code.codes[0].address, code.parameters, vectors, readings)

    def rates(self, population_index: int, focal: Floats, ages: Floats) -> tuple[Floats, Floats]:
        """The birth and death rates of (m, d) phenotypes at each age, both (m, ages)."""
        member = self.resolved.members[population_index]
        ecology = member.ecology
        capacity = np.repeat(capacity_at(ecology, focal), len(ages))
        sides = (ecology.birth_kernel, 1.0), (ecology.competition, ecology.exponent)
        found = []
        for rate, (kernel, exponent) in zip(member.rates, sides, strict=True):
            row = self._own_rate(
                rate, focal, ages, self._readings(rate, population_index, focal, ages)
            )
            if kernel is not None:
                row = (
                    row
                    + (self._load({population_index: kernel}, focal, ages) / capacity) ** exponent
                )
            found.append(row.reshape(len(focal), -1))
        return found[0], found[1]

    def supply(self) -> Floats:
        """The derivative of each resource."""
        stocks = self.resolved.resources.values()
        named = (
            dict(zip(k.described.rate.reads, map(self.values.get, k.keys), strict=True))
            for k in stocks
        )
        return np.array(
            [k.described.rate(**each) for k, each in zip(stocks, named, strict=True)], float
        )

    def _kernels_between(self, over: int, population_index: int) -> list[Any]:
        """All by which one population acts on another."""
        member = self.resolved.members[population_index]
        keys = {key for rate in member.rates for key in rate.keys} & {*self.resolved.kernel_sums}
        kernels = [self._kernels_in(key, population_index).get(over) for key in sorted(keys)]
        kernels += [member.ecology.competition, member.ecology.birth_kernel] * (
            over == population_index
        )
        return [each for each in kernels if each and self.resolved.has_age_dependent_kernels]

    def weights_on(self, focal: Cohort) -> Iterator[list[Floats]]:
        """For each kernel that a resident feels, the weight of each cohort at each of its ages."""
        population_index = focal.population_index
        member = self.resolved.members[population_index]
        keys = {key for rate in member.rates for key in rate.keys} & {*self.resolved.kernel_sums}
        sums = [self._kernels_in(key, population_index) for key in sorted(keys)]
        sums += [
            {population_index: member.ecology.competition},
            {population_index: member.ecology.birth_kernel},
        ]
        for kernels in sums:
            weights = [np.zeros(len(each.ages)) for each in self.cohorts]
            for row, (over, traits, ages, _) in zip(weights, self.cohorts, strict=True):
                if (kernel := kernels.get(over)) is not None:
                    alphas = self._alphas(kernel, traits, ages, focal.traits[None], focal.ages)
                    row += focal.numbers @ abs(alphas)
            yield weights

    def _effects(self, population_index: int, traits: Floats, ages: Floats) -> list[Floats]:
        """Rows of what one phenotype at these ages does to the residents, at a few of theirs."""
        return [
            self._alphas(kernel, traits, ages, cohort.traits[None], _PROBED * cohort.ages[-1])
            for cohort in self.cohorts
            for kernel in self._kernels_between(population_index, cohort.population_index)
        ]

    def _marks(
        self, population_index: int, traits: Floats, end: float, as_resident: bool
    ) -> Floats:
        """The ages at which one phenotype's rates jump or peak, or its kernels jump."""
        focal = traits[None]
        ageing = [
            rate
            for rate in self.resolved.members[population_index].rates
            if senses_of(rate.function)
        ]
        held = [
            self._readings(rate, population_index, focal, np.array([end / 2])) for rate in ageing
        ]
        pairs = [
            (k, each)
            for each in self.cohorts
            for k in self._kernels_between(each.population_index, population_index)
        ]

        def rates(ages: Floats) -> Floats:
            each = zip(ageing, held, strict=True)
            return np.array(
                [self._own_rate(k, focal, ages, v.repeat(len(ages), 0)) for k, v in each]
            )

        def kernels(ages: Floats) -> Floats:
            felt = [
                self._alphas(k, c.traits, _PROBED * c.ages[-1], focal, ages).T for k, c in pairs
            ]
            return np.vstack(
                [
                    0 * ages,
                    *felt,
                    *(self._effects(population_index, traits, ages) if as_resident else ()),
                ]
            )

        marks = breakpoints_of(rates, end) if ageing else np.zeros(0)
        size = len(traits) + 1
        both = [(k, len(c.traits) + 1, size) for k, c in pairs]
        for c in self.cohorts if as_resident else ():
            both += [
                (k, size, len(c.traits) + 1)
                for k in self._kernels_between(population_index, c.population_index)
            ]
        if all(_is_smooth(*each) for each in both):
            return marks
        return np.union1d(marks, breakpoints_of(kernels, end, with_peaks=False))

    def table(
        self, population_index: int, focal: Floats, end: float, as_resident: bool = False
    ) -> LifeTable | None:
        """Of (m, d) phenotypes on one mesh; None if they need their own.

        Args:
            end: A first guess at the greatest age that matters.
            as_resident: Whether the mesh is to suit their effects on others too.
        """
        oldest = self.resolved.members[population_index].ecology.max_age or np.inf
        end = min(end, oldest)
        some = focal[np.unique([0, len(focal) // 2, len(focal) - 1])]
        may_shorten = as_resident

        def probe(ages: Floats) -> Floats:
            effects = self._effects(population_index, focal[0], ages) if as_resident else []
            return np.vstack([*self.rates(population_index, focal, ages), *effects])

        for _ in range(_MAX_ROUNDS):
            marks, *others = (self._marks(population_index, x, end, as_resident) for x in some)
            if not all(np.array_equal(marks, each) for each in others):
                return None
            most = {"most": _SHARED_PANELS} if others else {}
            mesh = mesh_for(probe, end, marks, **most)
            if mesh is None and others:
                return None
            if mesh is None:
                raise Unsolved(_TOO_ROUGH)
            table = self._resolved(population_index, focal, mesh)
            logs = table.log_density
            is_past = logs < logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
            is_past &= (table.growth > -np.inf)[:, None]
            is_past |= (table.hazards > 10 * _NEGLIGIBLE) | np.isnan(table.growth)[:, None]
            last = table.mesh.ages[~is_past.all(axis=0)].max(initial=table.mesh.ages[0])
            if may_shorten and 4 * last < end:  # which makes the scan for marks finer
                end = 2 * last
            elif end >= oldest or is_past[:, -1].all():
                break
            else:
                end = min(2 * end, oldest)
                may_shorten = False
        return table

    def _resolved(self, population_index: int, focal: Floats, mesh: AgeMesh) -> LifeTable:
        """On a mesh that is fine enough for the fall in numbers with age."""
        for _ in range(_MAX_ROUNDS):
            table = life_table(mesh, *self.rates(population_index, focal, mesh.ages))
            lowest, highest = mesh.spans(table.log_density)
            matters = highest > highest.max(axis=1, keepdims=True) - _NEGLIGIBLE
            # In a declining population, the parents may be a negligible share of it.
            has_births = mesh.spans(table.births)[1] > 0
            matters |= has_births & (highest > table.parental_peak[:, None] - _NEGLIGIBLE)
            is_steep = (matters & (highest - lowest > _STEEPEST)).any(axis=0)
            if not is_steep.any() or len(is_steep) > _MAX_PANELS:
                break
            mesh = mesh.halved(is_steep)
        return table

    def _breeds_later(self, population_index: int, focal: Floats, end: float) -> bool:
        """Whether one phenotype is seen to give birth at some ages beyond `end`."""
        oldest = self.resolved.members[population_index].ecology.max_age or 1e3 * end
        if end >= oldest:
            return False
        ages = np.geomspace(end, oldest, 512, endpoint=False)
        return bool((self.rates(population_index, focal, ages)[0] > 0).any())

    def _growth_with_tail(self, population_index: int, mutant: Floats, mesh: AgeMesh) -> float:
        """One mutant's fitness, on a mesh that is continued for as long as its births matter.

        With few births, r is close to minus the mortality of the old. Then survival·exp(−r·age)
        hardly falls, and ages count that next to nobody reaches.
        """
        focal = mutant[None]
        oldest = self.resolved.members[population_index].ecology.max_age or np.inf
        table = self._resolved(population_index, focal, mesh)
        while table.has_open_tail[0] and table.hazards[0, -1] < _GREATEST_HAZARD:
            end = table.mesh.edges[-1]
            if not self._breeds_later(population_index, focal, end):
                break
            later = min(4 * end, oldest)
            marks = self._marks(population_index, mutant, later, as_resident=False)
            tail = mesh_for(
                lambda ages: np.vstack(self.rates(population_index, focal, ages)),
                later,
                marks[marks > end],
                start=end,
            )
            if tail is None:
                raise Unsolved(_TOO_ROUGH)
            table = self._resolved(
                population_index, focal, AgeMesh(np.union1d(table.mesh.edges, tail.edges))
            )
        return table.growth[0]

    def growth(self, population_index: int, mutants: Floats, end: float) -> Floats:
        """The invasion fitness of (m, d) mutants."""
        table = self.table(population_index, mutants, end)
        if table is None:
            return np.concatenate(
                [self.growth(population_index, each[None], end) for each in mutants]
            )
        growth = table.growth.copy()
        if table.mesh.edges[-1] < (
            self.resolved.members[population_index].ecology.max_age or np.inf
        ):
            for row in np.flatnonzero(table.has_open_tail):
                growth[row] = self._growth_with_tail(population_index, mutants[row], table.mesh)
        return growth
