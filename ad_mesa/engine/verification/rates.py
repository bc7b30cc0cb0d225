"""Checks on what the direct loop keeps: the rate cache, or the mesh that stands in for it."""

import numpy as np
from numpy.polynomial import polynomial

from ad_mesa.engine import direct
from ad_mesa.engine.direct.mesh import layout, terms_at_nodes
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.state.storage import carried_by, groups_in, new_state
from ad_mesa.support.types import Floats

_ERROR = 1e-9  # relative. The cache and the mesh keep their own rounding far below it.
_AT_A_TIME = 1024  # individuals, whose terms at all the nodes are held at once


def verify_cache(packed: Packed, state: State, cache: Floats) -> None:
    """Each cached kernel sum is what a fresh sum gives, and so are the totals that follow."""
    if state.tally[0]["stale"]:
        return
    fresh = new_state(packed, groups_in(state), False, carried_by(state))
    room = direct.new_cache(fresh)
    for index in np.unique(state.kernels["group"]).tolist():
        kernel = state.kernels[index]
        population = state.populations[kernel["home"]]
        first, n = population[["first", "n"]].tolist()
        sums = np.zeros(n)
        with packed.guard():
            direct.densities_of(fresh, room, index, np.arange(n), sums)
        rows = cache[kernel["row"] :][: direct.PER_KERNEL, first : first + n]
        subject = f"The cached sums of {packed.kernel_titles[index]}"
        require_equal(rows[direct.DENSITY], sums, subject, _ERROR * abs(sums))
        if kernel["column"]:  # a rate reads the sum itself, and not its load
            continue
        loads = sums * groups_in(state)[kernel["home"]][:, lay.INVERSE_CAPACITY]
        require_equal(rows[direct.LOAD], loads, f"{subject} over capacity", _ERROR * abs(loads))
        if index == population["competition"] and n:
            error = _ERROR * abs(loads).sum()
            require_equal(population["load_total"], loads.sum(), "The total load", error)
            require_equal(population["load_top"], max(loads.max(), 0), "The top load", error)


def verify_mesh(state: State, mesh: Floats, entries: Floats) -> None:
    """The nodes hold everyone's competition, and each cell's tree holds its individuals.

    Args:
        entries: For each slot, its entry in a leaf.
    """
    if mesh[layout.SPENT]:
        return
    traits = groups_in(state)[0][:, lay.TRAITS].copy()
    positions = (traits - mesh[layout.ORIGIN]) / mesh[layout.SPACING]
    require((positions >= 0) & (positions < mesh[layout.CELLS]), "everyone lies on the mesh")
    cells = positions.astype(np.int64)
    offsets = positions - cells - 0.5
    pieces = np.array_split(traits, 1 + len(traits) // _AT_A_TIME)
    loads = np.sum([terms_at_nodes(state, mesh, each).sum(axis=0) for each in pieces], axis=0)
    kept = layout.row_in(mesh, layout.LOAD) + layout.row_in(mesh, layout.LOAD_ERROR)
    require_equal(kept, loads, "The loads at the nodes", _ERROR * (abs(loads) + abs(loads).mean()))
    shares = np.zeros(len(loads))
    weights = polynomial.polyval(offsets, layout.BASIS.T)
    np.add.at(shares, cells + np.arange(WIDTH)[:, None], weights)
    require_equal(
        layout.row_in(mesh, layout.SHARE), shares, "The nodes' shares", _ERROR * len(traits)
    )
    pages = mesh[layout.size_of(int(mesh[layout.CELLS]), 0) :]
    for cell in range(int(mesh[layout.CELLS])):
        root = int(layout.row_in(mesh, layout.ROOT)[cell])
        slots = _slots_below(pages, root, 0, entries, offsets) if root else []
        require_equal(sorted(slots), np.flatnonzero(cells == cell), "The members of a mesh's cell")
        if slots:
            ends = [layout.row_in(mesh, row)[cell] for row in (layout.LOWEST, layout.HIGHEST)]
            require_equal(ends, [offsets[slots].min(), offsets[slots].max()], "A cell's ends")


def _slots_below(
    pages: Floats, number: int, above: int, entries: Floats, offsets: Floats
) -> list[int]:
    """Those in a subtree, each of whose entries must have the right count and the right ends."""
    page = pages[number * layout.PAGE :][: layout.PAGE]
    require_equal(page[layout.ABOVE], above, "A fork's parent")
    slots = []
    for lane in range(int(page[layout.SIZE])):
        entry = number * WIDTH + lane
        child = int(page[layout.CHILD + lane])
        if page[layout.IS_LEAF]:
            require(child < len(offsets) and entries[child] == entry, "each slot knows its entry")
        own = (
            [child] if page[layout.IS_LEAF] else _slots_below(pages, child, entry, entries, offsets)
        )
        kept = page[[layout.LOW + lane, layout.HIGH + lane, layout.COUNT + lane]].tolist()
        rebuilt = [offsets[own].min(), offsets[own].max(), len(own)]
        if kept != rebuilt:
            require_equal(kept, rebuilt, "An entry's ends and count")
        slots += own
    return slots
