"""The engine's state as plain arrays, and what can be read from those without an engine.

Checkpoints store these arrays under fixed keys, some of which are the fields' former names.
"""

import numpy as np

from ad_mesa.engine.indexes.ancestry import NODE_PARENT
from ad_mesa.engine.methods import Derived
from ad_mesa.engine.reading import Living
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Pending
from ad_mesa.engine.state.storage import POPULATION_COUNTERS, Carried, contents_of, traits_in

Snapshot = dict[str, np.ndarray]
# Add one whenever a snapshot comes to mean something else. No other can be restored.
_LAYOUT = 3
_STORED_AS = {
    "idle_turns": "barren",
    "focal_population": "pending_home",
    "focal_slot": "pending_slot",
    "next_review": "review",
    "next_recompute": "recount",
    "fallbacks": "retreats",
    "credited_events": "settled",
    "forced_steps": "stalls",
    "fault_population": "pending_target",
    "fault_kernel": "fault_part",
    "fault_place": "fault_slot",
    "planned_size": "places",
    "planned_cell": "crowd",
}
_COUNTERS = {name: _STORED_AS.get(name, name) for name in tables.Counters.dtype.names or ()}
_POPULATION_COUNTERS = {name: _STORED_AS.get(name, name) for name in POPULATION_COUNTERS}
# Release 0.2.0 stored the kind of a pending event as one of these, and no `pending_rate`.
_FORMER_EVENTS = {1: tables.BIRTH_RATE, 2: tables.DEATH_RATE, 3: tables.OTHER_RATE}


def snapshot_of(packed: Packed, state: State, derived: Derived, thin: bool) -> Snapshot:
    """The individuals, the counters, the environment, and what the sampler and the indexes keep."""
    contents = contents_of(state)
    counters = {key: state.counters[0][name] for name, key in _COUNTERS.items()}
    counters["pending_slot"] -= state.populations[counters["pending_home"]]["first"]
    state_fields = slice(schema.TRAITS, schema.TRAITS + packed.populations["state_width"].max())
    per_slot = np.vstack([derived.per_slot, derived.listings]).astype(derived.per_slot.dtype)
    return {
        "layout": np.array(_LAYOUT),
        "traits": traits_in(contents, packed.dimensions),
        "life": contents.metadata,
        "nodes": contents.nodes,
        "scratch": state.scratch[:, state_fields],
        "world": state.environment[: arrays.PANEL_START],
        "hull": np.concatenate([derived.brackets, derived.mate_brackets]),
        "mesh": np.zeros(1) if derived.mesh is None else derived.mesh,
        "bins" if thin else "cache": per_slot,
        **{key: state.populations[name] for name, key in _POPULATION_COUNTERS.items()},
        **counters,
    }


def _upgraded(snapshot: Snapshot, packed: Packed) -> Snapshot:
    """The same snapshot, with the counters that release 0.2.0 did not keep."""
    if "pending_rate" in snapshot:
        return snapshot
    added = {"last_event": snapshot["time"], "fault_rate": snapshot["fault_part"]}
    added["pending_rate"] = np.array(0)
    if (kind := _FORMER_EVENTS.get(int(snapshot["pending"]))) is not None:
        rates = packed.rates
        is_it = (rates["population"] == snapshot["pending_home"]) & (rates["kind"] == kind)
        if kind == tables.OTHER_RATE:
            is_it &= packed.effects["target"][: len(rates)] == snapshot["pending_target"]
        added["pending_rate"] = np.flatnonzero(is_it)[0]
        snapshot = {**snapshot, "pending": np.array(Pending.EVENT)}
    return {**added, **snapshot}


def carried_in(snapshot: Snapshot, packed: Packed, rng: np.ndarray) -> Carried:
    """What a state is to be built on. Its `focal_slot` still counts from its population's first."""
    snapshot = _upgraded(snapshot, packed)
    counters = tables.Counters.table([{name: snapshot[key] for name, key in _COUNTERS.items()}])
    populations = packed.populations.copy()
    for name, key in _POPULATION_COUNTERS.items():
        populations[name] = snapshot[key]
    environment = packed.environment.copy()
    saved = environment[: arrays.PANEL_START]
    saved[:] = np.reshape(snapshot["world"], saved.shape)
    return Carried(counters, populations, environment, rng)


def derived_in(snapshot: Snapshot, packed: Packed) -> Derived:
    """What the sampler and the indexes kept."""
    per_slot = snapshot["bins"] if "bins" in snapshot else snapshot["cache"]
    rows = len(per_slot)
    if "bins" in snapshot and (packed.settings[0]["cells"] or len(snapshot["partition"]) > 1):
        rows -= 2  # the grid's listings
    listings = per_slot[rows:]
    brackets, mate_brackets = np.split(snapshot["hull"], [len(packed.populations)])
    if len(snapshot["mesh"]) > 1:
        return Derived(per_slot[:1], listings, brackets, mate_brackets, snapshot["mesh"])
    return Derived(per_slot[:rows], listings, brackets, mate_brackets, None)


def is_current(snapshot: Snapshot) -> bool:
    """Whether it is laid out as this engine's are."""
    return bool(snapshot.get("layout", 1) == _LAYOUT)


def is_sound(snapshot: Snapshot, packed: Packed) -> bool:
    """Whether its shapes and indices are plausible. This catches accidents, and not forgeries."""
    n = int(snapshot["n"])
    nodes = snapshot["nodes"]
    metadata = snapshot["life"]
    dimensions = packed.dimensions
    shapes = (n, max(dimensions)), (n, packed.schema.width)
    if (snapshot["traits"].shape, metadata.shape) != shapes:
        return False
    indices = metadata[:, schema.POPULATION_INDEX]
    has_focal = snapshot["pending"] not in (Pending.NOTHING, Pending.IDLE)
    among = np.count_nonzero(indices == snapshot["pending_home"])
    ranges = [
        (snapshot["pending_slot"] if has_focal else 0, 0, among if has_focal else 1),
        (snapshot.get("pending_rate", 0) if has_focal else 0, 0, len(packed.rates)),
        (np.array([snapshot["pending_home"], snapshot["pending_target"]]), 0, len(dimensions)),
        (indices, 0, len(dimensions)),
        (np.diff(indices), 0, np.inf),
        (snapshot["tried"], 0, snapshot["proposed"] + 1),
        (snapshot["proposed"], 0, len(snapshot["wholes"]) // 4 + 1),
        (snapshot["wholes"], 0, 2**30),
        (metadata[:, schema.NODE], -1, max(len(nodes), 0.5)),
        (nodes[:, NODE_PARENT], -1, np.arange(len(nodes))),
        (snapshot.get("bins", 0), 0, np.inf),
    ]
    return all(np.all((low <= value) & (value < high)) for value, low, high in ranges)


def living_in(snapshot: Snapshot) -> Living:
    """The living, from a snapshot of any release: `traits` and `life` keep their meaning."""
    missing = max(schema.BASE_WIDTH - snapshot["life"].shape[1], 0)
    metadata = np.pad(snapshot["life"], [(0, 0), (0, missing)])
    places = np.argsort(metadata[:, schema.ID])
    return Living(snapshot["traits"][places], metadata[places], places)
