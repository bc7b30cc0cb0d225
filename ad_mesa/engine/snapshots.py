"""Read the plain arrays of `Engine.snapshot` without an engine."""

import numpy as np

from ad_mesa.engine import layout as lay
from ad_mesa.engine.reading import Population

Snapshot = dict[str, np.ndarray]

# The counters whose name in a snapshot, and so in a checkpoint, is not their name in `TALLY`.
_STORED_AS = {"tried": "card", "proposed": "cards"}


def stored_name(counter: str) -> str:
    """The name under which a counter of `layout.TALLY` is kept."""
    return _STORED_AS.get(counter, counter)


def is_sound(snapshot: Snapshot, d: int) -> bool:
    """Whether shapes and indices are plausible. It catches accidents, and not forgeries."""
    n = int(snapshot["n"])
    nodes = snapshot["nodes"]
    if snapshot["traits"].shape != (n, d) or snapshot["life"].shape != (n, lay.LIFE):
        return False
    if "box" in snapshot and (snapshot["box"].shape[0], *snapshot["bounds"].shape) != (2, 2):
        return False
    has_pending = snapshot["pending"] in (lay.A_BIRTH, lay.A_DEATH)
    proposed = snapshot[stored_name("proposed")]
    ranges = [
        (snapshot["pending_slot"], 0, n if has_pending else np.inf),
        (snapshot["cursor"], 0, n + 1),
        (snapshot[stored_name("tried")], 0, proposed + 1),
        (proposed, 0, len(snapshot["wholes"]) // 3 + 1),
        (snapshot["wholes"], 0, 2**30),
        (snapshot["life"][:, lay.NODE], -1, max(len(nodes), 0.5)),
        (nodes[:, lay.NODE_PARENT], -1, np.arange(len(nodes))),
        (snapshot.get("bins", 0), 0, np.inf),
    ]
    return all(np.all((low <= value) & (value < high)) for value, low, high in ranges)


def population_in(snapshot: Snapshot) -> Population:
    """The living, from a snapshot of any release: `traits` and `life` keep their meaning."""
    slots = np.argsort(snapshot["life"][:, lay.ID])
    return Population(snapshot["traits"][slots], snapshot["life"][slots], slots)
