"""Allocate the engine's arrays for either method, and view them as plain tables."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.engine.environment import bisection
from ad_mesa.engine.environment.resources import solver_size
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.arrays import SCRATCH_ROWS, SLACK, State, aligned, padded
from ad_mesa.engine.state.packed import Packed
from ad_mesa.support.types import Floats, Integers

# The fields of a population's record that a run changes, and that cannot be derived again.
POPULATION_COUNTERS = (
    "planned_size",
    "planned_cell",
    "turnover",
    "load_total",
    "load_top",
    "emptied",
)


class Contents(NamedTuple):
    """All the individuals, population by population, and the nodes of their family tree."""

    fields: Floats
    metadata: Floats
    nodes: Floats

    @property
    def population_indices(self) -> Integers:
        """Each individual's population."""
        return self.metadata[:, schema.POPULATION_INDEX].astype(np.int64)

    def groups(self, populations: int) -> list[Floats]:
        """The fields of each population."""
        indices = self.metadata[:, schema.POPULATION_INDEX]
        if populations == 1:
            return [self.fields]
        return np.split(self.fields, np.searchsorted(indices, range(1, populations)))


class Carried(NamedTuple):
    """What passes from one set of arrays to the next, beside the individuals."""

    counters: np.ndarray
    populations: np.ndarray
    environment: Floats
    rng: np.ndarray


def carried_by(state: State) -> Carried:
    """What a state would pass on. Nothing is copied."""
    return Carried(state.counters, state.populations, state.environment, state.rng)


def open_box(packed: Packed) -> Floats:
    """For each population, a bracket from −∞ to ∞ on each field."""
    box = np.full((len(packed.populations), 2, packed.settings[0]["width"]), np.inf)
    box[:, 0] = -np.inf
    return box


def new_state(packed: Packed, groups: list[Floats], thin: bool, carried: Carried) -> State:
    """Arrays that hold each population's fields with an eighth to spare.

    The metadata and the indexes are left empty. For thinning, each individual's fields lie
    together. For the direct method, each field is one contiguous row.
    """
    sizes = list(map(len, groups))
    capacities = [padded(n + n // 8 + 256) for n in sizes]
    populations = tables.copy_of(packed.populations)
    populations["n"] = sizes
    populations["capacity"] = capacities
    populations["first"] = [0, *itertools.accumulate(capacities[:-1])]
    populations["listed"] *= thin  # only thinning keeps a grid
    for name in POPULATION_COUNTERS:
        populations[name] = carried.populations[name]
    # An odd number of vectors keeps the rows from competing for the same cache sets.
    capacity = sum(capacities) | padded(1)
    settings = tables.copy_of(packed.settings)
    own = settings[0]
    width = int(own["width"])
    own["capacity"] = capacity
    own["node_capacity"] = 1
    own["cells"] *= thin
    own["slot_stride"], own["field_stride"] = (width, 1) if thin else (1, capacity)
    box = open_box(packed)
    no_index = np.zeros(0, np.int32)
    state = State(
        features=packed.features,
        settings=settings,
        counters=tables.copy_of(carried.counters),
        monitor=np.zeros(1, tables.Monitor.dtype),
        populations=populations,
        kernels=tables.copy_of(packed.kernels),
        rates=tables.copy_of(packed.rates),
        effects=packed.effects,
        channels=tables.copy_of(packed.channels),
        shares=packed.shares,
        steps=packed.steps,
        numbers=packed.numbers,
        rng=carried.rng,
        fields=aligned((capacity + SLACK) * width)[: capacity * width],
        metadata=np.zeros((0, packed.schema.width)),
        environment=carried.environment.copy(),
        box=box,
        brackets=box.copy(),
        mate_brackets=box.copy() if packed.resolved.has_sex else box[:0],
        nodes=np.zeros((0, 1)),
        age_order=no_index,
        grid=no_index,
        listings=no_index.reshape(0, 1),
        sum_bounds=no_index,
        sum_totals=np.zeros(0),
        scratch=np.zeros((SCRATCH_ROWS, width)),
        intervals=np.zeros(2 * len(packed.steps) + 2),
        pieces=np.zeros(bisection.WORK_SIZE),
        monomials=np.zeros(packed.kernels["terms"].max(initial=0)),
        solver=np.zeros(solver_size(own["values"]) if own["resources"] else 1),
    )
    state.counters["n"] = sum(sizes)
    for target, fields in zip(groups_in(state), groups, strict=True):
        target[:] = fields
    return state


def empty_state(packed: Packed, counters: np.ndarray, rng: np.ndarray) -> State:
    """A state with nobody in it, and the environment that a run begins with."""
    carried = Carried(counters, packed.populations, packed.environment, rng)
    nobody = np.zeros((0, packed.settings[0]["width"]))
    return new_state(packed, [nobody] * len(packed.populations), True, carried)


def _table(state: State) -> Floats:
    """The fields with a row for each slot, whichever way they lie."""
    settings = state.settings[0]
    if settings["field_stride"] == 1:
        return state.fields.reshape(settings["capacity"], settings["width"])
    return state.fields.reshape(settings["width"], settings["capacity"]).T


def _spans(state: State) -> list[tuple[int, int]]:
    """Each population's first slot and its size."""
    populations = state.populations
    return list(zip(populations["first"].tolist(), populations["n"].tolist(), strict=True))


def groups_in(state: State) -> list[Floats]:
    """A view of each population's fields."""
    table = _table(state)
    return [table[first : first + n] for first, n in _spans(state)]


def set_ages(population: np.void, fields: Floats, time: float) -> None:
    """Write the ages at this time into some individuals' fields, if they have ages."""
    if population["age"]:
        ages = time - fields[:, population["born"]]
        fields[:, population["age"]] = np.minimum(ages, population["last_age"])


def update_ages(state: State) -> None:
    """Bring every individual's age up to the clock."""
    for population, fields in zip(state.populations, groups_in(state), strict=True):
        set_ages(population, fields, state.counters[0]["time"])


def slots_in(state: State) -> slice | Integers:
    """An index that selects the slots of the living."""
    spans = _spans(state)
    if len(spans) == 1:
        return slice(0, spans[0][1])
    return np.concatenate([np.arange(first, first + n) for first, n in spans])


def contents_of(state: State) -> Contents:
    """The living, as views if there is one population and as copies if there are several."""
    slots = slots_in(state)
    nodes = state.nodes[: state.counters[0]["node_count"]]
    return Contents(_table(state)[slots], state.metadata[slots], nodes)


def traits_in(contents: Contents, dimensions: tuple[int, ...]) -> Floats:
    """The traits, with NaN where a population has fewer than another."""
    traits = contents.fields[:, schema.TRAITS : schema.TRAITS + max(dimensions)]
    return with_gaps(traits, contents.metadata[:, schema.POPULATION_INDEX], dimensions)


def with_gaps(traits: Floats, population_indices: ArrayLike, dimensions: tuple[int, ...]) -> Floats:
    """The same traits, with NaN in place of those that a row's population does not have."""
    if len(set(dimensions)) == 1:
        return traits
    own = np.array(dimensions)[np.asarray(population_indices, np.int64)]
    return np.where(np.arange(traits.shape[1]) < own[:, None], traits, np.nan)


def places_in_lists(lists: np.ndarray, counts: Integers) -> Integers:
    """Each item's place within its list, if the items are listed in order."""
    places = np.empty(len(lists), np.int64)
    firsts = np.cumsum(counts) - counts
    places[np.argsort(lists, kind="stable")] = np.arange(len(lists)) - np.repeat(firsts, counts)
    return places
