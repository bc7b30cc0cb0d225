"""Warn early in a run if it is going to write a great deal of data."""

import warnings

from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.simulation.pacing import MOST_ROWS
from ad_mesa.support.mesa_versions import steps_of

LARGE = 10**9  # bytes
# The size of a row in Parquet without its traits, and of each trait if all its values differ.
_ROW_BYTES = 11
_TRAIT_BYTES = 7.5


class SizeForecast:
    """Extrapolates the size of a run's output from its progress since this object was made."""

    def __init__(self, driver: Driver, goal: Goal):
        self._driver = driver
        self._goal = goal
        self._first_share = goal.share(*driver.progress)
        self._first_step = steps_of(driver.model)
        self._warned = False

    def warn_if_large(self) -> None:
        """Warn once, if at the present population size over `LARGE` bytes remain."""
        driver = self._driver
        share = self._goal.share(*driver.progress)
        if self._warned or share <= self._first_share or not driver.recorder.agent_reporters:
            return
        steps_taken = steps_of(driver.model) - self._first_step
        steps_left = steps_taken * (1 - share) / (share - self._first_share)
        log = driver.recorder.log
        n = log.row["N"]
        d = max(len(species.traits) for species in log.species)
        rows = steps_left * n
        if driver.paced and driver.stepper and driver.stepper.may_lengthen:
            rows = min(rows, max(MOST_ROWS, 10 * n))
        size = rows * (_ROW_BYTES + _TRAIT_BYTES * d)
        if size > LARGE:
            self._warned = True
            gigabytes = float(f"{size / 1e9:.2g}")
            warnings.warn(
                f"This run is on course to write up to about {gigabytes:,g} GB. For less, start it "
                "with --samples, or with --set record_individuals=false",
                stacklevel=2,
            )
