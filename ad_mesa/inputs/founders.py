"""Read founders from a file. A table that is ambiguous is refused, and never guessed at."""

from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ad_mesa.inputs import binary
from ad_mesa.inputs.delimited import read_delimited
from ad_mesa.inputs.numerals import parse_numbers
from ad_mesa.inputs.summaries import refuse_subtotals, refuse_summary_rows
from ad_mesa.inputs.text import read_bytes
from ad_mesa.recording.tables import trait_names
from ad_mesa.simulation.founders.founding import is_table
from ad_mesa.simulation.founders.query import Columns, Query, Schema
from ad_mesa.simulation.founders.rows import FounderGroup, split_by_population, warn_of_ambiguities
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

MAX_BYTES = 100 * 2**20

# An array of traits or a table with standard columns, or a dictionary of these by population.
FounderTables: TypeAlias = Floats | pd.DataFrame | dict[str, Floats | pd.DataFrame]


class Founders(NamedTuple):
    """The founders in a file, and a sentence that tells the user what was read."""

    traits: FounderTables
    report: str


def _describe_ranges(group: FounderGroup) -> str:
    values = np.asarray(group.founders)
    ranges = zip(group.headings, values.min(axis=0), values.max(axis=0), strict=True)
    parts = [f"column {name} ({low:g} to {high:g})" for name, low, high in ranges]
    return ", ".join(parts[:12]) + f" and {len(parts) - 12} more" * (len(parts) > 12)


def table_of_founders(founders: FounderTables) -> pd.DataFrame:
    """Convert founders to one table, from which `founders_in` can restore them."""
    if not isinstance(founders, dict):
        if is_table(founders):
            return founders
        return pd.DataFrame(founders, columns=trait_names(founders.shape[1]))
    tables = [table_of_founders(own).assign(population=name) for name, own in founders.items()]
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def founders_in(table: pd.DataFrame) -> FounderTables:
    """Restore the founders from a table that `table_of_founders` made."""
    if "population" not in table:
        return table if is_table(table) else table.to_numpy()
    groups = table.drop(columns="population").groupby(table["population"], sort=False)
    return {name: founders_in(rows.dropna(axis=1).reset_index(drop=True)) for name, rows in groups}


def read_founders(
    path: Path,
    columns: Columns | None = None,
    decimal: str | None = None,
    drop_missing: bool = False,
    schema: Schema | None = None,
) -> Founders:
    """Read the founders from a file that has one row for each individual.

    Args:
        columns: The trait columns in order, or the column for each role. By default columns are
            found by name, and in a file with no header all are traits.
        decimal: "." or ",", if the numbers themselves do not show which is the decimal mark.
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
        refuse_summary_rows(cells, numbers, bool(query.columns))
    groups = split_by_population(cells, numbers, drop_missing)
    for name, group in groups.items() if is_sorted else ():
        refuse_subtotals(cells, numbers, group, len(query.schema.traits[name]))
    warn_of_ambiguities(cells)
    dropped = len(numbers) - sum(len(group.founders) for group in groups.values())
    note = f". Dropped {dropped:,} row(s) with a missing value" if dropped else ""
    if not query.schema.is_community:
        table, ranges = groups[None].founders, _describe_ranges(groups[None])
        return Founders(table, f"Read {len(table):,} founder(s) from {path}: {ranges}{note}")
    tables = {}
    parts = []
    for name, traits in query.schema.traits.items():
        table = groups[name].founders if name in groups else np.zeros((0, len(traits)))
        tables[str(name)] = table
        ranges = f", {_describe_ranges(groups[name])}" if len(table) else ""
        parts.append(f"{len(table):,} {name}{ranges}")
    return Founders(tables, f"Read founders from {path}: {'; '.join(parts)}{note}")
