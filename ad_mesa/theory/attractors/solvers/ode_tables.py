"""Translate a model's rate laws into the tables that the compiled ODEs read."""

import contextlib
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler import CompiledFunction
from ad_mesa.ecology import TIME, ResolvedModel, value_of
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.kernels import AnyKernel
from ad_mesa.ecology.rates import kernel_terms, rate_laws
from ad_mesa.support.types import Floats, Integers
from ad_mesa.theory.attractors.solvers.ode import ABSENT, OdeTables
from ad_mesa.theory.residents import Residents

_MAX_LAYOUTS = 200  # that are cached for one model
_CODE = weakref.WeakKeyDictionary[ResolvedModel, dict[tuple[int, int], CompiledFunction]]()
_LAYOUTS = weakref.WeakKeyDictionary[ResolvedModel, dict[Hashable, "OdeLayout"]]()


def machine_code(
    resolved: ResolvedModel,
    function: TraitFunction,
    title: str,
    firsts: Floats,
    seconds: Floats | None = None,
) -> CompiledFunction:
    """Compile a user's rate, or with `seconds` a kernel, and check it on some of these rows.

    The result is cached. If it disagrees with the Python function, it calls that function instead.
    """
    assert isinstance(function, UserFunction)
    known = _CODE.setdefault(resolved, {})
    key = id(function), firsts.shape[1]
    if key not in known:
        is_rate = seconds is None
        if seconds is None:
            seconds = np.outer([0.3, 7.0, 900.0], np.linspace(1, 1.5, max(len(function.reads), 1)))
            if resolved.period and TIME in function.reads:  # a table may hold only one season
                seconds[:, function.reads.index(TIME)] %= resolved.period
            function = function.on_vectors()
        pairs = [each[np.linspace(0, len(each) - 1, 3).astype(int)] for each in (firsts, seconds)]
        # A mistake in the user's function should raise here, and not turn into NaN later.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            function(*pairs)
        sizes = firsts.shape[1], seconds.shape[1]
        code = CompiledFunction(function, title, sizes, is_rate=is_rate)
        if not code.agrees(*pairs):
            code = CompiledFunction(function, title, sizes, through_python=True, is_rate=is_rate)
        known.setdefault(key, code)  # another thread may already hold the address of its own
    return known[key]


class _KernelLoad(NamedTuple):
    """A kernel sum that one population reads. It takes a slot for each of its phenotypes."""

    population: int
    slots: Integers
    kernels: dict[int, AnyKernel]
    is_per_capacity: bool


