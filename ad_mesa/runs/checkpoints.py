"""A model's state as plain arrays in a NumPy archive: no pickle, and a checksum on each array."""

import warnings
from pathlib import Path

import numpy as np

from ad_mesa import mesa_versions
from ad_mesa.engine import layout as lay
from ad_mesa.engine.engine import FOREVER
from ad_mesa.model import EvolutionModel
from ad_mesa.runs.files import write_atomically

_KEPT = 2


def _existing(folder: Path) -> list[Path]:
    return sorted(folder.glob("checkpoint-??????.npz"), reverse=True)


def save(folder: Path, model: EvolutionModel, within_step: bool) -> None:
    """Add a checkpoint, and drop all but the newest two."""
    older = _existing(folder)
    number = int(older[0].stem[-6:]) + 1 if older else 0
    end = model._unfinished or (0, 0.0)
    state = model.scheduler._current().state()
    state["next_id"] = np.int64(max(state["next_id"], model.agent_id_counter))
    state.update(steps=np.int64(model.steps - within_step), step_events=end[0], step_time=end[1])
    write_atomically(folder / f"checkpoint-{number:06}.npz", lambda file: np.savez(file, **state))
    for path in older[_KEPT - 1 :]:
        path.unlink()


def _is_sound(state: dict[str, np.ndarray], d: int) -> bool:
    """Whether shapes and indices are plausible. It catches accidents, and not forgeries."""
    n, nodes = int(state["n"]), state["nodes"]
    if state["traits"].shape != (n, d) or state["life"].shape != (n, lay.LIFE):
        return False
    ranges = [
        (
            state["pending_slot"],
            0,
            n if state["pending"] in (lay.A_BIRTH, lay.A_DEATH) else FOREVER,
        ),
        (state["cursor"], 0, n + 1),
        (state["card"], 0, state["cards"] + 1),
        (state["cards"], 0, len(state["wholes"]) // 3 + 1),
        (state["wholes"], 0, 2**30),
        (state["life"][:, lay.NODE], -1, max(len(nodes), 0.5)),
        (nodes[:, lay.NODE_PARENT], -1, np.arange(len(nodes))),
        (state.get("bins", 0), 0, FOREVER),
    ]
    return all(np.all((low <= value) & (value < high)) for value, low, high in ranges)


def restore(folder: Path, model: EvolutionModel) -> None:
    """Put a new model into the state of the newest sound checkpoint, if there is one."""
    engine = model.scheduler._engine
    for path in _existing(folder):
        try:
            with np.load(path, allow_pickle=False) as archive:
                state = dict(archive)
            if not _is_sound(state, engine.d):
                raise ValueError("its arrays do not fit together")
            steps, end = int(state["steps"]), (int(state["step_events"]), float(state["step_time"]))
            engine.restore(state)
        except Exception as error:  # a damaged archive can raise nearly anything
            warnings.warn(
                f"{path} is damaged ({error}). Going on from an earlier point; nothing is lost",
                stacklevel=2,
            )
            continue
        model._unfinished, model.agent_id_counter = end, engine["next_id"]
        mesa_versions.set_steps(model, steps)
        model.running = model.scheduler.stop_reason is None
        return
