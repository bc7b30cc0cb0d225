"""Tell a row of statistics, as people put under a table, from an individual."""

import re
from collections.abc import Iterator

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.inputs.numerals import Cells

# No individual is called these. The words below could be one's name, so its numbers must fit too.
_PLAIN = re.compile(
    r"\b(totals?|subtotal|sum|mean|means|average|avg|median|std|stdev|stddev|standard (dev|err)\w*"
    r"|variance|minimum|maximum|overall|summe|gesamt|mittelwert|moyenne|somme|suma|promedio)\b"
    r"|^(all|pooled|st dev|sample size|skewness|kurtosis|largest|smallest|cv|iqr|(\d+ ?% )?ci)$"
    r"|^(平均|平均値|平均值|合計|合计|总计|среднее|итого|сумма|всего|xbar)$"
)
_POSSIBLE = re.compile(r"(n|sd|se|sem|s d|s e|var|min|max|count|range|mode|q[123]|\d+%|media)")
_MOMENTS = 8
_LAST_ROWS = 8  # among which statistics stand


def _words(label: str) -> str:
    return " ".join(re.sub(r"\(.*?\)|[^\w%]|_", " ", label.lower().replace("x̄", "xbar")).split())


def _is_plain(label: str) -> bool:
    return len(label) < 40 and bool(_PLAIN.search(_words(label)))


def _is_possible(label: str) -> bool:
    return _is_plain(label) or bool(_POSSIBLE.fullmatch(_words(label)))


def _statistics(values: Floats) -> Iterator[Floats]:
    """Of each column: the sum and the mean, the other `_MOMENTS`, and the other usual ones."""
    n = len(values)
    yield values.sum(axis=0)
    yield values.mean(axis=0)
    for variance in (values.var(axis=0), values.var(axis=0) * n / max(n - 1, 1)):
        yield from (variance, np.sqrt(variance), np.sqrt(variance / n))
    yield from np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
    yield np.ptp(values, axis=0)
    yield np.full(values.shape[1], float(n))


def _rounding(cells: Cells, index: int) -> Floats:
    """Half a unit in the last place of each of a row's numbers."""
    d = len(cells.columns)
    texts = cells.texts[index * d : (index + 1) * d]
    fractions = [re.search(r"[.,](\d*)\s*$", text) for text in texts]
    places = [
        len(each[1]) if each else 9 * ("e" in text.lower())
        for each, text in zip(fractions, texts, strict=True)
    ]
    return 0.501 * 10.0 ** -np.minimum(places, 11)


def _fits(cells: Cells, values: Floats, index: int, among: Floats, kinds: int = 99) -> bool:
    """Whether a row's numbers are one of the first few `kinds` of statistic of some other rows."""
    among = among[~np.isnan(among).any(axis=1)]
    if len(among) < 2:
        return False
    rounding = _rounding(cells, index)
    pairs = zip(range(kinds), _statistics(among), strict=False)
    return any(not (abs(values[index] - statistic) > rounding).any() for _, statistic in pairs)


def _is_a_category(cells: Cells, values: Floats, label: str) -> bool:
    """Whether a label is that of a whole group, as "Q1" or "average" can be, and not a subtotal."""
    rows = [index for index, labels in enumerate(cells.labels) if label in labels]
    if len(rows) < max(5, len(values) / 10):
        return False
    others = np.array([not any(map(_is_possible, labels)) for labels in cells.labels[: rows[4]]])
    fitting = [
        _fits(cells, values, index, values[start + 1 : index][others[start + 1 : index]])
        for start, index in zip([-1, *rows], rows[:5], strict=False)
    ]
    return not all(fitting)


def _places(row: Floats) -> Floats:
    """The decimal places that each number needs."""
    return np.array([len(f"{value:.11f}".rstrip("0").partition(".")[2]) for value in row])


