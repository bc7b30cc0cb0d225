"""Cell lists, from which a nearby partner is drawn at a cost that does not grow with the habitat.

Individuals are listed by their cell, in a space or in a `partition` of their traits. A proposal
names a cell near the focal individual's, and a place in that cell's list below the count of the
fullest cell. An empty place is rejected. The cell is drawn, axis by axis, from a table in which
each offset has as many entries as the kernel at its nearest point needs.

`state.grid` is one array. Its first number says how much of it is in use. Then come, for each
population and cell, the count, the start of the list and its capacity; then a histogram of the
counts; and then the lists. `state.listings` has two rows: each slot's place, and its cell.
"""

import math

import numpy as np
from numba import int64, uint64

from ad_mesa.engine.indexes import partition
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import Lanes, gather, where
from ad_mesa.engine.simd.pointers import IntPointer, Pointer, at
from ad_mesa.engine.simd.randomness import random_bits
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State, StateView, fields_at, population_at
from ad_mesa.engine.state.invariants import require, require_equal, require_listed
from ad_mesa.engine.state.storage import groups_in, places_in_lists
from ad_mesa.engine.state.tables import KernelRecord, PopulationRecord
from ad_mesa.support.types import Floats, Integers

_COUNT, _START, _CAPACITY, _HISTOGRAM = range(4)
_LEAST_CAPACITY = 4


def _cells_of(state: State, population: np.void, fields: Floats) -> Integers:
    """For Python: the cell of each row of fields."""
    settings = state.settings[0]
    if settings["partition"]:
        return partition.cells_and_envelopes(partition.partition_in(state), fields)[0]
    cells = np.zeros(len(fields), np.int64)
    for k in range(settings["axes"]):
        axis = state.numbers[population["axes"] + k * tables.AXIS :]
        count = int(axis[tables.CELLS])
        scaled = fields[:, population["position"] + k] * axis[tables.PER_LENGTH]
        cells = cells * count + np.minimum(scaled.astype(np.int64), count - 1)
    return cells


