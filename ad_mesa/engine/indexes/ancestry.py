"""The survivors' family tree, which is kept small by dropping whatever no survivor descends from.

Every birth adds a node, at which the parent's lineage forks. Pruning keeps the founders and the
nodes with two living lineages, as simplifying a tree sequence does (Kelleher et al. 2018). So fewer
than 3N nodes remain, however long the run has been.
"""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.simd.jit import entry, inline
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.state import schema
from ad_mesa.engine.state.arrays import State, StateView, fetch, metadata_at, population_at
from ad_mesa.engine.state.invariants import require
from ad_mesa.engine.state.storage import contents_of, slots_in
from ad_mesa.engine.state.tables import PopulationRecord
from ad_mesa.support.types import Booleans, Floats, Integers

# The columns of a node. The traits of the individual NODE_ID follow.
NODE_PARENT, NODE_TIME, NODE_ID, NODE_POPULATION, NODE_TRAITS = range(5)


class FamilyTree(NamedTuple):
    """The founders and forks of the survivors' lineages, parents first, and the survivors."""

    parents: Integers  # the node above each, or −1
    times: Floats
    ids: Integers
    population_indices: Integers
    traits: Floats
    survivor_ids: Integers  # in increasing order
    survivor_nodes: Integers


@entry
def _renumber(
    parents: Integers, tips: Integers, lineages: Integers, renamed: Integers, kept: Booleans
) -> None:
    for tip in tips:
        lineages[tip] += 1
    for node in range(len(parents) - 1, -1, -1):  # a node always comes after its parent
        if lineages[node] and parents[node] >= 0:
            lineages[parents[node]] += 1
    count = 0
    for node in range(len(parents)):
        kept[node] = lineages[node] > (parents[node] >= 0)
        if kept[node]:
            renamed[node] = count
            count += 1
        elif lineages[node]:
            renamed[node] = renamed[parents[node]]


def _pruned(nodes: Floats, tips: Floats) -> tuple[Floats, Integers]:
    """The nodes that the `tips` need, and the tips' new node numbers."""
    parents = nodes[:, NODE_PARENT].astype(np.int64)
    ends = tips.astype(np.int64)
    renamed = np.full(len(nodes) + 1, -1)
    kept = np.zeros(len(nodes), bool)
    _renumber(parents, ends, np.zeros(len(nodes), np.int64), renamed, kept)
    result = nodes[kept]
    result[:, NODE_PARENT] = renamed[parents[kept]]
    return result, renamed[ends]


def built(state: State) -> State:
    """The same state, with its tree pruned and with room for that to grow."""
    nodes = state.nodes
    if state.settings[0]["has_ancestry"]:
        slots = slots_in(state)
        tips = state.metadata[slots, schema.NODE]
        nodes, state.metadata[slots, schema.NODE] = _pruned(nodes, tips)
        state = state._replace(nodes=np.pad(nodes, [(0, 8 * len(tips) + 2**14), (0, 0)]))
        state.settings["node_capacity"] = len(state.nodes)
    state.counters["node_count"] = len(nodes)
    return state


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """A newborn has no node yet. Add one, from which it and the focal individual both descend."""
    if not (state.settings.has_ancestry and metadata_at(state, slot)[schema.NODE] < 0):
        return
    counters = state.counters
    parent = metadata_at(state, counters.focal_slot)
    node = at(state.nodes, counters.node_count * (NODE_TRAITS + state.settings.d))
    node[NODE_PARENT] = parent[schema.NODE]
    node[NODE_TIME] = counters.pending_time
    node[NODE_ID] = parent[schema.ID]
    node[NODE_POPULATION] = parent[schema.POPULATION_INDEX]
    stop = schema.TRAITS + population_at(state, counters.focal_population).d
    fetch(state, counters.focal_slot, at(node, NODE_TRAITS - schema.TRAITS), schema.TRAITS, stop)
    parent[schema.NODE] = metadata_at(state, slot)[schema.NODE] = counters.node_count
    counters.node_count += 1
    if counters.node_count == state.settings.node_capacity:
        state.monitor.needs_room = True


def verify(state: State) -> None:
    """Everyone descends from a node of the tree, and each node comes after its parent."""
    if not state.settings[0]["has_ancestry"]:
        return
    _, metadata, nodes = contents_of(state)
    tips = metadata[:, schema.NODE]
    require((tips >= 0) & (tips < len(nodes)), "each individual has a node of the family tree")
    parents = nodes[:, NODE_PARENT].astype(np.int64)
    require(parents < np.arange(len(nodes)), "each node comes after its parent")
    times = nodes[:, NODE_TIME]
    require((parents < 0) | (times[parents] <= times), "no lineage forks before its parent does")


def with_founders(nodes: Floats, traits: Floats, metadata: Floats, time: float) -> Floats:
    """`nodes`, and a root for each individual that has no node yet. Updates `metadata` to match."""
    new = np.flatnonzero(metadata[:, schema.NODE] < 0)
    metadata[new, schema.NODE] = len(nodes) + np.arange(len(new))
    identities = metadata[new][:, [schema.ID, schema.POPULATION_INDEX]]
    roots = np.hstack([np.tile([-1.0, time], (len(new), 1)), identities, traits[new]])
    return np.vstack([nodes, roots])


def tree_of(nodes: Floats, metadata: Floats) -> FamilyTree:
    """The family tree of the individuals in `metadata`, which is in order of id."""
    nodes, tips = _pruned(nodes, metadata[:, schema.NODE])
    return FamilyTree(
        parents=nodes[:, NODE_PARENT].astype(np.int64),
        times=nodes[:, NODE_TIME],
        ids=nodes[:, NODE_ID].astype(np.int64),
        population_indices=nodes[:, NODE_POPULATION].astype(np.int64),
        traits=nodes[:, NODE_TRAITS:],
        survivor_ids=metadata[:, schema.ID].astype(np.int64),
        survivor_nodes=tips,
    )


def grafted(tree: FamilyTree, metadata: Floats) -> Floats:
    """The nodes of a saved tree. Updates `metadata` to attach the tree's survivors to them."""
    _, rows, tips = np.intersect1d(metadata[:, schema.ID], tree.survivor_ids, return_indices=True)
    metadata[rows, schema.NODE] = tree.survivor_nodes[tips]
    columns = tree.parents, tree.times, tree.ids, tree.population_indices, tree.traits
    return np.column_stack(columns)
