"""Find the header among rows of cells, and collect the rows below it, for any kind of file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ad_mesa.inputs.numerals import Cells, is_missing, looks_like_a_number
from ad_mesa.simulation.founders.query import Query
from ad_mesa.simulation.founders.roles import (
    MAX_TRAITS,
    Roles,
    assign_roles,
    errors_located_in,
    find_traits,
    is_any_found,
)
from ad_mesa.simulation.scheduler import MAX_POPULATION

HEADER_ROWS = 50  # the header must be among this many first rows

Row = tuple[int, list[str]]  # a row's number in the file, and its cells


class NoSuchColumns(ValueError):
    """A file has no header with the trait columns."""


def roles_of(header: list[str], query: Query, where: str) -> Roles | None:
    """Return the roles of the columns, or None if this row is not the header."""
    with errors_located_in(where):
        traits = find_traits(header, query)
        if not is_any_found(traits) or _is_a_row_of_data(header, query):
            return None
        return assign_roles(header, query, traits)


def _is_a_row_of_data(header: list[str], query: Query) -> bool:
    """Return whether a row that matches the user's columns is nevertheless data.

    A row of numbers is a header only if they are whole, as years are, and the user's columns cannot
    be read as column numbers.
    """
    if not all(map(looks_like_a_number, header)):
        return False
    asked = {name.strip() for name in query.choice_in(header).trait_columns}
    is_by_number = asked <= {*_column_numbers(len(header))}
    return is_by_number or not all(name.strip().isdecimal() for name in header)


def _column_numbers(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


def is_over_numbers(roles: Roles, row: Sequence[str]) -> bool:
    """Return whether a row has numbers in the trait columns. This tells a header from a title."""
    cells = [row[k] if k < len(row) else "" for k in roles.trait_columns]
    is_data = all(looks_like_a_number(cell) or is_missing(cell) for cell in cells)
    return is_data and any(map(str.strip, cells))


def with_traits(query: Query, header: list[str], traits: list[str]) -> Query:
    """Return the query with `traits` as its trait columns, and its other roles unchanged."""
    others = query.choice_in(header).others
    pairs = [f"{role}={name or ''}" for role, name in others.items()]
    return replace(query, columns=[*traits, *pairs])


def numbered_roles(width: int, query: Query, where: str) -> Roles:
    """Assign roles without a header. Columns are numbered from 1, and by default all are traits."""
    header = _column_numbers(width)
    with errors_located_in(where):
        choice = query.choice_in(header)
    asked = {*choice.trait_columns, *choice.other_columns}
    if not asked <= {*header}:
        raise NoSuchColumns(
            f"{where} has no header, only {width} column(s) of numbers. Leave out --columns to "
            "read them all, or give their numbers, counted from 1"
        )
    with errors_located_in(where):
        if not choice.trait_columns:
            if width > MAX_TRAITS:
                raise ValueError(f"at most {MAX_TRAITS} traits are allowed")
            query = with_traits(query, header, [name for name in header if name not in asked])
        return assign_roles(header, query, find_traits(header, query))


def no_such_columns(path: Path, query: Query, rows: Iterable[list[str]]) -> ValueError:
    """Return the error for a file that has no header with the traits among its first rows."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    headers = [row for row in filled if row and not any(map(looks_like_a_number, row))]
    usual = " or ".join(["trait_0", *query.schema.trait_names[:1]])
    asked = ",".join(query.choice_in([]).trait_columns) or usual
    message = f"{path} has no header with {asked} in its first {HEADER_ROWS} rows."
    if not headers:
        return NoSuchColumns(f"{message} Add one, or name the trait columns with --columns")
    found = ", ".join(map(repr, max(headers, key=len)[:30]))
    return NoSuchColumns(f"{message} Its columns are {found}. Name the traits with --columns")


def cells_of(rows: Iterable[Row], roles: Roles, path: Path, delimiter: str = "") -> Cells:
    """Collect the rows below a header, skipping empty rows and comments."""
    width = max(index for index, name in enumerate(roles.header) if name) + 1
    numeric, step = roles.numeric, roles.step
    others = sorted(set(range(width)).difference(roles.trait_columns))
    cells = Cells(path, roles, delimiter)
    first: list[str] = []
    follows_gap = False
    for number, row in rows:
        if not any(map(str.strip, row)):
            follows_gap = True
            continue
        if row[0].startswith(("# ", "% ")):  # a comment, whereas #N/A is a missing value
            continue
        where = f"{path}, row {number}"
        _require_row_width(row, roles, width, delimiter, where)
        row = row + [""] * (width - len(row))
        first = first or row
        if step is not None and row[step] != first[step]:
            raise ValueError(f"{where}, column step: the table holds several steps. Keep one")
        if len(cells.rows) == MAX_POPULATION:
            raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
        if follows_gap and cells.rows:
            cells.after_a_gap.add(len(cells.rows))
        follows_gap = False
        cells.rows.append(number)
        if roles.population is not None:
            cells.populations.append(row[roles.population].strip())
        cells.texts.extend(row[k] for k in numeric)
        cells.labels.append(tuple(row[k].strip() for k in others if row[k].strip()))
    return cells


def _require_row_width(
    row: list[str], roles: Roles, width: int, delimiter: str, where: str
) -> None:
    """Raise if a row has extra cells that are not empty, or a number split at a decimal comma."""
    if len(row) <= width:
        return
    split_number = False
    if delimiter == "," and len(row) > len(roles.header):
        head = ",".join(cell.strip() for cell in row[: max(roles.numeric) + 2])
        split_number = "." not in head and bool(re.search(r"(^|,)[+-]?\d+,\d+(,|$)", head))
        split_number &= len([cell for cell in row if cell.strip()]) > len(roles.numeric)
    if split_number or any(map(str.strip, row[width:])):
        advice = "Give every column a name, and put text that holds the delimiter in quotes"
        if delimiter == ",":
            remedy = "save the file with semicolons between the cells"
            advice = f"If numbers have decimal commas, {remedy}"
        raise ValueError(f"{where}: {len(row)} cells under a header of {width}. {advice}")
