"""Tables in text files, as spreadsheets, R, NumPy and MATLAB write them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ad_mesa.inputs import text as texts
from ad_mesa.inputs.columns import (
    HEADER_ROWS,
    Layout,
    Row,
    cells_of,
    layout_of,
    no_such_columns,
    numbered_layout,
)
from ad_mesa.inputs.numerals import Cells, is_missing, looks_like_a_number

_DELIMITERS = (";", "\t", ",", "|", " ")
_COMMENT = re.compile(r"\s*[#%]+\s*")  # NumPy writes its header as one
_ESCAPED = re.compile(r'(?:"(?:[^"\\]|\\.)*+"|[^"])*+')
_DOUBLED = re.compile(r'(?:(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])|[^"])*+')
_HEAD = 2**20  # characters


def _with_doubled_quotes(line: re.Match) -> str:
    """R's write.table puts a backslash before a quote within text, where others double it."""
    is_from_r = _ESCAPED.fullmatch(line[0]) and not _DOUBLED.fullmatch(line[0])
    return line[0].replace('\\"', '""') if is_from_r else line[0]


def _rows(text: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    if '\\"' in text:
        text = re.sub(r"(?m)^.+$", _with_doubled_quotes, text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    for row in reader:
        if delimiter == " " and row[-1:] == [""]:
            row.pop()
        yield first - 1 + reader.line_num, row


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_rows(line, delimiter), (0, []))[1]
    except csv.Error:
        return [line]


def _delimiters_in(line: str) -> tuple[str, ...]:
    """Spaces come last, and only where no other delimiter is in use."""
    return _DELIMITERS[:-1] if re.search(r"[;\t,|]", line) else _DELIMITERS


def _fits_the_next_row(layout: Layout, following: list[str], delimiter: str) -> bool:
    """Whether what might be a title or a comment has a row of data below it."""
    row = _split(next(iter(following), ""), delimiter)
    shift = len(row) - len(layout.names)  # R's row names have no heading
    traits = [row[shift + k] for k in layout.traits] if shift in (0, 1) else ["no"]
    return all(looks_like_a_number(cell) or is_missing(cell) for cell in traits)


def _find_header(
    lines: list[str], columns: list[str] | None, path: Path, doubts: list[ValueError]
) -> tuple[int, str, Layout] | None:
    """The header's line, the delimiter and the layout. Notes near misses."""
    for number, line in enumerate(lines[:HEADER_ROWS], start=1):
        following = [each for each in lines[number : number + HEADER_ROWS] if each.strip()]
        forms = [line]
        if comment := _COMMENT.match(line):
            forms.append(line[comment.end() :])
        for content in forms:
            for delimiter in _delimiters_in(content):
                header = _split(content, delimiter)
                try:
                    layout = layout_of(header, columns, f"{path}, row {number}")
                except ValueError as error:
                    doubts += [error] * (delimiter != " " or len(header) == 1)
                    continue
                # "a,b" is two columns, unless it is quoted. "a, b" may be the name of one.
                is_list = len(columns or ()) > 1 and ", " not in content and delimiter != ","
                if layout is None or (len(header) == 1 and is_list):
                    continue
                if len(header) == 1:
                    return number, _beside_one_column(following), layout
                in_doubt = delimiter == " " or content is not line
                if not in_doubt or _fits_the_next_row(layout, following, delimiter):
                    return number, delimiter, layout
    return None


def _beside_one_column(lines: list[str]) -> str:
    """The delimiter under a header of one name: what follows R's row names, if there are any."""
    for delimiter in (" ", ",", ";"):
        numbered = (line.startswith(f"{k} ") for k, line in enumerate(lines, start=1))
        quoted = (re.match(rf'"[^"]*"{delimiter}\S', line) for line in lines)
        if lines and (all(quoted) or (delimiter == " " and len(lines) > 1 and all(numbered))):
            return delimiter
    return "\t"


def _has_row_names(body: str, layout: Layout, delimiter: str) -> bool:
    """Whether each row has a name before its cells, which R's write.table gives no heading."""
    lines = [line for line in body[:_HEAD].split("\n")[:HEADER_ROWS] if line.strip()]
    rows = [_split(line, delimiter) for line in lines]
    if not rows or any(len(row) != len(layout.names) + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    quoted = all(line.startswith('"') for line in lines)
    if len(set(names)) < len(names):
        return False
    counting = names == [str(k + 1) for k in range(len(rows))]
    if not any(row[-1].strip() for row in rows):  # or does each line just end in a delimiter?
        quoted_data = all(line.count('"') == 2 * len(layout.names) for line in lines)
        return (quoted and not quoted_data and all(map(str.isdigit, names))) or (
            counting and layout.traits[0] == 0 and len(rows) > 1
        )
    if (quoted and all(map(str.isdigit, names))) or (counting and delimiter == " "):
        return True
    # Between commas, the extra cell could be the second half of a number. Between spaces, that of a
    # name.
    return quoted and "." in "".join(lines) if delimiter in ", " else True


def _below_header(text: str, path: Path, line: int, delimiter: str, layout: Layout) -> Cells:
    body = [*text.split("\n", line), ""][line]
    if len(layout.names) == 1:
        body = re.sub(r'^""$', "NaN", body, flags=re.MULTILINE)  # how pandas writes it
    if _has_row_names(body, layout, delimiter):
        layout = Layout(["row", *layout.names], [k + 1 for k in layout.traits])
    return cells_of(_rows(body, delimiter, line + 1), layout, path, delimiter)


def _without_header(
    text: str, lines: list[str], path: Path, columns: list[str] | None, decimal: str | None
) -> Cells | None:
    """A bare matrix, as from numpy.savetxt or MATLAB's writematrix; None if it is not one."""
    data = [line for line in lines[:HEADER_ROWS] if line.strip() and not _COMMENT.match(line)]
    if not data:
        return None
    candidates = [each for each in _DELIMITERS if each in data[0].strip()]
    if decimal == "," or (len(candidates) > 1 and ", " not in data[0]):
        candidates = [each for each in candidates if each != ","]
    delimiter = next(iter(candidates), "\t")
    first = _split(data[0].strip(), delimiter)
    if not all(looks_like_a_number(cell) or cell.lower() == "nan" for cell in first):
        return None
    if delimiter == "," and decimal is None and all(re.fullmatch(r"-?\d+,\d+", k) for k in data):
        raise ValueError(
            f"{path}: {data[0]!r} may be one number or two. Say which with --decimal , or "
            "--decimal ."
        )
    uncommented = re.sub(r"^[ \t]*(?:[#%].*)?", "", text, flags=re.MULTILINE)
    rows = _rows(uncommented, delimiter)
    if len(data) == 1 and columns is None:  # a row vector
        number = lines.index(data[0]) + 1
        return cells_of([(number, [cell]) for cell in first], numbered_layout(1, None, ""), path)
    return cells_of(rows, numbered_layout(len(first), columns, str(path)), path, delimiter)


def read_delimited(
    data: bytes, path: Path, columns: list[str] | None, decimal: str | None
) -> Cells:
    """Legacy code pages are tried in turn, until the header shows the names that were asked for."""
    readings = filter(None, (texts.decoded(data, each) for each in texts.readings(data, path)))
    likeliest = next(readings, "")
    doubts: list[ValueError] = []
    try:
        for text in itertools.chain([likeliest], readings if columns else []):
            header = _find_header(text[:_HEAD].split("\n"), columns, path, doubts)
            if header is not None:
                return _below_header(text, path, *header)
        lines = likeliest[:_HEAD].split("\n")
        cells = None if doubts else _without_header(likeliest, lines, path, columns, decimal)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from None
    if cells is not None:
        return cells
    if doubts:
        raise doubts[0]
    raise no_such_columns(path, columns, _likely_rows(lines[:HEADER_ROWS]))


def _likely_rows(lines: list[str]) -> list[list[str]]:
    """The lines, split by whichever delimiter the last of them has."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    delimiter = next((each for each in _DELIMITERS if each in last), "\t")
    return [_split(line, delimiter) for line in lines]