class OdeLayout:
    """The part of the `OdeTables` that depends on the phenotypes' species, and not their traits.

    Args:
        n_residents: The number of phenotypes, from the first, that affect the others.

    Attributes:
        compartments: Those of each population that has any.
        births: The number of each compartment's flow of births.
        n_events: The number of flows that are events. Those of the resources follow them.
    """

    def __init__(
        self, resolved: ResolvedModel, residents: Residents, traits: Floats, n_residents: int
    ):
        pairs = [(row, k) for row in range(len(residents)) for k in residents.populations_of(row)]
        self.owners, populations = np.array(pairs, np.int64).T.copy()
        self.compartments = {k: np.flatnonzero(populations == k) for k in set(populations.tolist())}
        self.births = np.zeros(len(pairs), np.int64)
        self._n_resident_compartments = int((self.owners < n_residents).sum())
        self._sources = {}  # the residents' compartments, by population
        self._selections = {}  # the index that takes a population's traits from the whole table
        for k, own in self.compartments.items():
            rows = self.owners[own]
            self._selections[k] = np.s_[rows, : residents.dimension_of(rows[0])]
            if own[0] < self._n_resident_compartments:
                self._sources[k] = own[own < self._n_resident_compartments]
        self._slots = {key: k for k, key in enumerate((TIME, *resolved.resources, *resolved.sums))}
        self._n_slots = len(self._slots)
        self._loads: list[_KernelLoad] = []
        self._constant_rates: list[tuple[int, TraitFunction, range]] = []
        self._flows: list[list[int]] = []
        self._reads: list[int] = []
        self._exponents: list[float] = []
        for population, own_traits in self.traits_by_population(traits).items():
            self._add_population(resolved, population, own_traits)
        self.n_events = len(self._flows)
        for j, (key, (resource, keys)) in enumerate(resolved.resources.items()):
            code = machine_code(resolved, resource.rate, key, np.zeros((1, 1)))
            self._add_flow([0, ABSENT, ABSENT, j], code, [self._slots[k] for k in keys], load=0)
            self._exponents.append(1.0)
        self.flows = np.array(self._flows, np.int64)
        self._arrays = np.array(self._reads, np.int64), np.array(self._exponents)

    def traits_by_population(self, traits: Floats) -> dict[int, Floats]:
        """The unpadded traits of the phenotypes in each population."""
        return {k: traits[selection] for k, selection in self._selections.items()}

    def _add_load(self, population: int, kernels: dict[int, AnyKernel], scaled: bool) -> Integers:
        slots = self._n_slots + np.arange(len(self.compartments[population]))
        self._n_slots += len(slots)
        self._loads.append(_KernelLoad(population, slots, kernels, scaled))
        return slots

    def _add_flow(
        self, effect: list[int], code: CompiledFunction | None, reads: list[int], load: int
    ) -> None:
        addresses = (code.codes[0].address, code.parameters.ctypes.data) if code else (0, 0)
        self._flows.append([*effect, *addresses, len(self._reads), len(reads), load])
        self._reads += reads

    def _add_population(self, resolved: ResolvedModel, population: int, traits: Floats) -> None:
        sums: dict[str, Integers] = {}  # the slots of each kernel sum that the population reads
        for law in rate_laws(resolved, population):
            rate = law.rate
            flows = range(len(self._flows), len(self._flows) + len(traits))
            code = machine_code(resolved, rate.function, rate.title, traits) if rate.keys else None
            if code is None:
                self._constant_rates.append((population, rate.function, flows))
            if law.is_birth:
                self.births[self.compartments[population]] = flows
            for key in rate.keys:
                if key not in self._slots and key not in sums:
                    terms = kernel_terms(resolved, key, population)
                    sums[key] = self._add_load(population, terms, scaled=False)
            loads = np.zeros(len(traits), np.int64)
            if law.kernel is not None:
                loads = self._add_load(population, {population: law.kernel}, scaled=True)
            for i, load in enumerate(loads.tolist()):
                ends = population, law.leaves, law.enters
                effect = [ABSENT if k is None else self.compartments[k][i] for k in ends]
                reads = [sums[key][i] if key in sums else self._slots[key] for key in rate.keys]
                self._add_flow([*effect, ABSENT], code, reads, load)
                self._exponents.append(law.exponent)

    def _weights(self, resolved: ResolvedModel, own: dict[int, Floats]) -> Floats:
        """Each load's weight on each of the residents' compartments, given `own` traits."""
        weights = np.zeros((self._n_slots, self._n_resident_compartments))
        for key, total in resolved.sums.items():
            for source in self._sources.keys() & total.over:
                columns = self._sources[source]
                weight = resolved.weight_of(key, source)
                weights[self._slots[key], columns] = value_of(weight, own[source][: len(columns)])
        for population, slots, kernels, is_per_capacity in self._loads:
            focal = own[population][:, None]
            for source in kernels.keys() & self._sources.keys():
                columns = self._sources[source]
                others = own[source][None, : len(columns)]
                weights[slots[:, None], columns] = kernels[source](others, focal)
            if is_per_capacity:
                capacity = value_of(resolved.members[population].ecology.capacity, focal)
                weights[slots] /= np.where(capacity > 0, capacity, np.nan)
        return weights[1 + len(resolved.resources) :]

    def tables(self, resolved: ResolvedModel, traits: Floats) -> OdeTables:
        """The tables for phenotypes with these traits, with all resources on a linear scale."""
        own = self.traits_by_population(traits)
        constants = np.zeros(len(self.flows))
        for population, function, flows in self._constant_rates:
            constants[flows.start : flows.stop] = value_of(function, own[population])
        reads, exponents = self._arrays
        weights = self._weights(resolved, own)
        scales = np.zeros(len(resolved.resources), bool), np.zeros(len(resolved.resources))
        return OdeTables(
            self.owners, self.flows, reads, constants, exponents, traits, weights, *scales
        )


def layout_of(
    resolved: ResolvedModel, residents: Residents, traits: Floats, n_residents: int
) -> OdeLayout:
    """The `OdeLayout` for these arguments, from a cache if it was made before."""
    known = _LAYOUTS.setdefault(resolved, {})
    key = residents.species.tobytes(), tuple(residents.dimensions.items()), n_residents
    layout = known.get(key)
    if layout is None:
        if len(known) >= _MAX_LAYOUTS:
            known.clear()
        layout = known[key] = OdeLayout(resolved, residents, traits, n_residents)
    return layout
