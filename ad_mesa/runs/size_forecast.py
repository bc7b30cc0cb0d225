"""Warn early in a run if it is going to write a great deal of data."""

import warnings

from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.simulation.pacing import MOST_ROWS
from ad_mesa.support.mesa_versions import steps_of

LARGE = 10**9  # bytes
# The size of a row in Parquet without its traits, and of each trait if all its values differ.
_ROW_BYTES = 11
_TRAIT_BYTES = 7.5


def warn_if_large(driver: Driver, goal: Goal, first_share: float, first_step: int) -> bool:
    """Warn if at the present population size over `LARGE` bytes remain. Returns whether it did.

    The size is extrapolated from the progress since `first_step`, when the run had come
    `first_share` of the way to its goal.
    """
    share = goal.share(*driver.progress)
    if share <= first_share or not driver.recorder.agent_reporters:
        return False
    steps_left = (steps_of(driver.model) - first_step) * (1 - share) / (share - first_share)
    n = driver.recorder.log.row["N"]
    d = max(len(species.traits) for species in driver.recorder.log.species)
    rows = steps_left * n
    if driver.paced and driver.stepper and driver.stepper.may_lengthen:
        rows = min(rows, max(MOST_ROWS, 10 * n))
    size = rows * (_ROW_BYTES + _TRAIT_BYTES * d)
    if size > LARGE:
        gigabytes = float(f"{size / 1e9:.2g}")
        warnings.warn(
            f"This run is on course to write up to about {gigabytes:,g} GB. For less, start it "
            "with --samples, or with --set record_individuals=false",
            stacklevel=2,
        )
    return size > LARGE
