"""Find the header in rows of cells, whichever kind of file they came from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ad_mesa.inputs.numerals import Cells, is_missing, looks_like_a_number
from ad_mesa.simulation.founders import (
    MAX_TRAITS,
    Query,
    Roles,
    assign_roles,
    find_traits,
    is_any_found,
)
from ad_mesa.simulation.scheduler import MAX_POPULATION

HEADER_ROWS = 50  # the header is sought among this many

Row = tuple[int, list[str]]  # its number in the file, and its cells


class NoSuchColumns(ValueError):
    """No header has the trait columns."""


def roles_of(header: list[str], query: Query, where: str) -> Roles | None:
    """What each column is for, or None if this is not the header."""
    try:
        traits = find_traits(header, query)
        if not is_any_found(traits) or _is_a_row_of_data(header, query):
            return None
        return assign_roles(header, query, traits)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _is_a_row_of_data(header: list[str], query: Query) -> bool:
    """Numbers are a header only if they are whole, as years are, and not columns' own numbers."""
    if not all(map(looks_like_a_number, header)):
        return False
    choice = query.choice_in(header)
    asked = {name.strip() for name in (*choice.listed, *choice.traits.values())}
    is_by_number = asked <= {*_numbers(len(header))}
    return is_by_number or not all(name.strip().isdecimal() for name in header)


def _numbers(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


def is_over_numbers(roles: Roles, row: Sequence[str]) -> bool:
    """Whether a row has numbers under the traits' headings. A title may name a trait too."""
    cells = [row[k] if k < len(row) else "" for k in roles.trait_columns]
    is_data = all(looks_like_a_number(cell) or is_missing(cell) for cell in cells)
    return is_data and any(map(str.strip, cells))


def with_traits(query: Query, header: list[str], traits: list[str]) -> Query:
    """The query with these as the trait columns, and its other roles as they were."""
    others = query.choice_in(header).others
    pairs = [f"{role}={name or ''}" for role, name in others.items()]
    return replace(query, columns=[*traits, *pairs])


def numbered_roles(width: int, query: Query, where: str) -> Roles:
    """For numbers with no header, whose columns are counted from 1. By default all are traits."""
    header = _numbers(width)
    try:
        choice = query.choice_in(header)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    asked = [*choice.listed, *choice.traits.values(), *filter(None, choice.others.values())]
    if not {*asked} <= {*header}:
        raise NoSuchColumns(
            f"{where} has no header, only {width} column(s) of numbers. Leave out --columns to "
            "read them all, or give their numbers, counted from 1"
        )
    if not choice.listed and not choice.traits:
        if width > MAX_TRAITS:
            raise ValueError(f"{where}: at most {MAX_TRAITS} traits are allowed")
        query = with_traits(query, header, [name for name in header if name not in asked])
    try:
        return assign_roles(header, query, find_traits(header, query))
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def no_such_columns(path: Path, query: Query, rows: Iterable[list[str]]) -> ValueError:
    """The error for a file whose first rows have no header with the traits."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    headers = [row for row in filled if row and not any(map(looks_like_a_number, row))]
    choice = query.choice_in([])
    usual = " or ".join(["trait_0", *query.schema.trait_names[:1]])
    asked = ",".join([*choice.listed, *choice.traits.values()]) or usual
    message = f"{path} has no header with {asked} in its first {HEADER_ROWS} rows."
    if not headers:
        return NoSuchColumns(f"{message} Add one, or name the trait columns with --columns")
    found = ", ".join(map(repr, max(headers, key=len)[:30]))
    return NoSuchColumns(f"{message} Its columns are {found}. Name the traits with --columns")


def cells_of(rows: Iterable[Row], roles: Roles, path: Path, delimiter: str = "") -> Cells:
    """The numeric cells of the rows below a header, and what their other cells say."""
    width = max(index for index, name in enumerate(roles.header) if name) + 1
    steps = [] if roles.step is None else [roles.step]
    population_indices = [] if roles.population is None else [roles.population]
    numeric = roles.numeric
    others = sorted(set(range(width)).difference(roles.trait_columns))
    cells = Cells(path, roles, [roles.header[k] for k in numeric], delimiter, [], [], [], set(), [])
    first: list[str] = []
    apart = False
    for number, row in rows:
        if not any(map(str.strip, row)):
            apart = True
            continue
        if row[0].startswith(("# ", "% ")):  # not #N/A
            continue
        _require_row_width(row, roles, width, delimiter, f"{path}, row {number}")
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
        cells.populations.extend(row[k].strip() for k in population_indices)
        cells.texts.extend(row[k] for k in numeric)
        cells.labels.append(tuple(row[k].strip() for k in others if row[k].strip()))
    return cells


def _require_row_width(
    row: list[str], roles: Roles, width: int, delimiter: str, where: str
) -> None:
    """Raise if a row has more cells than its header, unless they are only empty ones."""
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
            advice = (
                "If numbers have decimal commas, save the file with semicolons between the cells"
            )
        raise ValueError(f"{where}: {len(row)} cells under a header of {width}. {advice}")
