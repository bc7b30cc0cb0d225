"""Checkpoints: a model's state as plain arrays in a NumPy archive, with checksums and no pickle."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ad_mesa.engine import Engine, is_current, is_sound
from ad_mesa.runs.files import write_atomically
from ad_mesa.runs.folder import RunFolder
from ad_mesa.simulation.model import EvolutionModel, stepper_of
from ad_mesa.simulation.pacing import Pace
from ad_mesa.simulation.registry import registry_of
from ad_mesa.simulation.scheduler import Limit
from ad_mesa.support import mesa_versions
from ad_mesa.support.mesa_versions import steps_of

_KEPT = 2

Checkpoint = dict[str, np.ndarray]


def _existing(folder: RunFolder) -> list[Path]:
    """The folder's checkpoints, newest first."""
    return sorted(folder.path.glob("checkpoint-??????.npz"), reverse=True)


def save(folder: RunFolder, model: EvolutionModel, within_step: bool) -> None:
    """Add a checkpoint, and delete all but the newest two."""
    older = _existing(folder)
    number = int(older[0].stem[-6:]) + 1 if older else 0
    stepper = stepper_of(model)
    arrays = registry_of(model.scheduler).current().snapshot()
    arrays["next_id"] = np.array(max(int(arrays["next_id"]), model.agent_id_counter))
    arrays["steps"] = np.array(steps_of(model) - within_step)
    arrays["step_events"] = np.array(stepper.step_end.events)
    arrays["step_time"] = np.array(stepper.step_end.time)
    if pace := stepper.pace:
        arrays["pace_events"] = np.array(pace.goal.events)
        arrays["pace"] = np.array([pace.goal.time, pace.sure_share])
    arrays["seams"] = np.array(len(folder.seams))
    path = folder.path / f"checkpoint-{number:06}.npz"
    write_atomically(path, lambda file: np.savez(file, **arrays))  # type: ignore[arg-type]
    for path in older[_KEPT - 1 :]:
        # Windows cannot delete a file that is being read. The next save tries again.
        with contextlib.suppress(PermissionError):
            path.unlink()


def _warn_of_damage(path: Path, error: Exception) -> None:
    message = f"{path} is damaged ({error}). Going on from an earlier point; nothing is lost"
    warnings.warn(message, stacklevel=3)


def readable(folder: RunFolder) -> Iterator[tuple[Path, Checkpoint]]:
    """Yield each undamaged checkpoint with its path, newest first, whichever release wrote it."""
    for path in _existing(folder):
        try:
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
        except Exception as error:  # a damaged archive can raise nearly anything
            _warn_of_damage(path, error)
            continue
        yield path, arrays


def _pace_in(arrays: Checkpoint) -> Pace | None:
    if "pace" not in arrays:
        return None
    until, sure_share = arrays["pace"].tolist()
    return Pace(Limit(0, 0.0), Limit(int(arrays["pace_events"]), until), sure_share)


def _is_outdated(arrays: Checkpoint, engine: Engine) -> bool:
    """Whether a checkpoint is from release 0.2.0, and disagrees with today's engine tables.

    That release traced some functions differently, and could save wrong sums in the rate cache.
    """
    if "distrusted" in arrays:
        return False
    try:
        if not is_sound(arrays, engine.packed):
            return False  # the checkpoint is damaged, and `restore` reports that
        trial = engine.twin()
        trial.restore(arrays)
        trial.verify()
    except Exception:  # arrays of other shapes can fail in many ways
        return True
    return False


def restore(folder: RunFolder, model: EvolutionModel) -> bool:
    """Put a new model into the state of the newest usable checkpoint. False if there is none."""
    engine = registry_of(model.scheduler).engine
    for path, arrays in readable(folder):
        if arrays.get("seams", 0) != len(folder.seams) or not is_current(arrays):
            continue  # the checkpoint is from before the last seam, or in an older layout
        if _is_outdated(arrays, engine):
            continue
        try:
            if not is_sound(arrays, engine.packed):
                raise ValueError("its arrays do not fit together")
            steps = int(arrays["steps"])
            step_end = Limit(int(arrays["step_events"]), float(arrays["step_time"]))
            pace = _pace_in(arrays)
            engine.restore(arrays)
        except Exception as error:
            _warn_of_damage(path, error)
            continue
        stepper_of(model).step_end = step_end
        stepper_of(model).pace = pace
        model.agent_id_counter = engine["next_id"]
        mesa_versions.set_steps(model, steps)
        model.running = model.scheduler.stop_reason is None
        return True
    return False
