"""Read founders from a table as people save it. What is ambiguous is refused, never guessed."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.inputs import binary
from ad_mesa.inputs.delimited import read_delimited
from ad_mesa.inputs.numerals import Cells, parse_numbers
from ad_mesa.inputs.summaries import refuse_statistics
from ad_mesa.inputs.text import read_bytes
from ad_mesa.recording.tables import trait_names
from ad_mesa.simulation.founders import (
    Columns,
    FounderGroup,
    Query,
    Schema,
    split_by_population,
    warn_of_ambiguities,
)
from ad_mesa.simulation.founders.founding import is_table
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

MAX_BYTES = 100 * 2**20


class Founders(NamedTuple):
    """The (N, d) traits in a file, or a dictionary of such by population, and how they were got."""

    traits: Any
    path: Path
    columns: Any
    dropped: int

    def __str__(self) -> str:
        dropped = f". Dropped {self.dropped:,} row(s) with a missing value" * bool(self.dropped)
        if not isinstance(self.traits, dict):
            spans = _describe_ranges(self.columns, self.traits)
            return f"Read {len(self.traits):,} founder(s) from {self.path}: {spans}{dropped}"
        groups = [
            f"{len(own):,} {name}"
            + (f", {_describe_ranges(self.columns[name], own)}" if len(own) else "")
            for name, own in self.traits.items()
        ]
        return f"Read founders from {self.path}: {'; '.join(groups)}{dropped}"


def _describe_ranges(columns: list[str], given: Any) -> str:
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


def _refuse_numbering(cells: Cells, values: Floats, columns: Columns) -> None:
    """In a file with no header, raise if the first row or column only numbers the others."""
    n, d = values.shape
    if n < 4:
        return
    if not columns and d > 1 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all():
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
    columns: Columns | None = None,
    decimal: str | None = None,
    drop_missing: bool = False,
    schema: Schema | None = None,
) -> Founders:
    """The founders in a file with one row for each individual.

    Args:
        columns: The trait columns in order, or the column for each role. By default columns are
            found by name, and in a file with no header all are traits.
        decimal: "." or ",", where the numbers themselves do not show which it is.
        drop_missing: Whether to leave out individuals that lack a value.
        schema: What the model's individuals have. By default they have only unnamed traits.
    """
    if decimal is not None:
        checks.choice("decimal mark", decimal, ".,")
    query = Query(schema or Schema(), columns or ())
    data = read_bytes(path, MAX_BYTES, "table")
    reader = binary.reader_for(data, path)
    cells = reader(data, path, query) if reader else read_delimited(data, path, query, decimal)
    if reader and all("," not in text for text in cells.texts):
        decimal = "."
    numbers = parse_numbers(cells, decimal)
    is_bare_array = reader and not any(cells.labels) and not data.startswith(b"PK")
    is_sorted = query.schema.is_community and bool(cells.populations)
    if not is_sorted and not is_bare_array:
        _refuse_summary_rows(cells, numbers, query.columns)
    groups = split_by_population(cells, numbers, cells.roles, query, drop_missing)
    for name, group in groups.items() if is_sorted else ():
        _refuse_subtotals(cells, numbers, group, len(query.schema.traits[name]))
    warn_of_ambiguities(cells.title, cells.roles, query)
    dropped = len(numbers) - sum(len(group.founders) for group in groups.values())
    if not query.schema.is_community:
        return Founders(groups[None].founders, path, groups[None].headings, dropped)
    tables = {name: np.zeros((0, len(own))) for name, own in query.schema.traits.items()}
    tables.update({name: group.founders for name, group in groups.items()})
    headings = {name: group.headings for name, group in groups.items()}
    return Founders(tables, path, headings, dropped)


def _refuse_summary_rows(cells: Cells, numbers: Floats, columns: Columns) -> None:
    """Raise if a row is no individual, but a statistic or a numbering."""
    d = len(cells.roles.trait_columns)
    traits = cells if d == len(cells.columns) else cells.part(range(len(numbers)), range(d))
    refuse_statistics(traits, numbers[:, :d])
    if traits.columns[0].isdecimal() and not any(traits.labels):
        _refuse_numbering(traits, numbers[:, :d], columns)


def _refuse_subtotals(cells: Cells, numbers: Floats, group: FounderGroup, d: int) -> None:
    """Raise if a population has a row that is labelled as a statistic of its d traits."""
    rows = np.flatnonzero(group.rows).tolist()
    columns = [cells.columns.index(heading) for heading in group.headings[:d]]
    own = cells.part(rows, columns)
    names = {cells.populations[row] for row in rows}
    labels = [tuple(label for label in each if label not in names) for each in own.labels]
    refuse_statistics(own._replace(labels=labels), numbers[rows][:, columns], only_labelled=True)
