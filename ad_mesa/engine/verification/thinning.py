"""Checks on what thinning keeps: the bins by weight, the grid of cells, and the ends of bounds."""

import numpy as np

from ad_mesa.engine.indexes import grid
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.layout import State
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.thinning import Bins, Proposals, bin_indices
from ad_mesa.support.types import Integers


def _is_within_batch(state: State) -> bool:
    """Whether proposals are left that rest on the last plan."""
    tally = state.tally[0]
    return bool(tally["tried"] < tally["proposed"])


def _verify_lists(
    subject: str,
    pool: Integers,
    starts: Integers,
    counts: Integers,
    lists: Integers,
    places: Integers,
    first: int,
) -> None:
    """Each slot from `first` on is in its place of its list, and nobody else is listed."""
    require_equal(counts, np.bincount(lists, minlength=len(counts)), f"The counts of {subject}")
    require((places >= 0) & (places < counts[lists]), f"each place lies within one of {subject}")
    slots = first + np.arange(len(lists))
    require_equal(pool[starts[lists] + places], slots, f"The members of {subject}")


def verify_bins(state: State, bins: Bins, proposals: Proposals) -> None:
    """Each individual is in the bin of its weight, in every channel whose weights vary."""
    groups = groups_in(state)
    planned = proposals.planned.reshape(len(bins.count), -1)
    for number in np.flatnonzero(state.channels["varies"]):
        channel = state.channels[number]
        first, n = state.populations[["first", "n"]][channel["home"]]
        indices = bin_indices(groups[channel["home"]][:, channel["field"]], bins.coarse)
        starts, counts = bins.start[number], bins.count[number]
        places = bins.place[channel["row"], first : first + n]
        _verify_lists("the bins", bins.members, starts, counts, indices, places, first)
        used = np.flatnonzero(counts)
        require(starts[used] + counts[used] < starts[used + 1], "each bin has room for one more")
        occupied = bins.occupied[number]
        require_equal(occupied[1 : 1 + occupied[0]], used, "The bins in use")
        if _is_within_batch(state):
            require(counts <= planned[number], "the batch has a place for everyone in a bin")
    for channel in state.channels[
        (state.channels["varies"] == 0) & (state.channels["absent"] == 0)
    ]:
        weights = groups[channel["home"]][:, channel["field"]]
        require(weights == weights[:1], "the weights are equal in a channel that has no bins")


def verify_grid(state: State, bins: Bins) -> None:
    """Each individual is listed in the cell of its position, or of its traits."""
    if not state.rules[0]["cells"]:
        return
    (counts, starts, rooms), crowds = grid.sections_of(state, bins.grid)
    require(counts <= rooms, "each cell's list fits its room")
    order = np.argsort(starts[rooms > 0])
    begins, sizes = starts[rooms > 0][order], rooms[rooms > 0][order]
    require(begins + sizes <= np.append(begins[1:], bins.grid[0]), "no two cells' lists overlap")
    require(bins.grid[0] <= len(bins.grid), "the lists fit the grid")
    for home in np.flatnonzero(state.populations["listed"]):
        population = state.populations[home]
        first, n, column = population[["first", "n", "position"]].tolist()
        cells = grid.cells_of(state, groups_in(state)[home], column)
        places, kept_cells = bins.place[-2:, first : first + n]
        require_equal(kept_cells, cells, "The individuals' cells")
        _verify_lists("the cells", bins.grid, starts[home], counts[home], cells, places, first)
        require_equal(population["most"], counts[home].max(), "The count of the fullest cell")
        histogram = np.bincount(counts[home], minlength=population["capacity"] + 1)
        kept = crowds[first + home :][: len(histogram)]
        require_equal(kept, histogram, "The numbers of cells with each count")
        if _is_within_batch(state):
            require(population["most"] <= population["crowd"], "the batch covers the fullest cell")


def verify_bounds(state: State) -> None:
    """The individuals and the sums lie within the ends for which the batch's bounds were made."""
    if not _is_within_batch(state):
        return
    populations = state.populations
    require(populations["n"] <= populations["places"], "the batch has a place for everyone")
    sums = slice(1 + state.rules[0]["resources"], state.rules[0]["values"])
    low, value, high = state.world[[lay.LOW, lay.VALUE, lay.HIGH], sums]
    require((low <= value) & (value <= high), "each sum lies within its ends")
    for home, individuals in enumerate(groups_in(state)):
        population = populations[home]
        hulled = state.numbers[population["hulled"] :][: population["hulled_count"]].astype(int)
        # The planner takes the earliest birth from the order of age, and not from the hull.
        hulled = [k for k in hulled if not (population["age"] and k == population["born"])]
        for ends, fields, name in (
            (state.box[home], range(lay.TRAITS, lay.TRAITS + population["d"]), "box"),
            (state.hull[home], hulled, "hull"),
        ):
            values = individuals[:, fields]
            is_outside = (values < ends[0, fields]) | (values > ends[1, fields])
            require(~is_outside, f"everyone lies within the {name}")