def _telltale_statistic(cells: Cells, values: Floats) -> int | None:
    """A row that is a moment of those above, and is also unlike them: more exact, or nameless."""
    n = len(values)
    nameless = [index for index, labels in enumerate(cells.labels) if not labels]
    nameless = nameless if len(nameless) <= n / 3 else []
    start = 0  # of the group that a subtotal would cover
    for index in sorted({*nameless[:20], *range(max(n - _LAST_ROWS, 3), n)}):
        groups = [values[:index], values[start:index]] if index in nameless else [values[:index]]
        start = index + 1 if index in nameless else start
        usual = np.max([_places(row) for row in groups[-1][-100:]] or [np.full(1, 99)], axis=0)
        is_finer = (_places(values[index]) > usual).any()
        is_exact = (10.0 ** -_places(values[index]) < 0.02 * np.nanstd(values, axis=0)).any()
        is_unlike = is_finer if index in nameless else is_finer and is_exact
        if is_unlike and any(_fits(cells, values, index, group, _MOMENTS) for group in groups):
            return index
    return None


def _named_statistic(cells: Cells, values: Floats) -> int | None:
    """The first row whose label, with its place or its numbers, shows it to be a statistic."""
    distinct = {label for labels in cells.labels for label in labels if len(label) < 40}
    suspect = {label for label in distinct if not label[-1].isdigit() or label[0] in "qQ"}
    suspect = set(filter(_is_possible, suspect))
    suspect = {label for label in suspect if not _is_a_category(cells, values, label)}
    named = [index for index, labels in enumerate(cells.labels) if suspect.intersection(labels)]
    if not named:
        return None
    individuals = np.ones(len(values), bool)
    individuals[named] = False
    last = np.flatnonzero(individuals).max(initial=-1)
    start = 0  # of the group that a subtotal would cover
    for index in [*named[:20], *(each for each in named[-20:] if each > named[:20][-1])]:
        labels = cells.labels[index]
        groups = [values[individuals], values[start:index][individuals[start:index]]]
        start = index + 1
        if index > last and (_is_plain(labels[0]) or index in cells.after_a_gap):
            return index
        extreme = {"min": np.nanmin, "max": np.nanmax}.get(_words(labels[0]))
        if extreme and individuals.any():
            ends = [extreme(group, axis=0) for group in groups if len(group)]
            if not any((abs(values[index] - end) <= _rounding(cells, index)).all() for end in ends):
                continue
        kinds = 99 if labels[0] in suspect else 2 * (len(named) < len(values) / 2)
        if any(_fits(cells, values, index, group, kinds) for group in groups):
            return index
    return None


def _unnamed_statistic(cells: Cells, values: Floats) -> int | None:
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
        return index if _fits(cells, values, index, above, 99 if nameless else 2) else None
    # With nothing else to go by, only a sum, or a mean to many places, is beyond chance.
    if (
        index >= 3
        and not cells.labels[index]
        and (abs(values[index]) > 1.5 * abs(above).max(axis=0)).all()
    ):
        return index if _fits(cells, values, index, above, 1) else None
    last_place = 10.0 ** -_places(values[index])
    precise = index >= 3 and (last_place < 2e-5 * above.std(axis=0)).all()
    new = not (above == values[index]).all(axis=1).any()
    return index if precise and new and _fits(cells, values, index, above, 2) else None


def refuse_statistics(cells: Cells, values: Floats, only_labelled: bool = False) -> None:
    """Raise if a row is a total, a mean or the like. `values` has NaN for what is missing."""
    index = _named_statistic(cells, values)
    if index is None and not only_labelled:
        index = _telltale_statistic(cells, values)
    if index is None and not only_labelled:
        index = _unnamed_statistic(cells, values)
    if index is not None:
        label = f" ({cells.labels[index][0][:40]!r})" if cells.labels[index] else ""
        raise ValueError(
            f"{cells.path}, row {cells.rows[index]}: this looks like a total or another statistic"
            f"{label}, not an individual. Remove it; or if it is one, give it another label"
        )
