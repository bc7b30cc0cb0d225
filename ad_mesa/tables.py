"""The shape of the tidy tables that recording, run folders and analysis share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.checks import Floats

MOMENT = ("step", "time", "events")


class Sample(NamedTuple):
    """A population at one moment. `niches` is None if the table has no such column."""

    step: int
    time: float
    events: float
    traits: Floats
    niches: np.ndarray | None


class Log(ABC):
    """The rows of a run, live or saved, as analysis and figures read them.

    A `Recorder` and a saved run each have one, as `log`.

    Attributes:
        gap: The default distance between clusters, for each trait.
        algorithm: The first population's.
        schedulers: The live populations; none for a saved run.
    """

    gap: Any
    algorithm: str
    schedulers: list[Any]

    @property
    @abstractmethod
    def last_row(self) -> dict[str, Any] | None:
        """The last model row, if there is one."""

    @abstractmethod
    def individual_pieces(self) -> Iterator[pd.DataFrame]:
        """The table of individuals, in pieces that each hold whole moments."""

    @abstractmethod
    def ancestry(self) -> pd.DataFrame | None:
        """The family tree that was saved, if one was."""


def trait_names(d: int) -> list[str]:
    """trait_0, trait_1, …"""
    return [f"trait_{k}" for k in range(d)]


def trait_columns(table: pd.DataFrame) -> list[str]:
    """The table's trait columns, in order."""
    d = 0
    while f"trait_{d}" in table.columns:
        d += 1
    if not d:
        raise ValueError(f"The table needs a column trait_0, but has only {list(table.columns)}")
    return trait_names(d)


def samples_in(table: pd.DataFrame) -> Iterator[Sample]:
    """The moments of a table of individuals, in order."""
    present = [name for name in MOMENT if name in table.columns]
    traits = table[trait_columns(table)].to_numpy(np.float64)
    if not np.isfinite(traits).all():
        raise ValueError("The table's traits hold NaN or infinity; drop rows of other agents first")
    niches = table["niche"].to_numpy() if "niche" in table.columns else None
    keys = table[present].to_numpy(np.float64)
    order = np.lexsort(keys.T[::-1]) if present else np.arange(len(table))
    cuts = np.flatnonzero((np.diff(keys[order], axis=0) != 0).any(axis=1)) + 1
    for index, rows in enumerate(np.split(order, cuts) if len(table) else ()):
        moment = dict(zip(present, keys[rows[0]].tolist(), strict=True))
        yield Sample(
            int(moment.get("step", index)),
            moment.get("time", np.nan),
            int(moment["events"]) if "events" in moment else np.nan,
            traits[rows],
            None if niches is None else niches[rows],
        )
