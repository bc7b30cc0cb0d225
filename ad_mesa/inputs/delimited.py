"""Read tables from text files, as spreadsheets, R, NumPy and MATLAB write them.

The file does not state its encoding, its delimiter or where its header is. So each of the first
lines is split by each plausible delimiter, until one names the traits and has numbers below it.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ad_mesa.inputs import columns
from ad_mesa.inputs.columns import HEADER_ROWS, Row, cells_of, numbered_roles, roles_of
from ad_mesa.inputs.numerals import Cells, is_missing, looks_like_a_number
from ad_mesa.inputs.text import candidate_encodings, decoded
from ad_mesa.simulation.founders.headers import normalised
from ad_mesa.simulation.founders.query import Query
from ad_mesa.simulation.founders.roles import Roles

_DELIMITERS = (";", "\t", ",", "|", " ")
_COMMENT = re.compile(r"\s*[#%]+\s*")  # NumPy writes its header as a comment
# Whole lines in which a quote within quotes is written as \" and as "", respectively.
_ESCAPED = re.compile(r'(?:"(?:[^"\\]|\\.)*+"|[^"])*+')
_DOUBLED = re.compile(r'(?:(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])|[^"])*+')
_HEAD_CHARACTERS = 2**20


class _Header(NamedTuple):
    """A line that names the traits: its number, counted from 1, its delimiter and its roles."""

    line: int
    delimiter: str
    roles: Roles


def _with_doubled_quotes(line: re.Match) -> str:
    """Convert the backslash-escaped quotes of R's write.table to the doubled quotes of CSV."""
    is_from_r = _ESCAPED.fullmatch(line[0]) and not _DOUBLED.fullmatch(line[0])
    return line[0].replace('\\"', '""') if is_from_r else line[0]


