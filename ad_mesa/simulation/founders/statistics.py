"""Find a table's row that is labelled as a statistic, such as Total or Mean."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats

# No individual would have one of these labels.
_CERTAIN_LABEL = re.compile(
    r"\b(totals?|subtotal|sum|mean|means|average|avg|median|std|stdev|stddev|standard (dev|err)\w*"
    r"|variance|minimum|maximum|overall|summe|gesamt|mittelwert|moyenne|somme|suma|promedio)\b"
    r"|^(all|pooled|st dev|sample size|skewness|kurtosis|largest|smallest|cv|iqr|(\d+ ?% )?ci)$"
    r"|^(平均|平均値|平均值|合計|合计|总计|среднее|итого|сумма|всего|xbar)$"
)
# These labels could name an individual, so the row's numbers must match a statistic as well.
_POSSIBLE_LABEL = re.compile(r"n|sd|se|sem|s d|s e|var|min|max|count|range|mode|q[123]|\d+%|media")

# How many of the statistics from `_statistics` a row is compared with. None stands for all of them.
SUM = 1
SUM_OR_MEAN = 2
MOMENTS = 8


class LabelledRows(NamedTuple):
    """A table's traits, with the text that stands beside them.

    Attributes:
        values: The traits, with NaN for missing values.
        labels: For each row, the non-empty cells that are not traits.
        texts_in: Returns a row's traits as they were written, which shows their precision.
        after_a_gap: The indices of the rows that follow an empty row.
    """

    values: Floats
    labels: Sequence[tuple[str, ...]]
    texts_in: Callable[[int], list[str]]
    after_a_gap: Collection[int] = ()


def _words(label: str) -> str:
    return " ".join(re.sub(r"\(.*?\)|[^\w%]|_", " ", label.lower().replace("x̄", "xbar")).split())


def _is_certain_label(label: str) -> bool:
    return len(label) < 40 and bool(_CERTAIN_LABEL.search(_words(label)))


def _is_possible_label(label: str) -> bool:
    return _is_certain_label(label) or bool(_POSSIBLE_LABEL.fullmatch(_words(label)))


def _statistics(values: Floats) -> Iterator[Floats]:
    """Yield the columns' sum, mean, six measures of spread, quartiles, range and count."""
    n = len(values)
    yield values.sum(axis=0)
    yield values.mean(axis=0)
    for variance in (values.var(axis=0), values.var(axis=0) * n / max(n - 1, 1)):
        yield from (variance, np.sqrt(variance), np.sqrt(variance / n))
    yield from np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
    yield np.ptp(values, axis=0)
    yield np.full(values.shape[1], float(n))


def _rounding(table: LabelledRows, index: int) -> Floats:
    """Return half a unit in the last written digit of each of a row's numbers."""
    places = []
    for text in table.texts_in(index):
        fraction = re.search(r"[.,](\d*)\s*$", text)
        places.append(len(fraction[1]) if fraction else 9 * ("e" in text.lower()))
    return 0.501 * 10.0 ** -np.minimum(places, 11)


def is_statistic_of(table: LabelledRows, index: int, among: Floats, kinds: int | None) -> bool:
    """Return whether a row equals one of the first `kinds` statistics of the rows `among`."""
    among = among[~np.isnan(among).any(axis=1)]
    if len(among) < 2:
        return False
    rounding = _rounding(table, index)
    errors = (abs(table.values[index] - each) for each in islice(_statistics(among), kinds))
    return any(not (error > rounding).any() for error in errors)


def _is_a_category(table: LabelledRows, label: str) -> bool:
    """Return whether a label such as "Q1" names a group of individuals, and not subtotals."""
    rows = [index for index, labels in enumerate(table.labels) if label in labels]
    if len(rows) < max(5, len(table.values) / 10):
        return False
    others = np.array([not any(map(_is_possible_label, each)) for each in table.labels[: rows[4]]])
    for previous, index in zip([-1, *rows], rows[:5], strict=False):
        between = slice(previous + 1, index)
        if not is_statistic_of(table, index, table.values[between][others[between]], None):
            return True
    return False


def labelled_statistic(table: LabelledRows) -> int | None:
    """Find the first row that has a statistic's label, and a position or numbers to match."""
    values = table.values
    distinct = {label for labels in table.labels for label in labels if len(label) < 40}
    suspect = {label for label in distinct if not label[-1].isdigit() or label[0] in "qQ"}
    suspect = set(filter(_is_possible_label, suspect))
    suspect = {label for label in suspect if not _is_a_category(table, label)}
    named = [index for index, labels in enumerate(table.labels) if suspect.intersection(labels)]
    if not named:
        return None
    individuals = np.ones(len(values), bool)
    individuals[named] = False
    last = np.flatnonzero(individuals).max(initial=-1)
    start = 0  # of the group that a subtotal would cover
    for index in [*named[:20], *(each for each in named[-20:] if each > named[:20][-1])]:
        labels = table.labels[index]
        groups = [values[individuals], values[start:index][individuals[start:index]]]
        start = index + 1
        if index > last and (_is_certain_label(labels[0]) or index in table.after_a_gap):
            return index
        extreme = {"min": np.nanmin, "max": np.nanmax}.get(_words(labels[0]))
        if extreme and individuals.any():
            ends = [extreme(group, axis=0) for group in groups if len(group)]
            if not any((abs(values[index] - end) <= _rounding(table, index)).all() for end in ends):
                continue
        kinds = None if labels[0] in suspect else SUM_OR_MEAN * (len(named) < len(values) / 2)
        if any(is_statistic_of(table, index, group, kinds) for group in groups):
            return index
    return None
