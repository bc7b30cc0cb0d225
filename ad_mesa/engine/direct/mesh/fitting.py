"""Make the coarsest mesh that gives a population's rates to within rounding, if one pays.

The kernel and the other functions are known to be made of smooth operations alone. Whether they are
smooth on the scale of the mesh is measured, halfway between its nodes, where the error is largest.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ad_mesa.ecology import step_sds
from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.rates import at_nodes, populate
from ad_mesa.engine.direct.mesh.sampler import Mesh
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.support.types import Floats

FEWEST = 400  # individuals. Among fewer, the rate cache is as quick.
_INDIVIDUALS_PER_NODE = 3
_MOST_NODES = 4096
_ERROR = tables.TIE  # in a rate, as a share of itself or of the mean
_COMPETITORS = 32  # whose terms are tried
_MARGIN_SHARE = 0.1  # of the population's range
_MARGIN_MUTATIONS = 4.0
_AT_A_TIME = 2**14  # so that Ctrl-C is heard
# Fitting costs as much as the rate cache takes to visit so many individuals.
_FIXED_COST = 2e6
_COST_EACH = 500


def _error_of(state: State, mesh: Floats, competitors: Floats, reach: float) -> float:
    """The largest relative error in any rate near the population; ∞ if a value is unusable."""
    origin, spacing, cells = mesh[[layout.ORIGIN, layout.SPACING, layout.CELLS]]
    nodes = at_nodes(state, mesh, competitors)
    halfway = at_nodes(state, layout.blank(origin + spacing / 2, spacing, int(cells)), competitors)
    if mesh[layout.SPENT] or not (np.isfinite(nodes).all() and np.isfinite(halfway).all()):
        return math.inf
    occupied = ((competitors - origin) // spacing).astype(int)
    first = max(occupied[0] - math.ceil(reach / spacing), 0)
    stop = min(occupied[-1] + math.ceil(reach / spacing) + 1, int(cells))
    exact = halfway[:, layout.BEFORE :]
    windows = sliding_window_view(nodes, WIDTH, axis=1)[:, first:stop]
    errors = abs(windows @ layout.BASIS[:, 0] - exact[:, first:stop])
    n = state.counters[0]["n"]
    deaths = abs(exact[1] + n * exact[2:].mean(axis=0))
    death_errors = errors[1] + n * errors[2:].mean(axis=0)
    pairs = [(death_errors, deaths), (errors[0], abs(exact[0]) + 1e-300)]
    return max(
        np.max(error / np.maximum(rate[first:stop], rate[occupied].mean())) for error, rate in pairs
    )


def _spacing_below(length: float) -> float:
    """Round down to three significant bits, so that no node's position is rounded."""
    fraction, power = math.frexp(length)
    return math.ldexp(math.floor(8 * fraction) / 8, power)


def _coarsest(packed: Packed, state: State, hint: float) -> Floats | None:
    traits = np.sort(groups_in(state)[0][:, schema.TRAITS])
    n = len(traits)
    competitors = traits[np.linspace(0, n - 1, _COMPETITORS).astype(int)]
    step = step_sds(packed.resolved.members[0].ecology.mutation, competitors[:, None])[0]
    span = (traits[-1] - traits[0]) * (1 + 2 * _MARGIN_SHARE) + 2 * _MARGIN_MUTATIONS * step
    middle = (traits[0] + traits[-1]) / 2
    spacing = _spacing_below(1.3 * hint or 2 * span or 1.0)
    while spacing > 2.0**-40 * abs(middle) + 1e-100:
        cells = arrays.padded(math.ceil(span / spacing) + 2)
        if cells + WIDTH > min(n // _INDIVIDUALS_PER_NODE, _MOST_NODES):
            return None
        origin = spacing * (round(middle / spacing) - cells // 2)
        mesh = layout.blank(origin, spacing, cells)
        with np.errstate(all="ignore"):
            error = _error_of(state, mesh, competitors, 2 * step)
        if error <= _ERROR:
            return mesh
        shrinking = (_ERROR / error) ** (1 / WIDTH) if error < math.inf else 0.0
        spacing = _spacing_below(spacing * min(max(shrinking, 0.25), 0.99))
    return None


def fitted(packed: Packed, state: State, hint: float) -> Mesh | None:
    """A mesh that holds the population, if one pays. `hint` is a spacing that has served, or 0."""
    n = int(state.counters[0]["n"])
    empty = _coarsest(packed, state, hint) if n >= FEWEST else None
    if empty is None:
        return None
    cells = int(empty[layout.CELLS])
    mesh = arrays.aligned(layout.size_of(cells, n // 7 + 2 * cells + 2 * layout.SPARE_PAGES))
    mesh[: len(empty)] = empty
    mesh[layout.FEWEST] = max(FEWEST, _INDIVIDUALS_PER_NODE * (cells + WIDTH)) / 2
    mesh[layout.BEGUN] = state.counters[0]["events"]
    sampler = Mesh.of(mesh, state)
    for first in range(0, n, _AT_A_TIME):
        populate(state, mesh, sampler.per_slot[0], first, min(first + _AT_A_TIME, n))
    return None if mesh[layout.SPENT] else sampler


def with_room(mesh: Floats) -> Floats:
    """A copy of a mesh's array, with pages to spare."""
    pages = int(mesh[layout.USED] * 1.25) + 2 * layout.SPARE_PAGES
    larger = arrays.aligned(max(layout.size_of(int(mesh[layout.CELLS]), pages), len(mesh)))
    larger[: len(mesh)] = mesh
    return larger


def has_served(mesh: Floats, state: State) -> bool:
    """Whether a mesh has saved more than it cost, so that another is worth making."""
    counters = state.counters[0]
    saved = (counters["events"] - mesh[layout.BEGUN]) * counters["n"]
    return counters["credit"] >= 0 and saved >= _FIXED_COST + _COST_EACH * counters["n"]
