"""Read founders from a table as people save it. What is ambiguous is refused, never guessed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.inputs import binary
from ad_mesa.inputs.delimited import read_delimited
from ad_mesa.inputs.numerals import Cells, parse_numbers
from ad_mesa.inputs.summaries import refuse_statistics
from ad_mesa.inputs.text import read_bytes

MAX_BYTES = 100 * 2**20


class Founders(NamedTuple):
    """The (N, d) traits in a file, and how they were come by."""

    traits: Floats
    path: Path
    columns: list[str]
    dropped: int

    def __str__(self) -> str:
        lows = self.traits.min(axis=0)
        highs = self.traits.max(axis=0)
        spans = zip(self.columns, lows, highs, strict=True)
        parts = [f"column {name} ({low:g} to {high:g})" for name, low, high in spans]
        listed = ", ".join(parts[:12]) + f" and {len(parts) - 12} more" * (len(parts) > 12)
        dropped = f". Dropped {self.dropped:,} row(s) with a missing trait" * bool(self.dropped)
        return f"Read {len(self.traits):,} founder(s) from {self.path}: {listed}{dropped}"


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
) -> Founders:
    """The founders in a file with one row for each individual.

    Args:
        columns: The trait columns, in order; by default trait_0, trait_1, …, or all the columns of
            a file with no header.
        decimal: "." or ",", where the numbers themselves do not show which it is.
        drop_missing: Whether to leave out individuals that lack a trait.
    """
    if decimal is not None:
        checks.choice("decimal mark", decimal, ".,")
    data = read_bytes(path, MAX_BYTES, "table")
    reader = binary.reader_for(data, path)
    if reader is None:
        cells = read_delimited(data, path, columns, decimal)
    else:
        cells = reader(data, path, columns)
        decimal = "." if all("," not in text for text in cells.texts) else decimal
    values = parse_numbers(cells, decimal)
    if reader is None or any(cells.labels) or data.startswith(b"PK"):  # a bare array has none
        refuse_statistics(cells, values)
        if cells.columns[0].isdecimal() and not any(cells.labels):
            _refuse_numbering(cells, values, columns)
    missing = np.isnan(values)
    complete = ~missing.any(axis=1)
    if missing.any() and not (drop_missing and complete.any()):
        index = int(missing.argmax())
        fault = "is not a number" if cells.texts[index].strip() else "is empty"
        mend = f"Fill it in, or leave out the {(~complete).sum():,} such row(s) with --drop-missing"
        raise cells.error(index, f"{fault}. {mend if complete.any() else 'No row has every trait'}")
    return Founders(values[complete], path, cells.columns, int((~complete).sum()))
