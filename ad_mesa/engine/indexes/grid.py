"""Draw a partner from nearby, at a cost that does not grow with the habitat.

Individuals are listed by cell, of a space or of a `partition` of their traits. A proposal names a
cell near the focal individual's, and a place in it below the fullest cell's count; an empty place
is refused. The cell is drawn, axis by axis, from a table in which each offset has as many entries
as its nearest point needs.

The grid is one array. Its first number says how much of it is in use. Then come each cell's count,
the start of its list and that list's room; how many cells have each count; and the lists.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.engine.events.movement import axis_at
from ad_mesa.engine.indexes import partition
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.lanes import gather, where
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import word
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.views import View, fields_at, population_at
from ad_mesa.support.types import Floats

_COUNT, _START, _ROOM, _CROWDS = range(4)
_LEAST_ROOM = 4


def cells_of(state: State, individuals: Floats, column: int) -> np.ndarray:
    """For Python: the cell of each row of fields, whose position begins at `column`."""
    rules = state.rules[0]
    if rules["partition"]:
        return partition.cells_and_reaches(partition.partition_in(state), individuals)[0]
    positions = individuals[:, column : column + rules["axes"]]
    cells = np.zeros(len(positions), np.int64)
    for k, x in enumerate(positions.T):
        axis = state.numbers[rules["space"] + k * lay.AXIS :]
        count = int(axis[lay.CELLS])
        cells = cells * count + np.minimum((x * axis[lay.PER_LENGTH]).astype(np.int64), count - 1)
    return cells


def sections_of(state: State, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For Python: the counts, starts and rooms by population and cell; and the crowds."""
    rules = state.rules[0]
    size = _CROWDS * rules["populations"] * rules["cells"]
    return grid[1 : 1 + size].reshape(_CROWDS, rules["populations"], -1), grid[1 + size :]


