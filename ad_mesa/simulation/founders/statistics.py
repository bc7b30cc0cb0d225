"""Find a row that is labelled as a statistic, such as Total or Mean, in a file or a DataFrame."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

import numpy as np

from ad_mesa.support.types import Floats

# No individual is called these. The words below could be one's name, so its numbers must fit too.
_CERTAIN_LABEL = re.compile(
    r"\b(totals?|subtotal|sum|mean|means|average|avg|median|std|stdev|stddev|standard (dev|err)\w*"
    r"|variance|minimum|maximum|overall|summe|gesamt|mittelwert|moyenne|somme|suma|promedio)\b"
    r"|^(all|pooled|st dev|sample size|skewness|kurtosis|largest|smallest|cv|iqr|(\d+ ?% )?ci)$"
    r"|^(平均|平均値|平均值|合計|合计|总计|среднее|итого|сумма|всего|xbar)$"
)
_POSSIBLE_LABEL = re.compile(
    r"(n|sd|se|sem|s d|s e|var|min|max|count|range|mode|q[123]|\d+%|media)"
)


class LabelledRows(Protocol):
    """A table's rows, with the words that stand beside their traits."""

    @property
    def labels(self) -> Sequence[tuple[str, ...]]:
        """Each row's other cells, if they are not empty."""

    @property
    def after_a_gap(self) -> Collection[int]:
        """The indices of the rows that follow an empty one."""

    def texts_in(self, row: int) -> list[str]:
        """A row's traits as they are written."""


def _words(label: str) -> str:
    return " ".join(re.sub(r"\(.*?\)|[^\w%]|_", " ", label.lower().replace("x̄", "xbar")).split())


def _is_certain_label(label: str) -> bool:
    return len(label) < 40 and bool(_CERTAIN_LABEL.search(_words(label)))


def _is_possible_label(label: str) -> bool:
    return _is_certain_label(label) or bool(_POSSIBLE_LABEL.fullmatch(_words(label)))


def _statistics(values: Floats) -> Iterator[Floats]:
    """Of each column: the sum and the mean, six moments of spread, and the other usual ones."""
    n = len(values)
    yield values.sum(axis=0)
    yield values.mean(axis=0)
    for variance in (values.var(axis=0), values.var(axis=0) * n / max(n - 1, 1)):
        yield from (variance, np.sqrt(variance), np.sqrt(variance / n))
    yield from np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
    yield np.ptp(values, axis=0)
    yield np.full(values.shape[1], float(n))


def _rounding(cells: LabelledRows, index: int) -> Floats:
    """Half a unit in the last place of each of a row's numbers."""
    texts = cells.texts_in(index)
    fractions = [re.search(r"[.,](\d*)\s*$", text) for text in texts]
    places = [
        len(each[1]) if each else 9 * ("e" in text.lower())
        for each, text in zip(fractions, texts, strict=True)
    ]
    return 0.501 * 10.0 ** -np.minimum(places, 11)


def is_statistic_of(
    cells: LabelledRows, values: Floats, index: int, among: Floats, kinds: int = 99
) -> bool:
    """Whether a row's numbers are one of the first few `kinds` of statistic of some other rows."""
    among = among[~np.isnan(among).any(axis=1)]
    if len(among) < 2:
        return False
    rounding = _rounding(cells, index)
    pairs = zip(range(kinds), _statistics(among), strict=False)
    return any(not (abs(values[index] - statistic) > rounding).any() for _, statistic in pairs)


def _is_a_category(cells: LabelledRows, values: Floats, label: str) -> bool:
    """Whether a label is that of a whole group, as "Q1" or "average" can be, and not a subtotal."""
    rows = [index for index, labels in enumerate(cells.labels) if label in labels]
    if len(rows) < max(5, len(values) / 10):
        return False
    others = np.array(
        [not any(map(_is_possible_label, labels)) for labels in cells.labels[: rows[4]]]
    )
    fitting = [
        is_statistic_of(cells, values, index, values[start + 1 : index][others[start + 1 : index]])
        for start, index in zip([-1, *rows], rows[:5], strict=False)
    ]
    return not all(fitting)


def labelled_statistic(cells: LabelledRows, values: Floats) -> int | None:
    """The first row whose label, with its place or its numbers, shows it to be a statistic."""
    distinct = {label for labels in cells.labels for label in labels if len(label) < 40}
    suspect = {label for label in distinct if not label[-1].isdigit() or label[0] in "qQ"}
    suspect = set(filter(_is_possible_label, suspect))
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
        if index > last and (_is_certain_label(labels[0]) or index in cells.after_a_gap):
            return index
        extreme = {"min": np.nanmin, "max": np.nanmax}.get(_words(labels[0]))
        if extreme and individuals.any():
            ends = [extreme(group, axis=0) for group in groups if len(group)]
            if not any((abs(values[index] - end) <= _rounding(cells, index)).all() for end in ends):
                continue
        kinds = 99 if labels[0] in suspect else 2 * (len(named) < len(values) / 2)
        if any(is_statistic_of(cells, values, index, group, kinds) for group in groups):
            return index
    return None
