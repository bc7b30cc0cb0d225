"""How a mesh lies in its one array, and the polynomials that it interpolates with.

A *cell* is the stretch between two nodes. Within it an *offset* runs from −½ to ½, and a value
comes from the polynomial through the `WIDTH` nodes round it. Those of cell c begin at node c.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.simd.pointers import at
from ad_mesa.support.types import Floats

BEFORE = WIDTH // 2 - 1  # nodes that come before a cell's own two

# The head of the array.
(
    ORIGIN,  # the trait at which cell 0 begins
    SPACING,
    CELLS,
    FEWEST,  # individuals for which it is worth its cost
    BEGUN,  # the number of events when it was made
    SPENT,  # whether it must be made anew, or given up, before the next event
    DEATH_TOTAL,
    BIRTH_TOTAL,
    TOP_BIRTH,  # no individual has had a higher birth rate
    USED,  # forks of the trees, so far
    FREE,  # the first of those that are free again, or 0
) = range(11)

# Square tables: for each power of the offset, its coefficient in each node's polynomial; and the
# same by node. Then a polynomial in hand; what each of its terms can add to its curvature; and what
# each third difference can add to a value.
BY_POWER = WIDTH
BY_NODE = BY_POWER + WIDTH**2
COEFFICIENTS = BY_NODE + WIDTH**2
BENDS = COEFFICIENTS + WIDTH
ROUGHNESS_WEIGHTS = BENDS + WIDTH
_ROWS_START = ROUGHNESS_WEIGHTS + WIDTH

# Rows, with a number for each node.
(
    TRAIT,
    INVERSE_CAPACITY,
    BIRTH,
    DEATH,  # any mortality that varies, less an individual's load on itself
    LOAD,  # Σα/K over everyone
    LOAD_ERROR,  # what rounding has left out of that
    SHARE,  # the node's weight in the sum of any function over all the individuals
    TERM,  # the actor's α/K
    RANKED,  # what a victim has most of
    ROUGHNESS,  # the size of a third difference
    # And with one for each cell:
    LOWEST,  # offset among its individuals
    HIGHEST,
    ROOT,  # of its tree, or 0
    CEILING,  # on the value that is sought
    ROWS,
) = range(15)

# A fork of a tree has up to `WIDTH` entries: the ends of each one's offsets, how many individuals
# it holds, and its fork; or in a leaf, its slot. An entry is known as fork·WIDTH + lane.
LOW, HIGH, COUNT, CHILD, SIZE = range(0, 5 * WIDTH, WIDTH)
ABOVE = SIZE + 1  # the entry that holds this fork, or 0 for a root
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


def _roughness_weights() -> Floats:
    """The most that each third difference adds to a value, beyond Bessel's parabola."""
    offsets = np.linspace(-0.5, 0.5, 201)
    rest = polynomial.polyval(offsets, BASIS.T)
    bow = (offsets**2 - 0.25) / 4
    rest[BEFORE - 1 : BEFORE + 3] -= [bow, 0.5 - offsets - bow, 0.5 + offsets - bow, bow]
    differences = np.diff(np.eye(WIDTH), 3, axis=0)
    return 1.01 * abs(np.linalg.lstsq(differences.T, rest, rcond=None)[0]).max(axis=1)


def _constants() -> Floats:
    head = np.zeros(_ROWS_START)
    head[BY_POWER:COEFFICIENTS] = np.append(BASIS.T, BASIS)
    powers = np.arange(3, WIDTH)
    head[BENDS + powers] = powers * (powers - 1) * 0.5 ** (powers - 2)
    head[ROUGHNESS_WEIGHTS:][: WIDTH - 3] = _roughness_weights()
    return head


CONSTANTS = _constants()  # with which every mesh begins


def row_in(mesh: Floats, row: int) -> Floats:
    """For Python: a row's nodes."""
    cells = int(mesh[CELLS])
    return mesh[_ROWS_START + row * (cells + 2 * WIDTH) :][: cells + WIDTH]


def size_of(cells: int, pages: int) -> int:
    """The length of the array."""
    return _ROWS_START + ROWS * (cells + 2 * WIDTH) + pages * PAGE


length_for = inline(size_of)


@inline
def row_at(mesh: Any, row: int) -> Any:
    """A pointer to a row. The forks follow the last."""
    return at(mesh, _ROWS_START + row * (np.int64(mesh[CELLS]) + 2 * WIDTH))


@inline
def page_at(pages: Any, page: Any) -> Any:
    """A pointer to a fork. Fork 0 is scratch."""
    return at(pages, np.int64(page) * PAGE)


@inline
def place_of(mesh: Any, trait: float) -> tuple[Any, float]:
    """A trait's cell, or −1 if it is beyond the mesh; and its offset."""
    position = (trait - mesh[ORIGIN]) / mesh[SPACING]
    if not 0.0 <= position < mesh[CELLS]:
        return -1, 0.0
    cell = np.int64(position)
    return cell, position - cell - 0.5
