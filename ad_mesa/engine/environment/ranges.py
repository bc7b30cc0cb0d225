"""The least and the greatest entry in a block of a table, by a segment tree (Bentley 1977).

A table is one array. It holds its numbers of rows and of columns, then a tree of maxima, and then a
tree of minima. A tree has 2·rows − 1 rows of 2·columns nodes. Along each axis, counted from 1, node
k covers the nodes 2k and 2k + 1, and the table's own entries are the nodes from `size` on.
"""

import math

import numpy as np
from numba import int64

from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.simd.pointers import Pointer, at
from ad_mesa.support.types import Floats

ROWS, COLUMNS, TREES = range(3)


def with_trees(entries: Floats) -> Floats:
    """The array for a table of two axes, which holds no NaN."""
    rows, columns = entries.shape
    numbers = np.zeros(TREES + 2 * (2 * rows - 1) * 2 * columns)
    numbers[:TREES] = entries.shape
    trees = numbers[TREES:].reshape(2, 2 * rows - 1, 2 * columns)
    for tree, extreme in zip(trees, (np.maximum, np.minimum), strict=True):
        tree[rows - 1 :, columns:] = entries
        for nodes in (tree[rows - 1 :, 1:].T, tree):  # both count from 0 here
            stop = len(nodes) // 2
            while stop:
                first = stop // 2
                children = nodes[2 * first + 1 : 2 * stop + 1]
                extreme(children[::2], children[1::2], out=nodes[first:stop])
                stop = first
    return numbers


@inline
def _leaves(low: float, high: float, size: int) -> tuple[int, int]:
    """The first node and the stop, for indices that are clipped to an axis. NaN is any index."""
    first = int64(min(low, size - 1.0)) if low > 0.0 else int64(0)
    last = int64(max(high, 0.0)) if high < size - 1.0 else size - 1
    return size + first, size + last + 1


@inline
def _along(maxima: Pointer, minima: Pointer, first: int, stop: int) -> tuple[float, float]:
    low = math.inf
    high = -math.inf
    while first < stop:  # a node that is taken twice, or with its parent, does no harm
        low = min(low, min(minima[first], minima[stop - 1]))
        high = max(high, max(maxima[first], maxima[stop - 1]))
        first = (first + 1) >> 1
        stop >>= 1
    return low, high


@inner
def extremes(table: Pointer, row: Pointer, column: Pointer) -> tuple[float, float]:
    """The least and the greatest entry, for two indices that each have a low and a high end."""
    never_inline()
    rows, columns = int64(table[ROWS]), int64(table[COLUMNS])
    first, stop = _leaves(row[0], row[1], rows)
    left, right = _leaves(column[0], column[1], columns)
    low = math.inf
    high = -math.inf
    while first < stop:
        for node in range(first, stop, max(stop - 1 - first, 1)):
            maxima = at(table, TREES + (node - 1) * 2 * columns)
            own = _along(maxima, at(maxima, (2 * rows - 1) * 2 * columns), left, right)
            low = min(low, own[0])
            high = max(high, own[1])
        first = (first + 1) >> 1
        stop >>= 1
    return low, high


@entry
def extremes_of_blocks(table: Floats, blocks: Floats, results: Floats) -> None:
    """`extremes` for each row of `blocks`, which holds the ends of the two indices in turn."""
    for index in range(len(blocks)):
        block, result = at(blocks, index), at(results, index)
        result[0], result[1] = extremes(at(table, 0), block, at(block, 2))
