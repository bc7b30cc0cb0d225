"""Turn a table's cells into numbers, whichever decimal mark they use."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ad_mesa.simulation.founders import Mask, Roles
from ad_mesa.support.types import Floats

_THREE_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be either of two numbers
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"  # digits, perhaps in thousands
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "missing",
    ".",
    "-",
    "?",
}


def _cleaned(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip(" \t\u200b").removeprefix("'")
    return text.replace("−", "-").replace("–", "-")


def is_missing(text: str) -> bool:
    """Whether a cell says that there is no value."""
    return _cleaned(text).lower() in _MISSING


def looks_like_a_number(text: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return any(form.fullmatch(_cleaned(text)) for form in _NUMBER.values())


class Cells(NamedTuple):
    """The numeric cells of a table, row after row, and where they came from.

    Attributes:
        columns: The headings of those cells, the traits' first.
        rows: Each row's number in the file.
        labels: Each row's cells that are no traits, if they are not empty.
        after_a_gap: The indices of the rows that follow an empty one.
        populations: Each row's cell in the column of populations, if there is one.
    """

    path: Path
    roles: Roles
    columns: list[str]
    delimiter: str
    rows: list[int]
    texts: list[str]
    labels: list[tuple[str, ...]]
    after_a_gap: set[int]
    populations: list[str]

    def error(self, index: int, fault: str) -> ValueError:
        """An error that points to one cell."""
        row, column = divmod(index, len(self.columns))
        place = f"{self.place(row)}, column {self.columns[column]}"
        hint = self.roles.hints.get(self.roles.numeric[column], "")
        return ValueError(f"{place}: {self.texts[index][:40]!r} {fault}{hint}")

    def texts_in(self, row: int) -> list[str]:
        """One row's cells."""
        width = len(self.columns)
        return self.texts[row * width : (row + 1) * width]

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "Cells":
        """The cells in these rows and columns, to be searched for statistics."""
        width = len(self.columns)
        return self._replace(
            columns=[self.columns[k] for k in columns],
            rows=[self.rows[row] for row in rows],
            texts=[self.texts[row * width + k] for row in rows for k in columns],
            labels=[self.labels[row] for row in rows],
            after_a_gap={k for k, row in enumerate(rows) if k and row in self.after_a_gap},
            populations=[],
        )

    # What the reader asks of a source of founders

    @property
    def title(self) -> str:
        """The file's name."""
        return str(self.path)

    def place(self, row: int) -> str:
        """Where a row is in the file."""
        return f"{self.path}, row {self.rows[row]}"

    def cell_error(self, row: int, column: int, fault: str) -> ValueError:
        """An error that points to the cell in this row and column."""
        return self.error(row * len(self.columns) + column, fault)

    def gap_error(self, row: int, column: int, incomplete: Mask) -> ValueError:
        """The error for a cell with no value."""
        is_blank = not self.texts[row * len(self.columns) + column].strip()
        fault = "is empty" if is_blank else "is not a number"
        advice = (
            f"Fill it in, or leave out the {incomplete.sum():,} such row(s) with --drop-missing"
        )
        advice = "No row has every value" if incomplete.all() else advice
        return self.cell_error(row, column, f"{fault}. {advice}")


def _decimal_mark(cells: Cells, texts: list[str]) -> str:
    doubtful = None
    for index, text in enumerate(texts):
        if _THREE_DIGITS.fullmatch(text):
            doubtful = index if doubtful is None else doubtful
        elif len(fits := [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]) == 1:
            return fits[0]
    usual = "," if cells.delimiter == ";" else "."
    if doubtful is not None and usual not in texts[doubtful]:
        raise cells.error(
            doubtful,
            "may have a decimal mark or a thousands mark. Say which with --decimal . or "
            "--decimal ,",
        )
    return usual


def parse_numbers(cells: Cells, decimal: str | None) -> Floats:
    """The cells as an (N, d) array of finite numbers, with NaN for those that are missing."""
    if not cells.rows:
        raise ValueError(f"{cells.path} has a header but no individuals")
    shape = len(cells.rows), len(cells.columns)
    if decimal != "," and cells.delimiter != ";" and "_" not in "".join(cells.texts):
        with contextlib.suppress(ValueError):  # the quick way, for clean files
            if np.isfinite(values := np.array(cells.texts, np.float64)).all():
                return values.reshape(shape)
    texts = [_cleaned(text) for text in cells.texts]
    mark = decimal or _decimal_mark(cells, texts)
    numbers = []
    for index, text in enumerate(texts):
        if text.lower() in _MISSING:
            numbers.append(math.nan)
            continue
        if text.startswith("="):
            advice = "Open the file in a spreadsheet, and save it again"
            raise cells.error(index, f"is a formula that has not been calculated. {advice}")
        if not _NUMBER[mark].fullmatch(text):
            raise cells.error(index, f"is not a number with {mark!r} as its decimal mark")
        numbers.append(float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")))
        if not math.isfinite(numbers[-1]):
            raise cells.error(index, "is too large")
    return np.reshape(numbers, shape)
