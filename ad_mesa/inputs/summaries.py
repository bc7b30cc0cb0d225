"""Tell a row of statistics, as people put under a table in a file, from an individual."""

import numpy as np

from ad_mesa.inputs.numerals import Cells
from ad_mesa.simulation.founders import is_statistic_of, labelled_statistic
from ad_mesa.support.types import Floats

_MOMENTS = 8  # the first kinds of statistic: the sum, the mean and those of spread
_LAST_ROWS = 8  # among which statistics stand


def _decimal_places(row: Floats) -> Floats:
    """The decimal places that each number needs."""
    return np.array([len(f"{value:.11f}".rstrip("0").partition(".")[2]) for value in row])


def _statistic_with_extra_digits(cells: Cells, values: Floats) -> int | None:
    """A row that is a moment of those above, and is also unlike them: more exact, or nameless."""
    n = len(values)
    nameless = [index for index, labels in enumerate(cells.labels) if not labels]
    nameless = nameless if len(nameless) <= n / 3 else []
    start = 0  # of the group that a subtotal would cover
    for index in sorted({*nameless[:20], *range(max(n - _LAST_ROWS, 3), n)}):
        groups = [values[:index], values[start:index]] if index in nameless else [values[:index]]
        start = index + 1 if index in nameless else start
        usual = np.max(
            [_decimal_places(row) for row in groups[-1][-100:]] or [np.full(1, 99)], axis=0
        )
        is_finer = (_decimal_places(values[index]) > usual).any()
        is_exact = (
            10.0 ** -_decimal_places(values[index]) < 0.02 * np.nanstd(values, axis=0)
        ).any()
        is_unlike = is_finer if index in nameless else is_finer and is_exact
        if is_unlike and any(
            is_statistic_of(cells, values, index, group, _MOMENTS) for group in groups
        ):
            return index
    return None


def _unlabelled_statistic(cells: Cells, values: Floats) -> int | None:
    """The last row, or the first after a late gap, if it has no label and does not belong."""
    n = len(values)
    gaps = [index for index in cells.after_a_gap if n - index <= _LAST_ROWS]
    only_gap = len(cells.after_a_gap) == 1 and len(gaps) == 1
    index = gaps[0] if only_gap else n - 1
    above = values[:index]
    nameless = not cells.labels[index] and index > 0 and all(cells.labels[:index])
    if nameless and only_gap:
        return index
    if nameless or only_gap:
        return (
            index if is_statistic_of(cells, values, index, above, 99 if nameless else 2) else None
        )
    # With nothing else to go by, only a sum, or a mean to many places, is beyond chance.
    if (
        index >= 3
        and not cells.labels[index]
        and (abs(values[index]) > 1.5 * abs(above).max(axis=0)).all()
    ):
        return index if is_statistic_of(cells, values, index, above, 1) else None
    last_place = 10.0 ** -_decimal_places(values[index])
    precise = index >= 3 and (last_place < 2e-5 * above.std(axis=0)).all()
    new = not (above == values[index]).all(axis=1).any()
    return index if precise and new and is_statistic_of(cells, values, index, above, 2) else None


def refuse_statistics(cells: Cells, values: Floats, only_labelled: bool = False) -> None:
    """Raise if a row is a total, a mean or the like. `values` has NaN for what is missing."""
    index = labelled_statistic(cells, values)
    if index is None and not only_labelled:
        index = _statistic_with_extra_digits(cells, values)
    if index is None and not only_labelled:
        index = _unlabelled_statistic(cells, values)
    if index is not None:
        label = f" ({cells.labels[index][0][:40]!r})" if cells.labels[index] else ""
        raise ValueError(
            f"{cells.path}, row {cells.rows[index]}: this looks like a total or another statistic"
            f"{label}, not an individual. Remove it; or if it is one, give it another label"
        )