def built(state: State) -> State:
    """The same state with its grid. If it has `listings` already, their order is kept."""
    settings = state.settings[0]
    if not settings["cells"]:
        return state
    is_new = not state.listings.size
    listings = np.zeros((2, settings["capacity"]), np.int32) if is_new else state.listings
    sections = np.zeros((_HISTOGRAM, settings["populations"], settings["cells"]), np.int64)
    histogram = np.zeros(settings["capacity"] + settings["populations"], np.int64)
    used = 1 + sections.size + len(histogram)
    settings["grid_size"] = used + 1 + 8 * settings["capacity"] + 2 * sections.size
    grid = np.zeros(settings["grid_size"], np.int32)
    for index in np.flatnonzero(state.populations["listed"]):
        population = state.populations[index]
        first, n = population[["first", "n"]].tolist()
        places, cells = listings[:, first : first + n]
        cells[:] = _cells_of(state, population, groups_in(state)[index])
        counts = np.bincount(cells, minlength=settings["cells"])
        capacities = np.where(counts, counts + counts // 2 + _LEAST_CAPACITY - 1, 0)
        starts = used + np.cumsum(capacities) - capacities
        used += capacities.sum()
        if is_new:
            places[:] = places_in_lists(cells, counts)
        grid[starts[cells] + places] = first + np.arange(n)
        sections[:, index] = counts, starts, capacities
        population["fullest_cell"] = counts.max()
        histogram[first + index :][: counts.max() + 1] = np.bincount(counts)
    head = np.concatenate([[used], sections.ravel(), histogram])
    grid[: len(head)] = head
    return state._replace(grid=grid, listings=listings)


@inline
def _section(state: StateView, section: int, population: PopulationRecord) -> IntPointer:
    """One population's part of a section of the grid."""
    settings = state.settings
    start = 1 + section * settings.populations * settings.cells
    if section == _HISTOGRAM:
        return at(state.grid, start + population.first + population.index)
    return at(state.grid, start + population.index * settings.cells)


@inline
def _listings(state: StateView) -> tuple[IntPointer, IntPointer]:
    return state.listings, at(state.listings, state.settings.capacity)


@inline
def _axis(state: StateView, population: PopulationRecord, k: int) -> Pointer:
    """The numbers for an axis of a population's grid, from LENGTH on."""
    return at(state.numbers, population.axes + k * tables.AXIS)


@inline
def _cell_of(state: StateView, population: PopulationRecord, individual: Pointer) -> int:
    if not state.features.space or state.settings.partition:
        return partition.cell_and_envelope(state, individual)[0]
    cell = int64(0)
    for k in range(state.settings.axes):
        short_loop()
        axis = _axis(state, population, k)
        count = int64(axis[tables.CELLS])
        own = int64(individual[population.position + k] * axis[tables.PER_LENGTH])
        cell = cell * count + min(own, count - 1)
    return cell


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Append a slot to the list of its cell."""
    if not population.listed:
        return
    grid = state.grid
    places, cells = _listings(state)
    cell = cells[slot] = _cell_of(state, population, state.staged)
    counts = _section(state, _COUNT, population)
    starts = _section(state, _START, population)
    capacities = _section(state, _CAPACITY, population)
    count = int64(counts[cell])
    if count == capacities[cell]:  # the list moves to the end of the grid, and doubles
        for place in range(count):
            grid[grid[0] + place] = grid[starts[cell] + place]
        starts[cell] = grid[0]
        capacities[cell] = max(2 * count, _LEAST_CAPACITY)
        grid[0] += capacities[cell]
    grid[starts[cell] + count] = slot
    places[slot] = count
    counts[cell] = count + 1
    histogram = _section(state, _HISTOGRAM, population)
    histogram[count] -= 1
    histogram[count + 1] += 1
    population.fullest_cell = max(population.fullest_cell, count + 1)
    if grid[0] + 2 * (state.counters.n + 1) + _LEAST_CAPACITY > state.settings.grid_size:
        state.monitor.needs_room = True


@inline
def on_remove(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Take a slot out of its list, and renumber the individual that is to move into it."""
    if not population.listed:
        return
    places, cells = _listings(state)
    cell = cells[slot]
    counts = _section(state, _COUNT, population)
    starts = _section(state, _START, population)
    count = int64(counts[cell])
    members = at(state.grid, starts[cell])
    filler = members[count - 1]
    members[places[slot]] = filler
    places[filler] = places[slot]
    counts[cell] = count - 1
    histogram = _section(state, _HISTOGRAM, population)
    histogram[count] -= 1
    histogram[count - 1] += 1
    population.fullest_cell -= histogram[population.fullest_cell] == 0
    last = population.first + population.n
    # The two slots swap their listings, so that a sampler can still see where the removal was.
    places[slot], places[last] = places[last], places[slot]
    cells[slot], cells[last] = cells[last], cells[slot]
    if slot != last:
        at(state.grid, starts[cells[slot]])[places[slot]] = slot


def verify(state: State) -> None:
    """Each individual is listed in the cell of its position, or of its traits."""
    settings = state.settings[0]
    if not settings["cells"]:
        return
    grid = state.grid
    size = _HISTOGRAM * settings["populations"] * settings["cells"]
    counts, starts, capacities = grid[1 : 1 + size].reshape(_HISTOGRAM, settings["populations"], -1)
    require(counts <= capacities, "each cell's list fits its capacity")
    order = np.argsort(starts[capacities > 0])
    begins, sizes = starts[capacities > 0][order], capacities[capacities > 0][order]
    require(begins + sizes <= np.append(begins[1:], grid[0]), "no two cells' lists overlap")
    require(grid[0] <= len(grid), "the lists fit the grid")
    for index in np.flatnonzero(state.populations["listed"]):
        population = state.populations[index]
        first, n = population[["first", "n"]].tolist()
        cells = _cells_of(state, population, groups_in(state)[index])
        places, kept_cells = state.listings[:, first : first + n]
        require_equal(kept_cells, cells, "The individuals' cells")
        entries = np.array([first + np.arange(n), cells, places])
        require_listed("the cells", grid, starts[index], counts[index], entries)
        fullest = counts[index].max()
        require_equal(population["fullest_cell"], fullest, "The count of the fullest cell")
        histogram = np.bincount(counts[index], minlength=population["capacity"] + 1)
        kept = grid[1 + size + first + index :][: len(histogram)]
        require_equal(kept, histogram, "The numbers of cells with each count")


@inline
def _cell_along(
    axis: Pointer, local: Pointer, k: int, x: float, variate: int
) -> tuple[int, float, int]:
    """Draw a cell along one axis, or −1. Also returns what to add to positions in it, round the
    torus, and the entry of the table that was drawn."""
    count = int64(axis[tables.CELLS])
    strip = min(int64(x * axis[tables.PER_LENGTH] * tables.STRIPS), count * tables.STRIPS - 1)
    table = k * tables.STRIPS + (strip & (tables.STRIPS - 1))
    entry = tables.OFFSET_TABLES + table * tables.ENTRIES + variate
    cell = (strip >> tables.STRIP_BITS) + int64(local[entry])
    if 0 <= cell < count:
        return cell, 0.0, entry
    if not axis[tables.WRAPS]:
        return -1, 0.0, entry
    return cell % count, (cell // count) * axis[tables.LENGTH], entry


@inline
def neighbour(state: StateView, kernel: KernelRecord, slot: int, place: int) -> tuple[int, float]:
    """Whoever has `place` in a cell near a slot, or −1; and −log₂ of the chance to accept it."""
    local = at(state.numbers, kernel.local)
    others = population_at(state, kernel.over)
    own = at(fields_at(state, slot), population_at(state, kernel.population).position)
    bits = int64(random_bits(state.rng) >> uint64(32))
    cell, shift, entry = _cell_along(
        _axis(state, others, 0), local, 0, own[0], bits & (tables.ENTRIES - 1)
    )
    row, second_shift, second_entry = int64(0), 0.0, entry
    is_plane = state.settings.axes > 1
    if is_plane:
        bits = (bits >> 16) & (tables.ENTRIES - 1)
        axis = _axis(state, others, 1)
        row, second_shift, second_entry = _cell_along(axis, local, 1, own[1], bits)
        cell = cell * int64(axis[tables.CELLS]) + row
    if (cell | row) < 0 or place >= _section(state, _COUNT, others)[cell]:
        return -1, 0.0
    partner = int64(at(state.grid, _section(state, _START, others)[cell])[place])
    other = at(fields_at(state, partner), others.position)
    envelopes = at(local, 2 * tables.STRIPS * tables.ENTRIES)
    square = (other[0] + shift - own[0]) ** 2
    log2_envelope = envelopes[entry]
    if is_plane:
        square += (other[1] + second_shift - own[1]) ** 2
        log2_envelope += envelopes[second_entry]
    is_in_range = square <= local[tables.CUTOFF]
    return partner, local[tables.DECAY] * square + log2_envelope if is_in_range else math.inf


@inline
def trait_neighbour(state: StateView, slot: int, place: int, bits: int) -> tuple[int, float]:
    """Whoever has `place` in a cell of traits near a slot, or else that slot; and log₂ of the
    kernel's bound in that cell."""
    population = population_at(state, 0)
    cell, log2_bound = partition.cell_near(state, fields_at(state, slot), int64(bits))
    is_occupied = place < _section(state, _COUNT, population)[cell]
    member = at(state.grid, _section(state, _START, population)[cell])[place * is_occupied]
    return slot + is_occupied * (member - slot), log2_bound


@inline
def occupants(state: StateView, cells: Lanes, places: Lanes) -> Lanes:
    """In each lane, the slot that has a place in a cell of traits, or −1."""
    population = population_at(state, 0)
    is_occupied = places < gather(_section(state, _COUNT, population), cells)
    starts = gather(_section(state, _START, population), cells)
    return where(is_occupied, gather(state.grid, where(is_occupied, starts + places, 0.0)), -1.0)


@inline
def listing_of(state: StateView, population: PopulationRecord, slot: int) -> tuple[int, int, int]:
    """A slot's cell, its place in that cell's list, and the length of the list."""
    places, cells = _listings(state)
    return cells[slot], places[slot], _section(state, _COUNT, population)[cells[slot]]


@inline
def cells_in_range(
    state: StateView, kernel: KernelRecord, k: int, position: Pointer
) -> tuple[int, int]:
    """The first of the cells along an axis that a kernel can reach, and their number."""
    if k >= state.settings.axes:
        return 0, 1
    axis = _axis(state, population_at(state, kernel.over), k)
    count = int64(axis[tables.CELLS])
    radius = math.sqrt(state.numbers[kernel.local + tables.CUTOFF]) * (1 + 1e-9)
    first = int64(np.floor((position[k] - radius) * axis[tables.PER_LENGTH]))
    last = int64(np.floor((position[k] + radius) * axis[tables.PER_LENGTH]))
    if not axis[tables.WRAPS]:
        first = max(first, int64(0))
        last = min(last, count - 1)
    return first, min(last - first + 1, count)


@inline
def members_at(
    state: StateView, population: PopulationRecord, column: int, row: int
) -> tuple[IntPointer, int]:
    """The slots in a cell, and their number. A cell beyond an edge is taken round the torus."""
    cell = column % int64(_axis(state, population, 0)[tables.CELLS])
    if state.settings.axes > 1:
        rows = int64(_axis(state, population, 1)[tables.CELLS])
        cell = cell * rows + row % rows
    start = _section(state, _START, population)[cell]
    return at(state.grid, start), _section(state, _COUNT, population)[cell]
