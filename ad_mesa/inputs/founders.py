"""Read founders from a table as people save it. What is ambiguous is refused, never guessed."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.inputs import text as texts
from ad_mesa.inputs.numerals import Cells, parse_numbers
from ad_mesa.scheduler import MAX_POPULATION

MAX_BYTES = 100 * 2**20
MAX_TRAITS = 1000
_HEADER_LINES = 50
_DELIMITERS = (";", "\t", ",", "|", " ")
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"}


def _plain(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().strip("'\"").casefold()
    return re.sub(r"^trait(?=\d)", "trait_", re.sub(r"[\s_.\-]+", "_", name))


def _positions(header: list[str], columns: list[str] | None, where: str) -> list[int] | None:
    """Where the trait columns are, or None if this is not the header."""
    names = [_plain(name) for name in header]
    wanted = [_plain(name) for name in columns or ()]
    if columns is None:
        numbers = [int(name[6:]) for name in names if re.fullmatch(r"trait_\d{1,9}", name)]
        if max(numbers, default=0) >= MAX_TRAITS:
            raise ValueError(f"{where}: at most {MAX_TRAITS} traits are allowed")
        wanted = [f"trait_{k}" for k in range(max(numbers, default=-1) + 1)]
    if not set(wanted) & set(names):
        return None
    for name in wanted:
        if names.count(name) != 1:
            fault = "appears twice" if name in names else "is missing"
            raise ValueError(
                f"{where}: the column {name} {fault} in {header[:20]}. Name the trait columns "
                "with --columns"
            )
    return [names.index(name) for name in wanted]


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    for row in reader:
        yield reader.line_num, row


def _find_header(
    text: str, columns: list[str] | None, path: Path, doubts: list[ValueError]
) -> tuple[int, str, list[int]] | None:
    """The header's line, the delimiter, and the trait columns' positions. Notes near misses."""
    for line, content in enumerate(text[: 2**20].split("\n")[:_HEADER_LINES], start=1):
        # Spaces come last, and only where no other delimiter is in use.
        for delimiter in _DELIMITERS[: -1 if re.search(r"[;\t,|]", content) else None]:
            try:
                header = next(_rows(content, delimiter), (0, []))[1]
                if delimiter == " " and len(header) > 1 and not _numbers_follow(text, line):
                    continue  # a title that mentions a trait
                if found := _positions(header, columns, f"{path}, row {line}"):
                    return line, delimiter if len(header) > 1 else "\t", found
            except (ValueError, csv.Error) as error:
                doubts.append(ValueError(str(error)))
    return None


def _numbers_follow(text: str, line: int) -> bool:
    following = (each for each in text[: 2**20].split("\n")[line:] if each.strip())
    return bool(re.search(r"\d\"?\s+\S*\d", next(following, "")))


def _cells(text: str, path: Path, line: int, delimiter: str, positions: list[int]) -> Cells:
    body = text.split("\n", line - 1)[-1]
    rows = _rows(body, delimiter)
    header = next(rows)[1]
    names = [_plain(name) for name in header]
    width = max(index for index, name in enumerate(names) if name) + 1
    moments = [names.index("step")] if "step" in names else []
    cells = Cells(path, [header[k].strip() for k in positions], delimiter, [], [])
    if width == 1 and (missing := re.search(r'^""$', body, re.MULTILINE)):  # how pandas writes NaN
        place = f"row {line + body.count(chr(10), 0, missing.start())}, column {cells.columns[0]}"
        raise ValueError(f"{path}, {place}: the cell is empty")
    first: list[str] = []
    for offset, row in rows:
        number = line - 1 + offset
        if not any(map(str.strip, row)) or row[0].startswith("# "):  # not #N/A
            continue
        if any(map(str.strip, row[width:])):
            raise ValueError(
                f"{path}, row {number}: {len(row)} cells under a header of {width}. If numbers "
                "have decimal commas, save the file with semicolons between the cells"
            )
        row += [""] * (width - len(row))
        first = first or row
        if any(row[k] != first[k] for k in moments):
            raise ValueError(
                f"{path}, row {number}, column step: the table holds several steps. Keep one"
            )
        if len(row) > len(positions) and not _SUMMARY_WORDS.isdisjoint(
            c.strip(" :").lower() for c in row
        ):
            raise ValueError(
                f"{path}, row {number}: this looks like a total, not an individual. Remove it"
            )
        if len(cells.rows) == MAX_POPULATION:
            raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
        cells.rows.append(number)
        cells.texts.extend(row[k] for k in positions)
    return cells


def _from_parquet(data: bytes, path: Path, columns: list[str] | None) -> Floats | None:
    file = pq.ParquetFile(io.BytesIO(data))
    names = file.schema_arrow.names
    if (positions := _positions(names, columns, str(path))) is None:
        return None
    if file.metadata.num_rows > MAX_POPULATION:
        raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
    if "step" in names and len(file.read(["step"])["step"].unique()) > 1:
        raise ValueError(f"{path}, column step: the table holds several steps. Keep one")
    table = file.read([names[k] for k in positions])
    return checks.array(str(path), np.column_stack(table.columns), ndim=(2,))


def _from_text(
    data: bytes, path: Path, columns: list[str] | None, decimal: str | None
) -> Floats | None:
    """Legacy code pages are tried in turn, until the header shows the names that were asked for."""
    readings = filter(None, (texts.decoded(data, each) for each in texts.readings(data, path)))
    doubts: list[ValueError] = []
    for text in itertools.islice(readings, None if columns else 1):
        if (header := _find_header(text, columns, path, doubts)) is not None:
            try:
                return parse_numbers(_cells(text, path, *header), decimal)
            except csv.Error as error:
                raise ValueError(f"{path} cannot be read as a table: {error}") from None
    if doubts:
        raise doubts[0]
    return None


def read_initial(
    path: Path, columns: list[str] | None = None, decimal: str | None = None
) -> Floats:
    """The (N, d) traits in a CSV, TSV or Parquet file with one row for each individual.

    Args:
        columns: The trait columns, in order; by default trait_0, trait_1, ….
        decimal: "." or ",", where the numbers themselves do not show which it is.
    """
    if decimal is not None:
        checks.choice("decimal mark", decimal, ".,")
    data = texts.read_bytes(path, MAX_BYTES, "table")
    read = _from_parquet if data.startswith(b"PAR1") else partial(_from_text, decimal=decimal)
    if (traits := read(data, path, columns)) is None:
        raise ValueError(
            f"{path} has no header with {', '.join(columns or ['trait_0'])} in its first "
            f"{_HEADER_LINES} rows. Add one, or name the trait columns with --columns"
        )
    return traits
