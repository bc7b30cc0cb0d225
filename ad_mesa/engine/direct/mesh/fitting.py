"""Make the coarsest mesh that gives a population's rates to within rounding, if one pays.

The kernel and the other functions are known to be made of smooth operations alone. Whether they are
smooth on the scale of the mesh is measured, halfway between its nodes, where the error is largest.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ad_mesa.ecology import step_sds
from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.direct.mesh.layout import row_in
from ad_mesa.engine.direct.mesh.rates import populate, tabulate
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.support.types import Floats

NO_MESH = np.zeros(1)
FEWEST = 400  # individuals. Among fewer, the rate cache is as quick.
_INDIVIDUALS_PER_NODE = 3
_MOST_NODES = 4096
_ERROR = lay.TIE  # in a rate, as a share of itself or of the mean
_COMPETITORS = 32  # whose terms are tried
_MARGIN_SHARE = 0.1  # of the population's range
_MARGIN_MUTATIONS = 4.0
_AT_A_TIME = 2**14  # so that Ctrl-C is heard
# Fitting costs as much as the rate cache takes to visit so many individuals.
_FIXED_COST = 2e6
_COST_EACH = 500


def _blank(origin: float, spacing: float, cells: int, pages: int) -> Floats:
    mesh = lay.aligned(layout.size_of(cells, pages))
    mesh[: len(layout.CONSTANTS)] = layout.CONSTANTS
    mesh[[layout.ORIGIN, layout.SPACING, layout.CELLS]] = origin, spacing, cells
    row_in(mesh, layout.TRAIT)[:] = origin + spacing * (np.arange(cells + WIDTH) - layout.BEFORE)
    return mesh


def _functions(state: State, mesh: Floats, competitors: Floats) -> Floats:
    """Rows of values at the nodes: the birth rate, the rest of the death rate, and some terms."""
    terms = np.zeros((len(competitors), int(mesh[layout.CELLS]) + WIDTH))
    tabulate(state, mesh, competitors, terms)
    return np.vstack([row_in(mesh, layout.BIRTH), row_in(mesh, layout.DEATH), terms])


def terms_at_nodes(state: State, mesh: Floats, competitors: Floats) -> Floats:
    """A row of α/K for each of these traits. It works on copies, so it changes nothing."""
    origin, spacing, cells = mesh[[layout.ORIGIN, layout.SPACING, layout.CELLS]]
    scratch = state._replace(individuals=state.individuals.copy())
    return _functions(scratch, _blank(origin, spacing, int(cells), 0), competitors)[2:]


def _error_of(state: State, mesh: Floats, competitors: Floats, reach: float) -> float:
    """The largest in any rate within reach of the population. Infinite if a value is unusable."""
    origin, spacing, cells = mesh[[layout.ORIGIN, layout.SPACING, layout.CELLS]]
    nodes = _functions(state, mesh, competitors)
    halfway = _functions(state, _blank(origin + spacing / 2, spacing, int(cells), 0), competitors)
    if mesh[layout.SPENT] or not (np.isfinite(nodes).all() and np.isfinite(halfway).all()):
        return math.inf
    population_indices = ((competitors - origin) // spacing).astype(int)
    first = max(population_indices[0] - math.ceil(reach / spacing), 0)
    stop = min(population_indices[-1] + math.ceil(reach / spacing) + 1, int(cells))
    exact = halfway[:, layout.BEFORE :]
    windows = sliding_window_view(nodes, WIDTH, axis=1)[:, first:stop]
    errors = abs(windows @ layout.BASIS[:, 0] - exact[:, first:stop])
    n = state.tally[0]["n"]
    deaths = abs(exact[1] + n * exact[2:].mean(axis=0))
    death_errors = errors[1] + n * errors[2:].mean(axis=0)
    pairs = [(death_errors, deaths), (errors[0], abs(exact[0]) + 1e-300)]
    return max(
        np.max(error / np.maximum(rate[first:stop], rate[population_indices].mean()))
        for error, rate in pairs
    )


def _spacing_below(length: float) -> float:
    """The largest with three significant bits, so that every node is exactly where it should be."""
    fraction, power = math.frexp(length)
    return math.ldexp(math.floor(8 * fraction) / 8, power)


def _coarsest(packed: Packed, state: State, hint: float) -> Floats | None:
    traits = np.sort(groups_in(state)[0][:, lay.TRAITS])
    n = len(traits)
    competitors = traits[np.linspace(0, n - 1, _COMPETITORS).astype(int)]
    step = step_sds(packed.resolved.members[0].ecology.mutation, competitors[:, None])[0]
    span = (traits[-1] - traits[0]) * (1 + 2 * _MARGIN_SHARE) + 2 * _MARGIN_MUTATIONS * step
    middle = (traits[0] + traits[-1]) / 2
    spacing = _spacing_below(1.3 * hint or 2 * span or 1.0)
    while spacing > 2.0**-40 * abs(middle) + 1e-100:
        cells = lay.padded(math.ceil(span / spacing) + 2)
        if cells + WIDTH > min(n // _INDIVIDUALS_PER_NODE, _MOST_NODES):
            return None
        origin = spacing * (round(middle / spacing) - cells // 2)
        mesh = _blank(origin, spacing, cells, 0)
        with np.errstate(all="ignore"):
            error = _error_of(state, mesh, competitors, 2 * step)
        if error <= _ERROR:
            return mesh
        shrinking = (_ERROR / error) ** (1 / WIDTH) if error < math.inf else 0.0
        spacing = _spacing_below(spacing * min(max(shrinking, 0.25), 0.99))
    return None


def fitted(packed: Packed, state: State, entries: Floats, hint: float) -> Floats:
    """A mesh that holds the population, or NO_MESH.

    Args:
        entries: The row of the rate cache that is to have each slot's entry.
        hint: A spacing that has served before, or 0.
    """
    n = int(state.tally[0]["n"])
    empty = _coarsest(packed, state, hint) if n >= FEWEST else None
    if empty is None:
        return NO_MESH
    cells = int(empty[layout.CELLS])
    mesh = lay.aligned(layout.size_of(cells, n // 7 + 2 * cells + 2 * layout.SPARE_PAGES))
    mesh[: len(empty)] = empty
    mesh[layout.FEWEST] = max(FEWEST, _INDIVIDUALS_PER_NODE * (cells + WIDTH)) / 2
    mesh[layout.BEGUN] = state.tally[0]["events"]
    for first in range(0, n, _AT_A_TIME):
        populate(state, mesh, entries, first, min(first + _AT_A_TIME, n))
    return NO_MESH if mesh[layout.SPENT] else mesh


def with_room(mesh: Floats) -> Floats:
    """A copy with forks to spare."""
    if len(mesh) == 1:
        return NO_MESH
    pages = int(mesh[layout.USED] * 1.25) + 2 * layout.SPARE_PAGES
    maximum = lay.aligned(max(layout.size_of(int(mesh[layout.CELLS]), pages), len(mesh)))
    maximum[: len(mesh)] = mesh
    return maximum


def has_served(mesh: Floats, state: State) -> bool:
    """Whether it has saved more than it cost, so that another is worth making."""
    tally = state.tally[0]
    saved = (tally["events"] - mesh[layout.BEGUN]) * tally["n"]
    return tally["credit"] >= 0 and saved >= _FIXED_COST + _COST_EACH * tally["n"]
