"""How a mesh lies in its one array, and the polynomials that it interpolates with.

A *cell* is the stretch between two nodes. Within it an *offset* runs from −½ to ½, and a value
comes from the polynomial through the `WIDTH` nodes round it. Those of cell c begin at node c.
"""

import math

import numpy as np
from numba import int64
from numpy.polynomial import polynomial

from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.simd.pointers import Pointer, at
from ad_mesa.engine.state import arrays
from ad_mesa.support.types import Floats

BEFORE = WIDTH // 2 - 1  # nodes that come before a cell's own two

# The head of the array.
(
    ORIGIN,  # the trait at which cell 0 begins
    SPACING,
    CELLS,
    FEWEST,  # the fewest individuals for which it is worth its cost
    BEGUN,  # the number of events when it was made
    SPENT,  # whether it must be made anew, or given up, before the next event
    DEATH_TOTAL,
    BIRTH_TOTAL,
    TOP_BIRTH,  # no individual has had a higher birth rate
    USED,  # pages of the trees, so far
    FREE,  # the first of those that are free again, or 0
) = range(11)

# Square tables: for each power of the offset, its coefficient in each node's polynomial; and the
# same by node. Then the polynomial in use; what each of its terms can add to its curvature; and
# what each third difference can add to a value.
BY_POWER = WIDTH
BY_NODE = BY_POWER + WIDTH**2
COEFFICIENTS = BY_NODE + WIDTH**2
CURVATURES = COEFFICIENTS + WIDTH
DIFFERENCE_WEIGHTS = CURVATURES + WIDTH
_ROWS_START = DIFFERENCE_WEIGHTS + WIDTH

# Rows, with a number for each node.
(
    TRAIT,
    INVERSE_CAPACITY,
    BIRTH,
    DEATH,  # any mortality that varies, less an individual's load on itself
    LOAD,  # Σα/K over everyone
    LOAD_ERROR,  # what rounding has left out of that
    SHARE,  # the node's weight in the sum of any function over all the individuals
    TERM,  # the staged individual's α/K
    RANKED,  # the death rate, or the rate of decline, by which the victim is chosen
    THIRD_DIFFERENCE,  # the size of a third difference
    # And with one for each cell:
    LOWEST,  # offset among its individuals
    HIGHEST,
    ROOT,  # of its tree, or 0
    CEILING,  # on the value that is sought
    ROWS,
) = range(15)

# A page of a B-tree has up to `WIDTH` entries. Each has a range of offsets, a count of individuals,
# and a child page, or in a leaf a slot. An entry is known as page·WIDTH + lane.
LOW, HIGH, COUNT, CHILD, SIZE = range(0, 5 * WIDTH, WIDTH)
PARENT = SIZE + 1  # the entry that holds this page, or 0 for a root
IS_LEAF = SIZE + 2
PAGE = SIZE + 8
SPARE_PAGES = 32  # more than one birth can take


def _basis() -> Floats:
    nodes = np.arange(WIDTH) - BEFORE - 0.5
    rows = []
    for node in nodes:
        others = nodes[nodes != node]
        rows.append(polynomial.polyfromroots(others) / math.prod(node - others))
    return np.array(rows)


BASIS = _basis()  # by node and power


def _difference_weights() -> Floats:
    """The most that each third difference adds to a value, beyond Bessel's parabola."""
    offsets = np.linspace(-0.5, 0.5, 201)
    rest = polynomial.polyval(offsets, BASIS.T)
    curvature = (offsets**2 - 0.25) / 4
    inner = [0.5 - offsets - curvature, 0.5 + offsets - curvature]
    rest[BEFORE - 1 : BEFORE + 3] -= [curvature, *inner, curvature]
    differences = np.diff(np.eye(WIDTH), 3, axis=0)
    return 1.01 * abs(np.linalg.lstsq(differences.T, rest, rcond=None)[0]).max(axis=1)


def _constants() -> Floats:
    head = np.zeros(_ROWS_START)
    head[BY_POWER:COEFFICIENTS] = np.append(BASIS.T, BASIS)
    powers = np.arange(3, WIDTH)
    head[CURVATURES + powers] = powers * (powers - 1) * 0.5 ** (powers - 2)
    head[DIFFERENCE_WEIGHTS:][: WIDTH - 3] = _difference_weights()
    return head


_CONSTANTS = _constants()  # with which every mesh begins


def row_in(mesh: Floats, row: int) -> Floats:
    """For Python: a row's nodes."""
    cells = int(mesh[CELLS])
    return mesh[_ROWS_START + row * (cells + 2 * WIDTH) :][: cells + WIDTH]


def size_of(cells: int, pages: int) -> int:
    """The length of the array."""
    return _ROWS_START + ROWS * (cells + 2 * WIDTH) + pages * PAGE


_compiled_size_of = inline(size_of)


def blank(origin: float, spacing: float, cells: int) -> Floats:
    """A mesh that has its nodes, but no values and no pages."""
    mesh = arrays.aligned(size_of(cells, 0))
    mesh[:_ROWS_START] = _CONSTANTS
    mesh[[ORIGIN, SPACING, CELLS]] = origin, spacing, cells
    row_in(mesh, TRAIT)[:] = origin + spacing * (np.arange(cells + WIDTH) - BEFORE)
    return mesh


@inline
def has_room(mesh: Pointer, size: int) -> bool:
    """Whether one more birth fits into an array of this length."""
    return _compiled_size_of(int64(mesh[CELLS]), int64(mesh[USED]) + SPARE_PAGES) <= size


@inline
def row_at(mesh: Pointer, row: int) -> Pointer:
    """A pointer to a row. The pages follow the last."""
    return at(mesh, _ROWS_START + row * (int64(mesh[CELLS]) + 2 * WIDTH))


@inline
def page_at(pages: Pointer, page: float) -> Pointer:
    """A pointer to a page. Page 0 is scratch."""
    return at(pages, int64(page) * PAGE)


@inline
def place_of(mesh: Pointer, trait: float) -> tuple[int, float]:
    """A trait's cell, or −1 if it is beyond the mesh; and its offset."""
    position = (trait - mesh[ORIGIN]) / mesh[SPACING]
    if not 0.0 <= position < mesh[CELLS]:
        return -1, 0.0
    cell = int64(position)
    return cell, position - cell - 0.5
