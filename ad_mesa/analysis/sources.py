"""One way to read a live model, a DataCollector, a saved run or a plain table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.tables import Sample, samples_in, trait_columns


def individuals(source: Any) -> pd.DataFrame:
    """One row for each individual at each recorded moment: step, id, time, events, trait_0, ….

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or such a table itself.
    """
    source = getattr(source, "datacollector", source)
    if isinstance(source, pd.DataFrame):
        if "AgentID" not in source.index.names:
            return source
        return source.reset_index().rename(columns={"Step": "step", "AgentID": "id"})
    if hasattr(source, "get_agent_vars_dataframe"):
        return individuals(source.get_agent_vars_dataframe())
    if hasattr(source, "_individual_parts"):
        return source.individuals
    raise TypeError(
        f"Expected a model, a DataCollector, a saved run or a DataFrame, not {source!r}"
    )


def summary(source: Any) -> pd.DataFrame | None:
    """The model rows, if the source has any of ours."""
    source = getattr(source, "datacollector", source)
    if hasattr(source, "_censuses"):
        return source.get_model_vars_dataframe()
    return source.summary if hasattr(source, "_individual_parts") else None


def samples(source: Any) -> Iterator[Sample]:
    """Each recorded population in turn. A saved run is read a piece at a time."""
    pieces = getattr(source, "_individual_parts", lambda: [individuals(source)])
    d = 1
    for table in pieces():
        d = len(trait_columns(table))
        yield from samples_in(table)
    end = _last_row(source)
    if end is not None and end["N"] == 0:  # the dead have no rows
        yield Sample(end["step"], end["time"], end["events"], np.zeros((0, d)), None)


def _last_row(source: Any) -> dict[str, Any] | None:
    source = getattr(source, "datacollector", source)
    return getattr(source, "_row", None) if not isinstance(source, pd.DataFrame) else None


def thinned(source: Any, moments: int = 400, size: int = 2000) -> list[Sample]:
    """About `moments` evenly spaced samples, the last among them, of at most `size` individuals."""
    kept, stride, sample = [], 1, None
    for index, whole in enumerate(samples(source)):
        n = len(whole.traits)
        rows = np.linspace(0, n - 1, min(n, size)).astype(int)
        sample = whole._replace(traits=whole.traits[rows], niches=None)
        if index % stride == 0:
            kept.append(sample)
            if len(kept) > 1.5 * moments:
                kept, stride = kept[::2], 2 * stride
    if sample is None:
        raise ValueError("No individuals have been recorded")
    return kept if kept[-1] is sample else [*kept, sample]


def gap_of(source: Any, gap: Any) -> Any:
    """`gap` if it is given, and else the default that the source carries."""
    if gap is None:
        source = getattr(source, "datacollector", source)
        gap = (
            source.attrs.get("gap")
            if isinstance(source, pd.DataFrame)
            else getattr(source, "_gap", None)
        )
    if gap is None:
        raise ValueError(
            "This table does not say how far apart clusters are. Pass gap=..., "
            "usually the mutation width"
        )
    return gap
