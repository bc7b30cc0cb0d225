"""Read founders from a table as people save it. What is ambiguous is refused, never guessed."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa import checks
from ad_mesa.checks import Floats, Integers
from ad_mesa.founding import is_table
from ad_mesa.inputs import binary
from ad_mesa.inputs.columns import NoSuchColumns, plain
from ad_mesa.inputs.delimited import read_delimited
from ad_mesa.inputs.numerals import Cells, parse_numbers
from ad_mesa.inputs.summaries import refuse_statistics
from ad_mesa.inputs.text import read_bytes
from ad_mesa.tables import AGE, POSITIONS, locus_names, trait_names

MAX_BYTES = 100 * 2**20


class Founders(NamedTuple):
    """The (N, d) traits in a file, or a dictionary of such by population, and how they were got."""

    traits: Any
    path: Path
    columns: Any
    dropped: int

    def __str__(self) -> str:
        dropped = f". Dropped {self.dropped:,} row(s) with a missing trait" * bool(self.dropped)
        if not isinstance(self.traits, dict):
            spans = _spans(self.columns, self.traits)
            return f"Read {len(self.traits):,} founder(s) from {self.path}: {spans}{dropped}"
        groups = [
            f"{len(own):,} {name}" + (f", {_spans(self.columns[name], own)}" if len(own) else "")
            for name, own in self.traits.items()
        ]
        return f"Read founders from {self.path}: {'; '.join(groups)}{dropped}"


def _spans(columns: list[str], given: Any) -> str:
    traits = np.asarray(given)
    spans = zip(columns, traits.min(axis=0), traits.max(axis=0), strict=True)
    parts = [f"column {name} ({low:g} to {high:g})" for name, low, high in spans]
    return ", ".join(parts[:12]) + f" and {len(parts) - 12} more" * (len(parts) > 12)


def table_of_founders(founders: Any) -> pd.DataFrame:
    """An array, or a dictionary of them by population, as a table that can be read back."""
    if not isinstance(founders, dict):
        if is_table(founders):
            return founders
        return pd.DataFrame(founders, columns=trait_names(founders.shape[1]))
    tables = [table_of_founders(own).assign(population=name) for name, own in founders.items()]
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def founders_in(table: pd.DataFrame) -> Any:
    """The reverse of `table_of_founders`."""
    if "population" not in table:
        return table if is_table(table) else table.to_numpy()
    groups = table.drop(columns="population").groupby(table["population"], sort=False)
    return {name: founders_in(rows.dropna(axis=1).reset_index(drop=True)) for name, rows in groups}


def _homes(cells: Cells, names: list[str]) -> Integers:
    """Each row's population. Case matters only where it tells two names apart."""
    folded = {name.casefold(): name for name in names}
    known = {**(folded if len(folded) == len(names) else {}), **{name: name for name in names}}
    found = {}
    for row, text in zip(cells.rows, cells.populations, strict=True):
        if text not in found:
            plain = text if text in known else text.removeprefix("'").casefold()
            try:
                found[text] = names.index(
                    known.get(plain) or checks.choice("population", text, names)
                )
            except ValueError as error:
                raise ValueError(f"{cells.path}, row {row}: {error}") from None
    return np.array([found[text] for text in cells.populations], np.int64)


def _places(cells: Cells, traits: dict[Any, list[Any]]) -> dict[Any, list[int]]:
    """Each population's columns: by its traits' names if the header has them, else in order."""
    header = list(cells.columns)
    return {
        population: list(map(header.index, names) if {*names} <= {*header} else range(len(names)))
        for population, names in traits.items()
    }


def _lacking(
    cells: Cells, values: Floats, places: dict[str, list[int]], homes: Integers
) -> np.ndarray:
    """The cells of traits that their rows' populations do not have, which must be empty."""
    widths = np.array([len(own) for own in places.values()])[homes]
    if widths.max() > values.shape[1]:
        name = cells.populations[widths.argmax()]
        raise ValueError(
            f"{cells.path}: {name} has {widths.max()} traits, but the trait columns are "
            f"{', '.join(cells.columns)}"
        )
    columns = np.arange(values.shape[1])
    lacking = np.array([~np.isin(columns, own) for own in places.values()])[homes]
    if (extra := lacking & ~np.isnan(values)).any():
        row = int(extra.argmax()) // values.shape[1]
        fault = f"is one trait too many: {cells.populations[row]} has {widths[row]}"
        raise cells.error(int(extra.argmax()), fault)
    return lacking


def _cells_in(read: Callable[[Any], Cells], columns: Any, traits: Callable[[], Any]) -> Cells:
    """The columns that were asked for; or trait_0, …; or those that have the traits' names."""
    try:
        return read(columns)
    except ValueError:
        with contextlib.suppress(ValueError, TypeError):  # the first refusal says more
            names = [] if columns else [name for own in traits().values() for name in own]
            if names and all(names):
                return read(list(dict.fromkeys(names)))
        raise


