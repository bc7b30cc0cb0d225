"""Read tables from Excel's .xlsx files."""

import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ad_mesa.inputs import columns
from ad_mesa.inputs.columns import HEADER_ROWS, Row, cells_of, is_over_numbers, no_such_columns
from ad_mesa.inputs.numerals import Cells, looks_like_a_number
from ad_mesa.simulation.founders.query import Query
from ad_mesa.simulation.founders.roles import Roles


class _SheetHeader(NamedTuple):
    """A row that names the traits, and whether the next row has numbers under them."""

    sheet: str
    row: int
    roles: Roles
    has_numbers: bool


class Workbook:
    """An open workbook. openpyxl loads either values or formulas, so the file is opened twice."""

    def __init__(self, data: bytes):
        import openpyxl

        self._values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            settings = b"".join(map(archive.read, parts))
        # XlsxWriter stores 0 as the value of every formula, and asks for all to be calculated.
        self._awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))

    def close(self) -> None:
        """Release the file."""
        self._values.close()
        self._formulas.close()

    def cells(self, path: Path, query: Query) -> Cells:
        """Read the one sheet that has the trait columns, or a single sheet of numbers alone."""
        titles = [sheet.title for sheet in self._values.worksheets]
        heads = {k: list(itertools.islice(self._rows(k), HEADER_ROWS + 1)) for k in titles}
        errors: list[ValueError] = []
        headers = [_header_of(title, rows, query, path, errors) for title, rows in heads.items()]
        found = [header for header in headers if header]
        found = [header for header in found if header.has_numbers] or found
        if len(found) > 1:
            titles = [header.sheet for header in found]
            raise ValueError(f"{path} has the trait columns on several sheets, {titles}. Keep one")
        if found:
            title, number, roles, _ = found[0]
            rows = itertools.islice(self._rows(title, roles.numeric), number, None)
            return cells_of(rows, roles, path)
        if errors:
            raise errors[0]
        every_row = [row for head in heads.values() for _, row in head]
        first = next(filter(any, every_row), [""])
        if len(heads) > 1 or not all(map(looks_like_a_number, first)):
            raise no_such_columns(path, query, every_row)
        roles = columns.numbered_roles(len(first), query, str(path))
        return cells_of(self._rows(next(iter(heads)), roles.numeric), roles, path)

    def _rows(self, title: str, numeric: Collection[int] = ()) -> Iterator[Row]:
        """Yield a sheet's rows as text. In `numeric` columns, an uncalculated formula is kept."""
        sheets = self._values[title], self._formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs store the wrong dimensions
        pairs = zip(*(sheet.iter_rows() for sheet in sheets), strict=True)
        for number, (values, formulas) in enumerate(pairs, start=1):
            row = ["" if cell.value is None else str(cell.value) for cell in values]
            for k in (k for k in numeric if k < len(row) and formulas[k].data_type == "f"):
                has_no_value = values[k].value is None and values[k].data_type == "n"
                if has_no_value or (self._awaits_calculation and values[k].value == 0):
                    row[k] = getattr(formulas[k].value, "text", formulas[k].value)
            yield number, row


def _header_of(
    title: str, head: list[Row], query: Query, path: Path, errors: list[ValueError]
) -> _SheetHeader | None:
    """Find the first row that names the traits above numbers, or else the first that names them."""
    headers = []
    for number, row in head[:HEADER_ROWS]:
        try:
            roles = columns.roles_of(row, query, f"{path}, sheet {title}, row {number}")
        except ValueError as error:
            errors.append(error)
            continue
        if roles:
            below = next((cells for _, cells in head[number:] if any(cells)), [])
            headers.append(_SheetHeader(title, number, roles, is_over_numbers(roles, below)))
    return max(headers, key=lambda header: header.has_numbers, default=None)
