"""Find the trait columns in rows of cells, whichever kind of file they came from."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ad_mesa.inputs.numerals import Cells, looks_like_a_number
from ad_mesa.scheduler import MAX_POPULATION

MAX_TRAITS = 1000
HEADER_ROWS = 50  # the header is sought among this many

Row = tuple[int, list[str]]  # its number in the file, and its cells


class NoSuchColumns(ValueError):
    """No header has the trait columns."""


class Layout(NamedTuple):
    """A table's column names, and where among them the traits are."""

    names: list[str]
    traits: list[int]


def plain(name: str) -> str:
    """A column's name, without what people vary without meaning to."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().strip("'\"").casefold()
    return re.sub(r"^trait(?=\d)", "trait_", re.sub(r"[\s_.\-]+", "_", name))


def _rejoined(columns: list[str], names: list[str]) -> Iterator[str]:
    """The names that were asked for. One that holds a comma has come here in pieces."""
    first = 0
    while first < len(columns):
        ends = range(len(columns), first, -1)
        stop = next((k for k in ends if plain(",".join(columns[first:k])) in names), first + 1)
        yield plain(",".join(columns[first:stop]))
        first = stop


def layout_of(header: list[str], columns: list[str] | None, where: str) -> Layout | None:
    """Where the trait columns are, or None if this is not the header."""
    names = [plain(name) for name in header]
    if columns is None:
        numbers = [int(name[6:]) for name in names if re.fullmatch(r"trait_\d{1,9}", name)]
        if max(numbers, default=0) >= MAX_TRAITS:
            raise ValueError(f"{where}: at most {MAX_TRAITS} traits are allowed")
        wanted = [f"trait_{k}" for k in range(max(numbers, default=-1) + 1)]
    else:
        wanted = list(_rejoined(columns, names))
    if not set(wanted) & set(names):
        return None
    if all(map(looks_like_a_number, header)):  # a header of years, say; or only a row of data
        by_position = set(wanted) <= {str(k + 1) for k in range(len(names))}
        if by_position or not all(map(str.isdecimal, names)):
            return None
    for name in wanted:
        if names.count(name) != 1:
            fault = "appears twice" if name in names else "is missing"
            raise ValueError(
                f"{where}: the column {name} {fault} in {header[:20]}. Name the trait columns "
                "with --columns"
            )
    return Layout([name.strip() for name in header], [names.index(name) for name in wanted])


def numbered_layout(width: int, columns: list[str] | None, where: str) -> Layout:
    """For numbers with no header: all the columns, or those asked for by number from 1."""
    names = [str(number + 1) for number in range(width)]
    if columns is None and width > MAX_TRAITS:
        raise ValueError(f"{where}: at most {MAX_TRAITS} traits are allowed")
    wanted = [name.strip() for name in columns or names]
    if not set(wanted) <= set(names):
        raise NoSuchColumns(
            f"{where} has no header, only {width} column(s) of numbers. Leave out --columns to "
            "read them all, or give their numbers, counted from 1"
        )
    return Layout(names, [names.index(name) for name in wanted])


def no_such_columns(path: Path, columns: list[str] | None, rows: Iterable[list[str]]) -> ValueError:
    """The error for a file whose first rows have no header with the traits."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    headers = [row for row in filled if row and not any(map(looks_like_a_number, row))]
    asked = ",".join(columns or ["trait_0"])
    message = f"{path} has no header with {asked} in its first {HEADER_ROWS} rows."
    if not headers:
        return NoSuchColumns(f"{message} Add one, or name the trait columns with --columns")
    found = ", ".join(map(repr, max(headers, key=len)[:30]))
    return NoSuchColumns(f"{message} Its columns are {found}. Name the traits with --columns")


def cells_of(rows: Iterable[Row], layout: Layout, path: Path, delimiter: str = "") -> Cells:
    """The trait cells of the rows below a header, and what their other cells say."""
    names = [plain(name) for name in layout.names]
    width = max(index for index, name in enumerate(names) if name) + 1
    steps = [names.index("step")] if "step" in names else []
    homes = [names.index("population")] if "population" in names else []
    others = [k for k in range(width) if k not in layout.traits]
    cells = Cells(path, [layout.names[k] for k in layout.traits], delimiter, [], [], [], set(), [])
    first: list[str] = []
    apart = False
    for number, row in rows:
        if not any(map(str.strip, row)):
            apart = True
            continue
        if row[0].startswith(("# ", "% ")):  # not #N/A
            continue
        _require_fit(row, layout, width, delimiter, f"{path}, row {number}")
        row = row + [""] * (width - len(row))
        first = first or row
        if any(row[k] != first[k] for k in steps):
            raise ValueError(
                f"{path}, row {number}, column step: the table holds several steps. Keep one"
            )
        if len(cells.rows) == MAX_POPULATION:
            raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
        if apart and cells.rows:
            cells.after_a_gap.add(len(cells.rows))
        apart = False
        cells.rows.append(number)
        cells.populations.extend(row[k].strip() for k in homes)
        cells.texts.extend(row[k] for k in layout.traits)
        cells.labels.append(tuple(row[k].strip() for k in others if row[k].strip()))
    return cells


def _require_fit(row: list[str], layout: Layout, width: int, delimiter: str, where: str) -> None:
    """Raise if a row has more cells than its header, unless they are only empty ones."""
    if len(row) <= width:
        return
    split_number = False
    if delimiter == "," and len(row) > len(layout.names):
        head = ",".join(cell.strip() for cell in row[: max(layout.traits) + 2])
        split_number = "." not in head and bool(re.search(r"(^|,)[+-]?\d+,\d+(,|$)", head))
        split_number &= len([cell for cell in row if cell.strip()]) > len(layout.traits)
    if split_number or any(map(str.strip, row[width:])):
        mend = "Give every column a name, and put text that holds the delimiter in quotes"
        if delimiter == ",":
            mend = "If numbers have decimal commas, save the file with semicolons between the cells"
        raise ValueError(f"{where}: {len(row)} cells under a header of {width}. {mend}")
