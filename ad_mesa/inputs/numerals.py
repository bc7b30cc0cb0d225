"""Hold a file's cells, and parse them as numbers with either decimal mark."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ad_mesa.simulation.founders.roles import Roles
from ad_mesa.simulation.founders.rows import TableSource
from ad_mesa.simulation.founders.statistics import LabelledRows
from ad_mesa.support.types import Booleans, Floats

_THREE_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be either of two numbers
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"  # digits, perhaps in thousands
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


_MISSING = re.compile(r"|na|#?n/a|<na>|-?nan|null|none|missing|[.\-?]")


def _cleaned(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip(" \t\u200b").removeprefix("'")
    return text.replace("−", "-").replace("–", "-")


def is_missing(text: str) -> bool:
    """Return whether a cell stands for a missing value."""
    return bool(_MISSING.fullmatch(_cleaned(text).lower()))


def looks_like_a_number(text: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return any(form.fullmatch(_cleaned(text)) for form in _NUMBER.values())


@dataclass
class Cells(TableSource):
    """The text of a file's numeric cells, and where they came from.

    Attributes:
        delimiter: The delimiter of a text file, and otherwise empty.
        rows: Each row's number in the file.
        texts: The cells of the numeric columns, row after row.
        labels: For each row, the non-empty cells that are not traits.
        after_a_gap: The indices of the rows that follow an empty row.
        populations: Each row's cell in the column of populations, if there is such a column.
    """

    path: Path
    roles: Roles
    delimiter: str
    rows: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    labels: list[tuple[str, ...]] = field(default_factory=list)
    after_a_gap: set[int] = field(default_factory=set)
    populations: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.title = str(self.path)
        self.columns = [self.roles.header[k] for k in self.roles.numeric]

    def text(self, row: int, column: int) -> str:
        """Return one cell. `column` is an index into `columns`."""
        return self.texts[row * len(self.columns) + column]

    def labelled_rows(
        self, numbers: Floats, rows: Sequence[int], columns: Sequence[int]
    ) -> LabelledRows:
        """Select rows and columns to be searched for statistics. `numbers` is the parsed table."""
        return LabelledRows(
            numbers[np.ix_(rows, columns)],
            [self.labels[row] for row in rows],
            lambda index: [self.text(rows[index], column) for column in columns],
            {index for index, row in enumerate(rows) if index and row in self.after_a_gap},
        )

    def place(self, row: int) -> str:
        """Describe where a row is in the file."""
        return f"{self.path}, row {self.rows[row]}"

    def error(self, index: int, fault: str) -> ValueError:
        """Return an error that quotes the cell at this index of `texts`."""
        return self.cell_error(*divmod(index, len(self.columns)), fault)

    def gap_error(self, row: int, column: int, incomplete: Booleans) -> ValueError:
        """Return the error for a missing value. `incomplete` marks all rows that lack a value."""
        fault = "is not a number" if self.text(row, column).strip() else "is empty"
        count = incomplete.sum()
        advice = f"Fill it in, or leave out the {count:,} such row(s) with --drop-missing"
        advice = "No row has every value" if incomplete.all() else advice
        return self.cell_error(row, column, f"{fault}. {advice}")


def _decimal_mark(cells: Cells, texts: list[str]) -> str:
    """Infer the decimal mark from the first cell that allows only one. Refuse to guess."""
    doubtful = None
    for index, text in enumerate(texts):
        if _THREE_DIGITS.fullmatch(text):
            doubtful = index if doubtful is None else doubtful
        elif len(fits := [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]) == 1:
            return fits[0]
    usual = "," if cells.delimiter == ";" else "."
    if doubtful is not None and usual not in texts[doubtful]:
        advice = "Say which with --decimal . or --decimal ,"
        raise cells.error(doubtful, f"may have a decimal mark or a thousands mark. {advice}")
    return usual


def parse_numbers(cells: Cells, decimal: str | None) -> Floats:
    """Parse the cells into an array with a row for each individual, and NaN for missing values."""
    if not cells.rows:
        raise ValueError(f"{cells.path} has a header but no individuals")
    shape = len(cells.rows), len(cells.columns)
    if decimal != "," and cells.delimiter != ";" and "_" not in "".join(cells.texts):
        with contextlib.suppress(ValueError):  # NumPy parses a clean file much faster
            if np.isfinite(values := np.array(cells.texts, np.float64)).all():
                return values.reshape(shape)
    texts = [_cleaned(text) for text in cells.texts]
    mark = decimal or _decimal_mark(cells, texts)
    numbers = []
    for index, text in enumerate(texts):
        if _MISSING.fullmatch(text.lower()):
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
