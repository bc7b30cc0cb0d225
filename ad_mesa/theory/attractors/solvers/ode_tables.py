"""The tables that `integration` reads, for some phenotypes of a community."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.compiler import Compiled
from ad_mesa.ecology import TIME, ResolvedModel, resolution, value_of
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.ode import OdeTables
from ad_mesa.theory.residents import Residents

_KINDS = {
    resolution.BIRTH: ode.BIRTH,
    resolution.MORTALITY: ode.DEATH,
    resolution.TRANSITION: ode.PASSAGE,
}
_MAX_KEPT = 200  # wirings of one community
_CODE: weakref.WeakKeyDictionary[ResolvedModel, dict[Any, Compiled]] = weakref.WeakKeyDictionary()
_WIRINGS: weakref.WeakKeyDictionary[ResolvedModel, dict[Any, "Wiring"]] = (
    weakref.WeakKeyDictionary()
)


def machine_code(
    described: ResolvedModel,
    function: UserFunction,
    title: str,
    firsts: Floats,
    seconds: Floats | None = None,
) -> Compiled:
    """A rate, or with `seconds` a kernel: compiled once, and checked on some of these rows."""
    known = _CODE.setdefault(described, {})
    key = id(function), firsts.shape[1]
    if key not in known:
        is_rate = seconds is None
        if seconds is None:
            seconds = np.outer([0.3, 7.0, 900.0], np.linspace(1, 1.5, max(len(function.reads), 1)))
            if described.period and TIME in function.reads:  # a table may hold only one season
                seconds[:, function.reads.index(TIME)] %= described.period
            function = function.on_vectors()
        pairs = [each[np.linspace(0, len(each) - 1, 3).astype(int)] for each in (firsts, seconds)]
        # A slip in the function should be seen, and not turn into NaN.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            function(*pairs)
        sizes = firsts.shape[1], seconds.shape[1]
        compiled = Compiled(function, title, sizes, is_rate=is_rate)
        if not compiled.agrees(*pairs):
            compiled = Compiled(function, title, sizes, through_python=True, is_rate=is_rate)
        known.setdefault(key, compiled)  # another thread may already hold the address of its own
    return known[key]


class Wiring:
    """All of the tables that depends only on the phenotypes' species.

    Attributes:
        rows, cells: For each population that has any, its phenotypes and their cells.
        births: For each cell, the number of its flow of births.
    """

    def __init__(
        self, described: ResolvedModel, residents: Residents, traits: Floats, n_residents: int
    ):
        population_indices = [
            (row, p) for row, each in enumerate(residents.species) for p in described.species[each]
        ]
        self.owners, populations = np.array(population_indices, np.int64).T.copy()
        self.resident_cells = int((self.owners < n_residents).sum())
        self.cells = {p: np.flatnonzero(populations == p) for p in set(populations.tolist())}
        self.rows = {p: self.owners[cells] for p, cells in self.cells.items()}
        self.births = np.zeros(len(population_indices), np.int64)
        self._dimensions = {p: residents.dimension_of(rows[0]) for p, rows in self.rows.items()}
        self._places = {TIME: 0}
        for key in (*described.resources, *described.sums):
            self._places[key] = len(self._places)
        self._first_load = 1 + len(described.resources)
        self._values = len(self._places)
        self._loads: dict[tuple[int, str], np.ndarray] = {}  # by population, and key or kernel
        self._fixed: list[tuple[int, Any, range]] = []  # the rates that read only the traits
        self._flows: list[list[int]] = []
        self._reads: list[int] = []
        self._powers: list[float] = []
        for p in self.cells:
            self._add_population(described, p, traits[self.rows[p], : self._dimensions[p]])
        for j, (key, stock) in enumerate(described.resources.items()):
            code = machine_code(described, stock.described.rate, key, np.zeros((1, 1)))
            self._add_flow((ode.SUPPLY, 0, j), code, [self._places[k] for k in stock.keys])
        self.flows = np.array(self._flows, np.int64)
        self._frozen = np.array(self._reads, np.int64), np.array(self._powers)

    def _load_places(self, p: int, key: str) -> np.ndarray:
        """Where the values hold something that differs for each of a population's phenotypes."""
        if (p, key) not in self._loads:
            self._loads[p, key] = self._values + np.arange(len(self.rows[p]))
            self._values += len(self.rows[p])
        return self._loads[p, key]

    def _add_flow(
        self,
        ends: tuple[int, int, int],
        code: Compiled | None,
        reads: list[int],
        load: int = 0,
        power: float = 1.0,
    ) -> None:
        addresses = (code.codes[0].address, code.parameters.ctypes.data) if code else (0, 0)
        self._flows.append([*ends, *addresses, len(self._reads), len(reads), load])
        self._reads += reads
        self._powers.append(power)

    def _add_population(self, described: ResolvedModel, p: int, traits: Floats) -> None:
        member = described.members[p]
        kernels = {resolution.BIRTH: "birth_kernel", resolution.MORTALITY: "competition"}
        for rate in member.rates:
            numbers = range(len(self._flows), len(self._flows) + len(traits))
            code = None
            if rate.keys:
                assert isinstance(rate.function, UserFunction)
                code = machine_code(described, rate.function, rate.title, traits)
            else:
                self._fixed.append((p, rate.function, numbers))
            if rate.kind == resolution.BIRTH:
                self.births[self.cells[p]] = numbers
            kernel = kernels.get(rate.kind)
            has_load = kernel and getattr(member.ecology, kernel) is not None
            power = member.ecology.exponent if rate.kind == resolution.MORTALITY else 1.0
            for i, cell in enumerate(self.cells[p].tolist()):
                reads = [
                    self._places[key] if key in self._places else self._load_places(p, key)[i]
                    for key in rate.keys
                ]
                load = self._load_places(p, f".{kernel}")[i] if has_load else 0
                ends = _KINDS[rate.kind], cell, self.cells[rate.target][i]
                self._add_flow(ends, code, reads, load, power)

    def tables(self, described: ResolvedModel, traits: Floats) -> OdeTables:
        """For phenotypes with these traits. No resource is a logarithm yet."""
        own = {p: traits[rows, : self._dimensions[p]] for p, rows in self.rows.items()}
        constants = np.zeros(len(self.flows))
        for p, function, numbers in self._fixed:
            constants[numbers.start : numbers.stop] = value_of(function, own[p])
        weights = np.zeros((self._values, self.resident_cells))

        def add(places: Any, over: int, weigh: Callable[[Floats], Floats]) -> None:
            cells = self.cells.get(over, np.zeros(0, int))
            cells = cells[cells < self.resident_cells]
            if len(cells):
                weights[np.reshape(places, (-1, 1)), cells] = weigh(own[over][: len(cells)])

        for key, total in described.sums.items():
            for over in total.over:
                weight = described.weight_of(key, over)
                add(self._places[key], over, lambda x, weight=weight: value_of(weight, x))  # type: ignore[misc]
        for (p, key), places in self._loads.items():
            focal = own[p][:, None]
            if key in described.kernel_sums:
                kernels = {
                    k: described.kernel_of(key, k, p) for k in described.kernel_sums[key].over
                }
            else:
                kernels = {p: getattr(described.members[p].ecology, key[1:])}
            for over, kernel in kernels.items():
                add(places, over, lambda x, kernel=kernel, focal=focal: kernel(x[None], focal))  # type: ignore[misc]
            if key not in described.kernel_sums:
                capacity = value_of(described.members[p].ecology.capacity, focal)
                weights[places] /= np.where(capacity > 0, capacity, np.nan)
        reads, powers = self._frozen
        logged = np.zeros(len(described.resources), bool)
        loads = weights[self._first_load :]
        offsets = np.zeros(len(logged))
        return OdeTables(
            self.owners, self.flows, reads, constants, powers, traits, loads, logged, offsets
        )


def wiring_of(
    described: ResolvedModel, residents: Residents, traits: Floats, n_residents: int
) -> Wiring:
    """The wiring for a cast of which the first so many are residents, made only once."""
    known = _WIRINGS.setdefault(described, {})
    key = residents.species.tobytes(), tuple(residents.dimensions.items()), n_residents
    wiring = known.get(key)
    if wiring is None:
        if len(known) >= _MAX_KEPT:
            known.clear()
        wiring = known[key] = Wiring(described, residents, traits, n_residents)
    return wiring
