"""Restore a saved run's model to its last saved step: exactly if possible, or else by a seam."""

import re

import numpy as np

from ad_mesa.engine import is_current
from ad_mesa.inputs import ModelSpec
from ad_mesa.recording.tables import population_indices_in, trait_columns
from ad_mesa.runs import checkpoints
from ad_mesa.runs.driver import Driver, Goal, OnProgress
from ad_mesa.runs.folder import INDIVIDUALS, RunFolder, provenance
from ad_mesa.runs.seams import Seam, by_scheduler
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.mesa_versions import steps_of

_MOST_REPLAYED = 10**8  # the most events to replay if no checkpoint can be restored
_COMPARED = ("step", "events", "time", "N")
_MEAN_TRAIT = re.compile(r"mean_\d")


def revive(
    folder: RunFolder, watch: OnProgress = lambda driver: None, **settings: object
) -> tuple[Driver, Seam | None]:
    """Rebuild the model at the last saved step. Also returns the new seam, if one was needed.

    Only a run that other software made is given a seam. If the same software cannot reproduce its
    own history, the model is at fault, and a seam would hide that.
    """
    spec = folder.spec().with_settings(settings)
    paced = folder.record.get("paced", False)  # release 0.1.0 never lengthened its steps
    driver = Driver(spec.build(), paced)
    segment = folder.segment
    present = provenance()
    other_draws = segment["draw_order"] != present["draw_order"]
    other_software = other_draws or segment["versions"] != present["versions"]
    same_start = _agree(driver.fingerprint(), segment["fingerprint"])
    if not same_start and not (other_software and _same_ecology(folder, driver)):
        cause = "Its ecology or founders differ: has a file that it imports changed?"
        raise _not_reproducible(folder, cause)
    if folder.last_row is None:
        return driver, None
    if same_start and not other_draws and not (other_software and _is_too_long_to_replay(folder)):
        try:
            if _replay(folder, driver, watch):
                return driver, None
        except SimulationError:  # another history may meet a limit that the saved one did not
            if not other_software:
                raise
        if not other_software:
            raise _not_reproducible(folder, "It may use random numbers other than its own.")
        driver = Driver(spec.build(), paced)
    seam = Seam.at_end_of(folder, driver)
    if not driver.restorable:
        _check_seam(seam, spec)
    seam.cross(driver)
    return driver, seam


def _is_too_long_to_replay(folder: RunFolder) -> bool:
    """Whether the run is long, and all its checkpoints are in an older layout."""
    if (folder.last_row or {})["events"] <= _MOST_REPLAYED:
        return False
    usable = [is_current(arrays) for _, arrays in checkpoints.readable(folder)]
    return bool(usable) and not any(usable)


def _check_seam(seam: Seam, spec: ModelSpec) -> None:
    """Check that the model can take a step after the seam, before the folder is changed.

    A model that keeps its own calendar may fail if it starts afresh at a late time. Such a model is
    warmed up instead: it is first run from its seed to the seam's step.
    """
    for warmed_up in (False, True):
        seam.entry["warmed_up"] = warmed_up
        driver = Driver(spec.build())
        try:
            seam.cross(driver)
            driver.step(Goal())
        except Exception as error:  # a user's model can raise anything
            failure = error
        else:
            return
    cause = f"Nor can it go on from the saved population: {failure}."
    remedy = f"The software that made it can: {seam.folder.segment['versions']}."
    raise _not_reproducible(seam.folder, f"{cause} {remedy}") from failure


def _replay(folder: RunFolder, driver: Driver, watch: OnProgress) -> bool:
    """Reach the last saved step by checkpoint and replay. False if the result then differs."""
    last = folder.last_row or {}
    restored = driver.restorable and checkpoints.restore(folder, driver.model)
    if restored:
        driver.recorder.log.measure(steps_of(driver.model))
    elif folder.seams:
        Seam.latest_in(folder).cross(driver)
    # Each goal cut a step short or set its length, so a replay must follow them all.
    for goal, entry in zip(folder.goals, folder.record["goals"], strict=True):
        last_step = min(last["step"], entry.get("left_at", last["step"]))
        while steps_of(driver.model) < last_step and driver.step(goal):
            driver.take_rows()
            watch(driver)
    driver.take_rows()
    row = driver.recorder.log.row
    if restored and row["step"] == last["step"] and row["time"] > last["time"]:
        return True  # the checkpoint lies within the next step
    if folder.seams and row["step"] == folder.seams[-1]["step"] == last["step"]:
        return True  # no row has followed the seam, whose population may be an older row's
    compared = [name for name in row if name in _COMPARED or _MEAN_TRAIT.match(name)]
    compared += [f"N_{name}" for each in driver.recorder.log.species for name in each.populations]
    return _agree([row[name] for name in compared], [last[name] for name in compared])


def _same_ecology(folder: RunFolder, driver: Driver) -> bool:
    """Whether the new model gives the saved founders their saved rates.

    This is asked when the same seed now draws other founders.
    """
    if not folder.parts:
        return True  # there is no saved row to contradict
    if not folder.has_individuals:
        return not folder.record["own_file"]  # the gallery's models never change their defaults
    rows = folder.piece(INDIVIDUALS, 0).query("step == 0 and events == events.min()")
    if len(trait_columns(rows)) != max(driver.registries[0].engine.dimensions):
        return False
    founders = []
    tables = by_scheduler(rows, len(driver.registries))
    for registry, table in zip(driver.registries, tables, strict=True):
        traits = table[trait_columns(table)].to_numpy()
        indices = population_indices_in(table, registry.engine.packed.resolved.names)
        dimensions = registry.engine.dimensions
        founders.append([traits[indices == k, :d] for k, d in enumerate(dimensions)])
    return _agree(driver.fingerprint(founders), folder.record["fingerprint"])


def _agree(ours: list[float], saved: list[float]) -> bool:
    return len(ours) == len(saved) and np.allclose(ours, saved, 1e-9, 1e-12, equal_nan=True)


def _not_reproducible(folder: RunFolder, cause: str) -> SimulationError:
    return SimulationError(
        f"The model no longer reproduces the run in {folder.path}, so it cannot be continued. "
        f"{cause} The saved data are intact."
    )