def new_grid(state: State, listings: np.ndarray, is_new: bool) -> np.ndarray:
    """List the populations that are partners.

    Args:
        listings: Two rows, which are given each slot's place, if it `is_new`, and its cell.
    """
    rules = state.rules[0]
    if not rules["cells"]:
        return np.zeros(1, np.int32)
    individuals = state.fields.reshape(-1, rules["width"])
    sections = np.zeros((_CROWDS, rules["populations"], rules["cells"]), np.int64)
    crowds = np.zeros(rules["capacity"] + rules["populations"], np.int64)
    used = 1 + sections.size + len(crowds)
    grid = np.zeros(used + 1 + 8 * rules["capacity"] + 2 * sections.size, np.int32)
    for home in np.flatnonzero(state.populations["listed"]):
        population = state.populations[home]
        first, n, column = population[["first", "n", "position"]].tolist()
        cells = cells_of(state, individuals[first : first + n], column)
        counts = np.bincount(cells, minlength=rules["cells"])
        rooms = np.where(counts, counts + counts // 2 + _LEAST_ROOM - 1, 0)
        starts = used + np.cumsum(rooms) - rooms
        used += rooms.sum()
        place = listings[0, first : first + n]
        listings[1, first : first + n] = cells
        if is_new:
            order = np.argsort(cells, kind="stable")
            place[order] = np.arange(n) - np.repeat(np.cumsum(counts) - counts, counts)
        grid[starts[cells] + place] = first + np.arange(n)
        sections[:, home] = counts, starts, rooms
        population["most"] = counts.max()
        crowds[first + home : first + home + counts.max() + 1] = np.bincount(counts)
    grid[: 1 + sections.size + len(crowds)] = np.concatenate([[used], sections.ravel(), crowds])
    return grid


@inline
def _section(state: View, grid: Any, section: int, home: int) -> Any:
    rules = state.rules
    start = 1 + section * rules.populations * rules.cells
    if section == _CROWDS:
        return at(grid, start + population_at(state, home).first + home)
    return at(grid, start + home * rules.cells)


@inline
def _cell_of(state: View, population: Any, slot: int) -> int:
    if state.rules.partition:
        return partition.cell_and_reach(state, fields_at(state, slot))[0]
    position = at(fields_at(state, slot), population.position)
    cell: Any = 0
    for k in range(state.rules.axes):
        short_loop()
        axis = axis_at(state, k)
        count = np.int64(axis[lay.CELLS])
        cell = cell * count + min(np.int64(position[k] * axis[lay.PER_LENGTH]), count - 1)
    return cell


@inline
def insert(state: View, grid: Any, listings: Any, home: int, slot: int) -> bool:
    """List a slot. Returns whether the grid might lack room for another."""
    population = population_at(state, home)
    places, cells = listings
    cell = cells[slot] = _cell_of(state, population, slot)
    counts = _section(state, grid, _COUNT, home)
    starts = _section(state, grid, _START, home)
    rooms = _section(state, grid, _ROOM, home)
    head = at(grid, 0)
    count = np.int64(counts[cell])
    if count == rooms[cell]:  # the list moves to the end of the grid, and doubles
        for place in range(count):
            head[head[0] + place] = head[starts[cell] + place]
        starts[cell] = head[0]
        rooms[cell] = max(2 * count, _LEAST_ROOM)
        head[0] += rooms[cell]
    head[starts[cell] + count] = slot
    places[slot] = count
    counts[cell] = count + 1
    crowds = _section(state, grid, _CROWDS, home)
    crowds[count] -= 1
    crowds[count + 1] += 1
    population.most = max(population.most, count + 1)
    return head[0] + 2 * state.tally.n + _LEAST_ROOM > len(grid)


@inline
def remove(state: View, grid: Any, listings: Any, home: int, slot: int, last: int) -> None:
    """Strike a slot, and give its number to the individual that was in slot `last`."""
    population = population_at(state, home)
    places, cells = listings
    cell = cells[slot]
    counts = _section(state, grid, _COUNT, home)
    starts = _section(state, grid, _START, home)
    count = np.int64(counts[cell])
    members = at(grid, starts[cell])
    filler = members[count - 1]
    members[places[slot]] = filler
    places[filler] = places[slot]
    counts[cell] = count - 1
    crowds = _section(state, grid, _CROWDS, home)
    crowds[count] -= 1
    crowds[count - 1] += 1
    population.most -= crowds[population.most] == 0
    if slot != last:
        places[slot] = places[last]
        cell = cells[slot] = cells[last]
        at(grid, starts[cell])[places[slot]] = slot


@inline
def _along(state: View, local: Any, k: int, x: float, variate: int) -> tuple[Any, float, Any]:
    """A cell along one axis, or −1; what to add to positions in it; and the table's entry."""
    axis = axis_at(state, k)
    count = np.int64(axis[lay.CELLS])
    fine = min(np.int64(x * axis[lay.PER_LENGTH] * lay.STRIPS), count * lay.STRIPS - 1)
    entry = lay.TABLES + (k * lay.STRIPS + (fine & (lay.STRIPS - 1))) * lay.ENTRIES + variate
    cell = (fine >> lay.STRIP_BITS) + np.int64(local[entry])
    if 0 <= cell < count:
        return cell, 0.0, entry
    if not axis[lay.WRAPS]:
        return -1, 0.0, entry
    return cell % count, (cell // count) * axis[lay.LENGTH], entry


@inline
def neighbour(state: View, grid: Any, part: Any, slot: int, place: int) -> tuple[Any, float]:
    """Whoever has `place` in a cell near a slot, or −1; and −log₂ of the chance to accept it."""
    local = at(state.numbers, part.local)
    own = at(fields_at(state, slot), population_at(state, part.home).position)
    variate = np.int64(word(state.rng) >> np.uint64(32))
    cell, shift, entry = _along(state, local, 0, own[0], variate & (lay.ENTRIES - 1))
    row, second_shift, second_entry = np.int64(0), 0.0, entry
    is_plane = state.rules.axes > 1
    if is_plane:
        variate = (variate >> 16) & (lay.ENTRIES - 1)
        row, second_shift, second_entry = _along(state, local, 1, own[1], variate)
        cell = cell * np.int64(axis_at(state, 1)[lay.CELLS]) + row
    if (cell | row) < 0 or place >= _section(state, grid, _COUNT, part.over)[cell]:
        return -1, 0.0
    partner = np.int64(at(grid, _section(state, grid, _START, part.over)[cell])[place])
    other = at(fields_at(state, partner), population_at(state, part.over).position)
    envelopes = at(local, 2 * lay.STRIPS * lay.ENTRIES)
    square = (other[0] + shift - own[0]) ** 2
    doublings = envelopes[entry]
    if is_plane:
        square += (other[1] + second_shift - own[1]) ** 2
        doublings += envelopes[second_entry]
    return partner, local[lay.FADING] * square + doublings if square <= local[lay.CUT] else math.inf


@inline
def alike(state: View, grid: Any, slot: int, place: int, variate: Any) -> tuple[Any, float]:
    """Whoever has `place` in a cell of traits near a slot's, or that slot; and log₂ of a bound."""
    cell, doublings = partition.cell_near(state, fields_at(state, slot), np.int64(variate))
    is_there = place < _section(state, grid, _COUNT, 0)[cell]
    member = at(grid, _section(state, grid, _START, 0)[cell])[place * is_there]
    return slot + is_there * (member - slot), doublings


@inline
def occupants(state: View, grid: Any, cells: Any, places: Any) -> Any:
    """Lanes of slots, or −1, for lanes of cells of traits and of places in them."""
    is_there = places < gather(_section(state, grid, _COUNT, 0), cells)
    starts = gather(_section(state, grid, _START, 0), cells)
    return where(is_there, gather(at(grid, 0), where(is_there, starts + places, 0.0)), -1.0)


@inline
def listing_of(state: View, grid: Any, listings: Any, slot: int) -> tuple[Any, Any, Any]:
    """The cell of a lone population's slot, its place there, and how many are there."""
    places, cells = listings
    return cells[slot], places[slot], _section(state, grid, _COUNT, 0)[cells[slot]]


@inline
def within_reach(state: View, part: Any, k: int, position: Any) -> tuple[Any, Any]:
    """The first of the cells along an axis that a kernel can reach, and their number."""
    if k >= state.rules.axes:
        return 0, 1
    axis = axis_at(state, k)
    count = np.int64(axis[lay.CELLS])
    reach = math.sqrt(state.numbers[part.local + lay.CUT]) * (1 + 1e-9)
    first = np.int64(np.floor((position[k] - reach) * axis[lay.PER_LENGTH]))
    last = np.int64(np.floor((position[k] + reach) * axis[lay.PER_LENGTH]))
    if not axis[lay.WRAPS]:
        first = max(first, np.int64(0))
        last = min(last, count - 1)
    return first, min(last - first + 1, count)


@inline
def members_at(state: View, grid: Any, home: int, column: int, row: int) -> tuple[Any, Any]:
    """The slots in a cell, and their number. Beyond an edge, the cell is that round the torus."""
    cell = column % np.int64(axis_at(state, 0)[lay.CELLS])
    if state.rules.axes > 1:
        rows = np.int64(axis_at(state, 1)[lay.CELLS])
        cell = cell * rows + row % rows
    start = _section(state, grid, _START, home)[cell]
    return at(grid, start), _section(state, grid, _COUNT, home)[cell]
