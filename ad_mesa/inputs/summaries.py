"""Recognise rows of a file that are not individuals: totals, means and column numbers.

People often leave such rows under a table. Read as individuals, they would silently change the
founders, so they are refused. `founders.statistics` finds the rows that are labelled as such.
"""

import numpy as np

from ad_mesa.inputs.numerals import Cells
from ad_mesa.simulation.founders import statistics
from ad_mesa.simulation.founders.rows import FounderGroup
from ad_mesa.simulation.founders.statistics import MOMENTS, SUM, SUM_OR_MEAN, LabelledRows
from ad_mesa.support.types import Floats

_LAST_ROWS = 8  # statistics are looked for among this many rows at the end


def _decimal_places(row: Floats) -> Floats:
    return np.array([len(f"{value:.11f}".rstrip("0").partition(".")[2]) for value in row])


def _overprecise_statistic(table: LabelledRows) -> int | None:
    """Find a row that equals a moment of the rows above, and has more decimal places than they."""
    values, n = table.values, len(table.values)
    unlabelled = [index for index, labels in enumerate(table.labels) if not labels]
    unlabelled = unlabelled if len(unlabelled) <= n / 3 else []
    start = 0  # of the group that a subtotal would cover
    for index in sorted({*unlabelled[:20], *range(max(n - _LAST_ROWS, 3), n)}):
        groups = [values[:index]]
        if index in unlabelled:
            groups.append(values[start:index])
            start = index + 1
        places = _decimal_places(values[index])
        places_above = [_decimal_places(row) for row in groups[-1][-100:]]
        if not places_above or (places <= np.max(places_above, axis=0)).all():
            continue
        is_precise = (10.0**-places < 0.02 * np.nanstd(values, axis=0)).any()
        matches = (statistics.is_statistic_of(table, index, group, MOMENTS) for group in groups)
        if any(matches) and (is_precise or index in unlabelled):
            return index
    return None


def _unlabelled_statistic(table: LabelledRows) -> int | None:
    """Test the last row, or the row after the only gap if that gap is near the end."""
    n = len(table.values)
    gaps = list(table.after_a_gap)
    follows_gap = len(gaps) == 1 and n - gaps[0] <= _LAST_ROWS
    index = gaps[0] if follows_gap else n - 1
    row, above = table.values[index], table.values[:index]
    lacks_label = not table.labels[index] and index > 0 and all(table.labels[:index])
    if lacks_label and follows_gap:
        return index
    if lacks_label or follows_gap:
        kinds = None if lacks_label else SUM_OR_MEAN
    # With no other evidence, only a sum, or a mean to many places, is unlikely to match by chance.
    elif index < 3:
        return None
    elif not table.labels[index] and (abs(row) > 1.5 * abs(above).max(axis=0)).all():
        kinds = SUM
    else:
        is_precise = (10.0 ** -_decimal_places(row) < 2e-5 * above.std(axis=0)).all()
        if not is_precise or (above == row).all(axis=1).any():
            return None
        kinds = SUM_OR_MEAN
    return index if statistics.is_statistic_of(table, index, above, kinds) else None


def _statistic_error(place: str, labels: tuple[str, ...]) -> ValueError:
    label = f" ({labels[0][:40]!r})" if labels else ""
    return ValueError(
        f"{place}: this looks like a total or another statistic{label}, not an individual. Remove "
        "it; or if it is one, give it another label"
    )


def refuse_summary_rows(cells: Cells, numbers: Floats, has_chosen_columns: bool) -> None:
    """Raise if a row is a statistic, or if a row or a column only numbers the others."""
    table = cells.labelled_rows(numbers, range(len(numbers)), range(len(cells.roles.trait_columns)))
    for find in (statistics.labelled_statistic, _overprecise_statistic, _unlabelled_statistic):
        if (index := find(table)) is not None:
            raise _statistic_error(cells.place(index), table.labels[index])
    if cells.columns[0].isdecimal() and not any(cells.labels):
        _refuse_numbering(cells, table, has_chosen_columns)


def refuse_subtotals(cells: Cells, numbers: Floats, group: FounderGroup, d: int) -> None:
    """Raise if one population has a row that is labelled as a statistic of its d traits."""
    rows = np.flatnonzero(group.rows).tolist()
    columns = [cells.columns.index(heading) for heading in group.headings[:d]]
    table = cells.labelled_rows(numbers, rows, columns)
    names = {cells.populations[row] for row in rows}
    labels = [tuple(label for label in each if label not in names) for each in table.labels]
    if (index := statistics.labelled_statistic(table._replace(labels=labels))) is not None:
        raise _statistic_error(cells.place(rows[index]), labels[index])


def _refuse_numbering(cells: Cells, table: LabelledRows, has_chosen_columns: bool) -> None:
    """In a file with no header, raise if the first row or column only numbers the others."""
    values = table.values
    n, d = values.shape
    if n < 4:
        return
    counts_rows = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if counts_rows and d > 1 and not has_chosen_columns:
        advice = "Give the numbers of the trait columns, as in --columns 2"
        raise ValueError(f"{cells.path}: the first column only counts the rows. {advice}")
    if [text.strip() for text in table.texts_in(0)] != [str(k) for k in range(d)]:
        return
    low, high = np.nanmin(values[1:], axis=0), np.nanmax(values[1:], axis=0)
    is_outlier = (abs(values[0] - (low + high) / 2) > high - low).any()
    later_texts = (text for row in range(1, n) for text in table.texts_in(row))
    if is_outlier or not any(text.strip().lstrip("-").isdecimal() for text in later_texts):
        raise ValueError(
            f"{cells.place(0)}: this may be the header that pandas gives to unnamed columns. "
            "Replace it with trait_0, …; or if it is a founder, add that above it"
        )
