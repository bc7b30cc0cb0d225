"""The survivors' family tree, kept small by dropping whatever no survivor descends from.

Every birth adds a node where the parent's line forks. Pruning keeps the founders and the forks
with two living lines, so fewer than 3N nodes remain however long the run has been.
"""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.simd.jit import entry
from ad_mesa.engine.state import layout as lay
from ad_mesa.support.types import Floats, Integers


class FamilyTree(NamedTuple):
    """The founders and forks of the survivors' lines, parents first, and the survivors on them."""

    parents: Integers  # the node above each, or −1
    times: Floats
    ids: Integers
    population_indices: Integers
    traits: Floats
    survivor_ids: Integers  # in order
    survivor_nodes: Integers


@entry
def _renumber(parents: Any, tips: Any, lines: Any, renamed: Any, kept: Any) -> None:
    for tip in tips:
        lines[tip] += 1
    for node in range(len(parents) - 1, -1, -1):  # a node always comes after its parent
        if lines[node] and parents[node] >= 0:
            lines[parents[node]] += 1
    count = 0
    for node in range(len(parents)):
        kept[node] = lines[node] > (parents[node] >= 0)
        if kept[node]:
            renamed[node] = count
            count += 1
        elif lines[node]:
            renamed[node] = renamed[parents[node]]


def pruned(nodes: Floats, tips: Floats) -> tuple[Floats, Floats]:
    """The nodes that the `tips` need, and the tips' new node numbers."""
    parents = nodes[:, lay.NODE_PARENT].astype(np.int64)
    ends = tips.astype(np.int64)
    renamed = np.full(len(nodes) + 1, -1)
    kept = np.zeros(len(nodes), bool)
    _renumber(parents, ends, np.zeros(len(nodes), np.int64), renamed, kept)
    result = nodes[kept]
    result[:, lay.NODE_PARENT] = renamed[parents[kept]]
    return result, renamed[ends].astype(np.float64)


def with_founders(nodes: Floats, traits: Floats, metadata: Floats, time: float) -> Floats:
    """`nodes`, and a root for each individual that has no node yet. Updates `metadata` to match."""
    new = np.flatnonzero(metadata[:, lay.NODE] < 0)
    metadata[new, lay.NODE] = len(nodes) + np.arange(len(new))
    heads = np.column_stack(
        [
            np.full(len(new), -1.0),
            np.full(len(new), time),
            metadata[new][:, [lay.ID, lay.POPULATION_INDEX]],
        ]
    )
    return np.vstack([nodes, np.hstack([heads, traits[new]])])


def tree_of(nodes: Floats, metadata: Floats) -> FamilyTree:
    """The family tree of the individuals in `metadata`, which is in order of id."""
    nodes, tips = pruned(nodes, metadata[:, lay.NODE])
    return FamilyTree(
        parents=nodes[:, lay.NODE_PARENT].astype(np.int64),
        times=nodes[:, lay.NODE_TIME],
        ids=nodes[:, lay.NODE_ID].astype(np.int64),
        population_indices=nodes[:, lay.NODE_HOME].astype(np.int64),
        traits=nodes[:, lay.NODE_TRAITS :],
        survivor_ids=metadata[:, lay.ID].astype(np.int64),
        survivor_nodes=tips.astype(np.int64),
    )


def grafted(tree: FamilyTree, metadata: Floats) -> Floats:
    """The tree's nodes. Updates `metadata` to give those of its survivors their places in it."""
    _, rows, tips = np.intersect1d(metadata[:, lay.ID], tree.survivor_ids, return_indices=True)
    metadata[rows, lay.NODE] = tree.survivor_nodes[tips]
    return np.column_stack(
        [tree.parents, tree.times, tree.ids, tree.population_indices, tree.traits]
    )