def _has_column(read: Callable[[Any], Cells], name: str) -> bool:
    try:
        read([name])
    except NoSuchColumns:
        return False
    return True


def _with_bodies(traits: Floats, bodies: Floats, names: list[str]) -> Any:
    """The traits alone; or, if there are ages, positions or loci, a table of both."""
    if not names:
        return traits
    return pd.DataFrame(np.hstack([traits, bodies]), columns=trait_names(traits.shape[1]) + names)


def _refuse_numbering(cells: Cells, values: Floats, columns: list[str] | None) -> None:
    """In a file with no header, raise if the first row or column only numbers the others."""
    n, d = values.shape
    if n < 4:
        return
    if columns is None and d > 1 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all():
        raise ValueError(
            f"{cells.path}: the first column only counts the rows. Give the numbers of the trait "
            "columns, as in --columns 2"
        )
    if [text.strip() for text in cells.texts[:d]] != [str(k) for k in range(d)]:
        return
    low, high = np.nanmin(values[1:], axis=0), np.nanmax(values[1:], axis=0)
    is_apart = (abs(values[0] - (low + high) / 2) > high - low).any()
    if is_apart or not any(text.strip().lstrip("-").isdecimal() for text in cells.texts[d:]):
        raise ValueError(
            f"{cells.path}, row {cells.rows[0]}: this may be the header that pandas gives to "
            "unnamed columns. Replace it with trait_0, …; or if it is a founder, add that above it"
        )


def read_founders(
    path: Path,
    columns: list[str] | None = None,
    decimal: str | None = None,
    drop_missing: bool = False,
    populations: Callable[[], dict[Any, list[Any]]] = dict,
    bodily: Callable[[], list[str]] = list,
) -> Founders:
    """The founders in a file with one row for each individual.

    Args:
        columns: The trait columns, in order; by default trait_0, trait_1, …, or the traits' names,
            or all the columns of a file with no header.
        decimal: "." or ",", where the numbers themselves do not show which it is.
        drop_missing: Whether to leave out individuals that lack a trait.
        populations, bodily: As `ModelSpec`'s methods. They are called only if need be.
    """
    if decimal is not None:
        checks.choice("decimal mark", decimal, ".,")
    data = read_bytes(path, MAX_BYTES, "table")
    reader = binary.reader_for(data, path)
    populations = functools.cache(populations)  # each call builds the model
    bodily = functools.cache(bodily)

    def read(names: Any) -> Cells:
        return reader(data, path, names) if reader else read_delimited(data, path, names, decimal)

    cells = _cells_in(read, columns, populations)
    d = len(cells.columns)
    others = [name for name in (AGE, *POSITIONS) if name not in map(plain, cells.columns)]
    extra = [name for name in others if _has_column(read, name)]
    if _has_column(read, *locus_names([1])):
        extra += [name for name in bodily() if name not in (AGE, *POSITIONS)]
    extra = extra and [name for name in bodily() if name in extra]
    if 0 < len(axes := {*extra} & {*POSITIONS}) < len({*bodily()} & {*POSITIONS}):
        raise ValueError(f"{path} has the column {axes.pop()}, but needs both of {POSITIONS}")
    whole = read(cells.columns + extra) if extra else cells
    if reader and all("," not in text for text in whole.texts):
        decimal = "."
    numbers = parse_numbers(whole, decimal)
    values, bodies = numbers[:, :d], numbers[:, d:]
    missing = np.isnan(numbers)
    is_community = cells.populations and None not in populations()
    places = _places(cells, populations()) if is_community else {}
    if places:  # a row of statistics would name no population
        homes = _homes(cells, list(places))
        missing[:, :d] &= ~_lacking(cells, values, places, homes)
    elif reader is None or any(cells.labels) or data.startswith(b"PK"):  # a bare array has none
        refuse_statistics(cells, values)
        if cells.columns[0].isdecimal() and not any(cells.labels):
            _refuse_numbering(cells, values, columns)
    complete = ~missing.any(axis=1)
    if missing.any() and not (drop_missing and complete.any()):
        index = int(missing.argmax())
        fault = "is not a number" if whole.texts[index].strip() else "is empty"
        mend = f"Fill it in, or leave out the {(~complete).sum():,} such row(s) with --drop-missing"
        raise whole.error(index, f"{fault}. {mend if complete.any() else 'No row has every trait'}")
    dropped = int((~complete).sum())
    if not places:
        traits = _with_bodies(values[complete], bodies[complete], extra)
        return Founders(traits, path, whole.columns, dropped)
    tables = {}
    names = {}
    for home, (name, own) in enumerate(places.items()):
        rows = complete & (homes == home)
        own = [k for k in own if k < d]
        tables[name] = _with_bodies(values[rows][:, own], bodies[rows], extra)
        names[name] = [cells.columns[k] for k in own] + whole.columns[d:]
    return Founders(tables, path, names, dropped)