def _rows(text: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    if '\\"' in text:
        text = re.sub(r"(?m)^.+$", _with_doubled_quotes, text)
    if delimiter == " ":  # a table that was aligned by hand may mix tabs and spaces
        text = text.replace("\t", " ")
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


def _headings(line: str, delimiter: str) -> list[str]:
    """Split a header. If spaces are the delimiter, a unit in brackets stays with its name."""
    headings: list[str] = []
    for cell in _split(line, delimiter):
        if delimiter == " " and headings and re.fullmatch(r"\(.*\)|\[.*\]", cell):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return headings


def _delimiters_in(line: str, following: list[str]) -> tuple[str, ...]:
    """Return the delimiters to try, in order.

    A space counts only if the line has no other delimiter, or if it fits the next lines and a tab
    does not.
    """
    if re.search(r"[;,|]", line):
        return _DELIMITERS[:-1]
    if "\t" not in line:
        return _DELIMITERS
    if not all(cell.strip() for each in following for cell in each.split("\t")[1:]):
        return _DELIMITERS[:-1]  # only tabs can mark an empty cell

    def fits(delimiter: str) -> bool:
        widths = {len(_split(each, delimiter)) for each in following}
        return widths == {len(_headings(line, delimiter))}

    return (" ", "\t") if fits(" ") and not fits("\t") else _DELIMITERS[:-1]


def _next_row(header: _Header, following: list[str]) -> list[str]:
    """Return the row below a header, without any row name that R has put before it."""
    row = _split(next(iter(following), ""), header.delimiter)
    return row[1:] if len(row) == len(header.roles.header) + 1 else row


def _fits_the_next_row(header: _Header, following: list[str]) -> bool:
    """Return whether a doubtful header, which may be a title or a comment, has data below it."""
    row = _next_row(header, following)
    if len(row) != len(header.roles.header):
        return False
    cells = [row[k] for k in header.roles.trait_columns]
    return all(looks_like_a_number(cell) or is_missing(cell) for cell in cells)


def _candidate_headers(
    line: str, number: int, following: list[str], query: Query, path: Path, errors: list[ValueError]
) -> Iterator[_Header]:
    """Yield each way to split a line that makes it a header. Add near misses to `errors`."""
    forms = [line]
    if comment := _COMMENT.match(line):
        forms.append(line[comment.end() :])
    for content in forms:
        for delimiter in _delimiters_in(content, following):
            headings = _headings(content, delimiter)
            try:
                roles = roles_of(headings, query, f"{path}, row {number}")
            except ValueError as error:
                is_unsplit = len(headings) == 1 and re.search(r"[;\t,|]", content)
                if delimiter != " " and not is_unsplit:
                    errors.append(error)
                continue
            if roles and len(headings) == 1:
                yield _Header(number, _single_column_delimiter(following), roles)
            elif roles:
                header = _Header(number, delimiter, roles)
                is_doubtful = delimiter == " " or content is not line
                if not is_doubtful or _fits_the_next_row(header, following):
                    yield header


def _likeliest(
    candidates: list[_Header], following: list[str], query: Query, path: Path
) -> _Header:
    """Choose among candidate headers: "size,year" is two columns, but "size, years" may be one."""
    whole = next((each for each in candidates if len(each.roles.header) == 1), None)
    split = next((each for each in candidates if len(each.roles.header) > 1), None)
    if whole is None or split is None:
        return candidates[0]
    (heading,) = whole.roles.header
    if split.delimiter != "," or ", " not in heading:
        return split
    asked = [*query.choice_in([heading]).trait_columns, *query.schema.trait_names]
    if normalised(heading) in map(normalised, asked):
        return whole
    if any(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in following):
        raise ValueError(
            f"{path}, row {whole.line}: {heading!r} may head one column or two. Put it in quotes "
            "if it is one, or remove the blank after the comma if it is two"
        )
    return split


def _find_header(
    lines: list[str], query: Query, path: Path, errors: list[ValueError]
) -> _Header | None:
    """Find the first line that names the traits above numbers, or else the first to name them."""
    first = None
    for number, line in enumerate(lines[:HEADER_ROWS], start=1):
        following = [each for each in lines[number : number + HEADER_ROWS] if each.strip()]
        candidates = list(_candidate_headers(line, number, following, query, path, errors))
        if not candidates:
            continue
        header = _likeliest(candidates, following, query, path)
        if columns.is_over_numbers(header.roles, _next_row(header, following)):
            return header
        first = first or header
    return first


def _single_column_delimiter(lines: list[str]) -> str:
    """Return the delimiter below a header of one name. It matters only after R's row names."""
    for delimiter in (" ", ",", ";"):
        numbered = (line.startswith(f"{k} ") for k, line in enumerate(lines, start=1))
        quoted = (re.match(rf'"[^"]*"{delimiter}\S', line) for line in lines)
        if lines and (all(quoted) or (delimiter == " " and len(lines) > 1 and all(numbered))):
            return delimiter
    return "\t"


def _has_row_names(layout: str, roles: Roles, delimiter: str) -> bool:
    """Return whether each row begins with a name that has no heading, as R's write.table writes."""
    lines = [line for line in layout[:_HEAD_CHARACTERS].split("\n")[:HEADER_ROWS] if line.strip()]
    rows = [_split(line, delimiter) for line in lines]
    if not rows or any(len(row) != len(roles.header) + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    quoted = all(line.startswith('"') for line in lines)
    quoted_numbers = quoted and all(map(str.isdigit, names))
    if len(set(names)) < len(names):
        return False
    counting = names == [str(k + 1) for k in range(len(rows))]
    if not any(row[-1].strip() for row in rows):  # each line may merely end in a delimiter
        quoted_data = all(line.count('"') == 2 * len(roles.header) for line in lines)
        counts_as_trait = counting and roles.trait_columns[0] == 0 and len(rows) > 1
        return (quoted_numbers and not quoted_data) or counts_as_trait
    if quoted_numbers or (counting and delimiter == " "):
        return True
    # The extra cell could also be half of a number with a decimal comma, or of a name with a space.
    return quoted and "." in "".join(lines) if delimiter in ", " else True


def _require_aligned(heading: str, layout: str, header: _Header, path: Path) -> None:
    """Refuse an empty cell in a space-delimited table, since it would shift later cells left."""
    width = len(header.roles.header)
    titles = list(re.finditer(r"\S+(?: +[(\[]\S*[)\]])?", heading.expandtabs()))
    if len(titles) != width:
        return
    for number, line in enumerate(layout.split("\n"), start=header.line + 1):
        line = line.expandtabs()
        if len(line.split()) >= width or "  " not in line or _COMMENT.match(line):
            continue
        for k, cell in enumerate(re.finditer(r"\S+", line)):
            under = [cell.start() < each.end() and each.start() < cell.end() for each in titles]
            if k <= max(header.roles.numeric) and any(under[k + 1 :]) and not under[k]:
                raise ValueError(
                    f"{path}, row {number}: {cell[0][:40]!r} stands under a later heading, so a "
                    "cell before it is empty. Between blanks, write NA for a missing value"
                )


def _below_header(text: str, path: Path, header: _Header, query: Query) -> Cells:
    """Collect the cells below a header."""
    line, delimiter, roles = header
    heading, layout = [*text.split("\n", line), ""][line - 1 : line + 1]
    if len(roles.header) == 1:
        layout = re.sub(r'^""$', "NaN", layout, flags=re.MULTILINE)  # pandas writes NaN as ""
    if _has_row_names(layout, roles, delimiter):
        roles = roles_of(["", *roles.header], query, str(path)) or roles
    elif delimiter == " ":
        _require_aligned(heading, layout, header, path)
    return cells_of(_rows(layout, delimiter, line + 1), roles, path, delimiter)


def _without_header(
    text: str, lines: list[str], path: Path, query: Query, decimal: str | None
) -> Cells | None:
    """Read a matrix of numbers alone, as numpy.savetxt writes it. Return None if it is not one."""
    data = [line for line in lines[:HEADER_ROWS] if line.strip() and not _COMMENT.match(line)]
    if not data:
        return None
    candidates = [each for each in _DELIMITERS if each in data[0].strip()]
    if decimal == "," or (len(candidates) > 1 and ", " not in data[0]):
        candidates = [each for each in candidates if each != ","]
    delimiter = next(iter(candidates), "\t")
    if delimiter == "\t" and not all(map(looks_like_a_number, data[0].split("\t"))):
        delimiter = " " if " " in candidates and "\t\t" not in data[0] else delimiter
    first = _split(data[0].strip(), delimiter)
    if not all(looks_like_a_number(cell) or cell.lower() == "nan" for cell in first):
        return None
    if delimiter == "," and decimal is None and all(re.fullmatch(r"-?\d+,\d+", k) for k in data):
        advice = "Say which with --decimal , or --decimal ."
        raise ValueError(f"{path}: {data[0]!r} may be one number or two. {advice}")
    uncommented = re.sub(r"^[ \t]*(?:[#%].*)?", "", text, flags=re.MULTILINE)
    rows = _rows(uncommented, delimiter)
    if len(data) == 1 and not query.columns:  # a row vector
        number = lines.index(data[0]) + 1
        column = [(number, [cell]) for cell in first]
        return cells_of(column, numbered_roles(1, query, str(path)), path)
    return cells_of(rows, numbered_roles(len(first), query, str(path)), path, delimiter)


def _require_one_octave_matrix(text: str, path: Path) -> None:
    """Refuse a file in Octave's text format, unless it holds exactly one plain matrix."""
    kinds = re.findall(r"^[#%] name: .*\n[#%] type: (?:global )?(.*)\n([#%] ndims)?", text, re.M)
    is_plain = len(kinds) == 1 and re.fullmatch(r"(float )?(matrix|scalar)", "".join(kinds[0]))
    if kinds and not is_plain:
        raise ValueError(
            f"{path} is in Octave's text format, and holds something other than one plain matrix. "
            "Save it with save -v7, or write the founders with csvwrite"
        )


def read_delimited(data: bytes, path: Path, query: Query, decimal: str | None) -> Cells:
    """Read a text table. Encodings are tried in turn, until the header has the wanted names."""
    texts = filter(None, (decoded(data, each) for each in candidate_encodings(data, path)))
    likeliest = next(texts, "")
    _require_one_octave_matrix(likeliest, path)
    errors: list[ValueError] = []
    try:
        for text in itertools.chain([likeliest], [] if data.isascii() else texts):
            header = _find_header(text[:_HEAD_CHARACTERS].split("\n"), query, path, errors)
            if header is not None:
                return _below_header(text, path, header, query)
        lines = likeliest[:_HEAD_CHARACTERS].split("\n")
        cells = None if errors else _without_header(likeliest, lines, path, query, decimal)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from None
    if cells is not None:
        return cells
    if errors:
        raise errors[0]
    raise columns.no_such_columns(path, query, _likely_rows(lines[:HEADER_ROWS]))


def _likely_rows(lines: list[str]) -> list[list[str]]:
    """Split the lines by the last line's delimiter, so that an error can list the headings."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    delimiter = next((each for each in _DELIMITERS if each in last), "\t")
    return [_split(line, delimiter) for line in lines]
