"""The engine's state as plain arrays, and what can be read from those without an engine."""

import numpy as np

from ad_mesa.engine.reading import Living
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.state.storage import Carried, contents_of, traits_in

Snapshot = dict[str, np.ndarray]
# Add one whenever a snapshot comes to mean something else. No other can be restored.
_LAYOUT = 3


def snapshot_of(packed: Packed, state: State) -> Snapshot:
    """The individuals, the counters and the world. Slots are counted within their populations."""
    individuals, metadata, nodes = contents_of(state)
    tally = state.tally[0]
    counters = {name: tally[name] for name in lay.TALLY.names or ()}
    counters["pending_slot"] -= state.populations[tally["pending_home"]]["first"]
    return {
        "layout": np.array(_LAYOUT),
        "traits": traits_in(individuals, metadata[:, lay.POPULATION_INDEX], packed.dimensions),
        "life": metadata,
        "nodes": nodes,
        "scratch": state.individuals[:, lay.TRAITS : lay.TRAITS + packed.populations["body"].max()],
        "world": state.world,
        "hull": state.hull,
        **{name: state.populations[name] for name in lay.POPULATION_COUNTERS},
        **counters,
    }


def carried_in(snapshot: Snapshot, packed: Packed, rng: np.ndarray) -> Carried:
    """What a state is to be built on. Its `pending_slot` is yet to be placed."""
    tally = np.zeros(1, lay.TALLY)
    counters = {"last_event": snapshot["time"], **snapshot}  # which release 0.2.0 did not keep
    for name in lay.TALLY.names or ():
        tally[name] = counters[name]
    populations = packed.populations.copy()
    for name in lay.POPULATION_COUNTERS:
        populations[name] = snapshot[name]
    return Carried(tally, populations, np.reshape(snapshot["world"], packed.world.shape), rng)


def is_current(snapshot: Snapshot) -> bool:
    """Whether it is laid out as this engine's are."""
    return bool(snapshot.get("layout", 1) == _LAYOUT)


def is_sound(snapshot: Snapshot, packed: Packed) -> bool:
    """Whether shapes and indices are plausible. It catches accidents, and not forgeries."""
    n = int(snapshot["n"])
    nodes = snapshot["nodes"]
    metadata = snapshot["life"]
    dimensions = packed.dimensions
    shapes = (n, max(dimensions)), (n, packed.rules[0]["metadata"])
    if (snapshot["traits"].shape, metadata.shape) != shapes:
        return False
    population_indices = metadata[:, lay.POPULATION_INDEX]
    has_pending = snapshot["pending"] not in (lay.NOTHING, lay.IDLE)
    among = np.count_nonzero(population_indices == snapshot["pending_home"])
    ranges = [
        (snapshot["pending_slot"] if has_pending else 0, 0, among if has_pending else 1),
        (np.array([snapshot["pending_home"], snapshot["pending_target"]]), 0, len(dimensions)),
        (population_indices, 0, len(dimensions)),
        (np.diff(population_indices), 0, np.inf),
        (snapshot["tried"], 0, snapshot["proposed"] + 1),
        (snapshot["proposed"], 0, len(snapshot["wholes"]) // 4 + 1),
        (snapshot["wholes"], 0, 2**30),
        (metadata[:, lay.NODE], -1, max(len(nodes), 0.5)),
        (nodes[:, lay.NODE_PARENT], -1, np.arange(len(nodes))),
        (snapshot.get("bins", 0), 0, np.inf),
    ]
    return all(np.all((low <= value) & (value < high)) for value, low, high in ranges)


def living_in(snapshot: Snapshot) -> Living:
    """The living, from a snapshot of any release: `traits` and `metadata` keep their meaning."""
    missing = max(lay.LIFE - snapshot["life"].shape[1], 0)
    metadata = np.pad(snapshot["life"], [(0, 0), (0, missing)])
    places = np.argsort(metadata[:, lay.ID])
    return Living(snapshot["traits"][places], metadata[places], places)
