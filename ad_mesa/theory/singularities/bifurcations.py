"""Singular points along a parameter, and where they appear, vanish or change kind."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.arguments import BoundsLike
from ad_mesa.theory.cautions import Caution, one_of_each_topic, warn_of
from ad_mesa.theory.region import Region, round_to_scale
from ad_mesa.theory.residents import AnyEcology, listed
from ad_mesa.theory.singularities.search import PointSearch, SingularPoint

NONE = "none"
_SAMPLES = 41
_SHARP = 2e-7  # the share of the range to which a transition is narrowed
_APART = 2e-5  # transitions that are closer than this share of the range are merged
_NOUNS = {
    "branching": "a branching point",
    "css": "a continuously stable strategy",
    "garden-of-eden": "a Garden of Eden",
    "repellor": "a repellor",
    "saddle": "a saddle",
    "kink": "a corner of fitness",
    "degenerate": "a degenerate point",
}


class Bifurcation(NamedTuple):
    """Singular points along a parameter.

    Attributes:
        points: The parameter's `value`, and the columns of `singular_points`.
        transitions: The `value` at which a point's kind changes from `before` to `after`, and its
            traits there. The kind of a point that is not there is "none".
    """

    points: pd.DataFrame
    transitions: pd.DataFrame


class _Section(NamedTuple):
    """The singular points at one value of the parameter, with their sorted kinds and locations."""

    value: float
    search: PointSearch
    kinds: list[str]
    locations: Floats


class BifurcationTracer:
    """Finds the singular points along a parameter. Each search is seeded by its neighbours."""

    def __init__(
        self,
        region_at: Callable[[float], Region],
        span: ArrayLike,
        samples: int = _SAMPLES,
        starts: int | None = None,
    ):
        ends = checks.array("the range of the parameter", span, ndim=(1,))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"The parameter's range must be (low, high), not {span!r}")
        self._region_at = region_at
        self._width = ends[1] - ends[0]
        self._values = round_to_scale(np.linspace(ends[0], ends[1], samples), self._width, 12)
        self._values[[0, -1]] = ends
        self._starts = starts
        self._heartbeat = Heartbeat("the bifurcations, by the parameter")

    def _section(
        self, value: float, *near: _Section, afresh: bool = True, strict: bool = False
    ) -> _Section:
        self._heartbeat(value, self._values[-1])
        region = self._region_at(float(value))
        count = self._starts or (60 if len(region.width) == 1 else 8)
        seeds = [place for each in near for place in each.locations]
        search = PointSearch(region, count * afresh, seeds=seeds, strict=strict)
        locations = np.reshape([k.location for k in search.points], (-1, len(region.width)))
        return _Section(value, search, sorted(k.kind for k in search.points), locations)

    def sections(self) -> list[_Section]:
        """The points at each sampled value. A point that is found late is followed backward."""
        found: list[_Section] = []
        for value in self._values:
            found.append(self._section(value, *found[-1:]))
        for k in reversed(range(len(found) - 1)):
            if found[k].kinds != found[k + 1].kinds:
                again = self._section(found[k].value, found[k], found[k + 1], afresh=False)
                found[k] = again if len(again.kinds) > len(found[k].kinds) else found[k]
        return found

    def _brackets(
        self, low: _Section, high: _Section, strict: bool
    ) -> Iterator[tuple[_Section, _Section]]:
        """Bisect to the close pairs of sections between which the kinds change."""
        if low.kinds == high.kinds:
            return
        if high.value - low.value <= _SHARP * self._width:
            yield low, high
            return
        afresh = len(low.search.region.width) == 1 and len(low.kinds) != len(high.kinds)
        value = (low.value + high.value) / 2
        middle = self._section(value, low, high, afresh=afresh, strict=strict)
        yield from self._brackets(low, middle, strict)
        yield from self._brackets(middle, high, strict)

    def transitions(self, sections: list[_Section]) -> list[list[float | str]]:
        """A row for each transition: its value, the kinds before and after it, and the traits."""
        is_vague = [False, *("degenerate" in section.kinds for section in sections), False]
        # A sample that falls right on a transition says nothing of either side.
        clear = [s for k, s in enumerate(sections) if is_vague[k : k + 3] != [False, True, False]]
        brackets: list[tuple[_Section, _Section]] = []
        for low, high in itertools.pairwise(clear):
            strict = "degenerate" not in low.kinds + high.kinds
            for first, last in self._brackets(low, high, strict):
                if brackets and first.value - brackets[-1][1].value < _APART * self._width:
                    first = brackets.pop()[0]
                brackets.append((first, last))
        return [row for low, high in brackets for row in self._changes(low, high)]

    def _changes(self, low: _Section, high: _Section) -> Iterator[list[float | str]]:
        """Match the points of two close sections by distance, and give a row for each change."""
        if low.kinds == high.kinds:
            return
        region = low.search.region
        widths = region.widths[region.residents.trait_mask]
        value = round_to_scale(np.array((low.value + high.value) / 2), self._width, 6).item()
        before, after = low.search.points, high.search.points
        places = low.locations, high.locations
        distances = scipy.spatial.distance.cdist(*places, "seuclidean", V=region.width**2)
        rows, columns = scipy.optimize.linear_sum_assignment(distances)
        pairs: list[tuple[SingularPoint | None, SingularPoint | None]]
        pairs = [(before[i], after[j]) for i, j in zip(rows, columns, strict=True)]
        pairs += [(point, None) for i, point in enumerate(before) if i not in rows]
        pairs += [(None, point) for j, point in enumerate(after) if j not in columns]
        for old, new in pairs:
            kinds = [point.kind if point else NONE for point in (old, new)]
            if kinds[0] != kinds[1] and (point := old or new):
                yield [value, *kinds, *round_to_scale(low.search.traits_of(point), widths, 3)]

    def result(self) -> tuple[Bifurcation, list[Caution]]:
        """The bifurcation diagram, and the first caution on each topic that arose."""
        sections = self.sections()
        tables = [section.search.table().assign(value=section.value) for section in sections]
        for table in tables:
            table.attrs.clear()
        points = pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)
        points.insert(0, "value", points.pop("value"))
        region = sections[0].search.region
        labels = [region.residents.label(*place) for place in np.argwhere(region.free)]
        points.attrs["labels"] = dict(zip(region.free_columns, labels, strict=True))
        columns = ["value", "before", "after", *region.columns]
        stride = max(len(sections) // 8, 1)  # some cautions are too slow to seek at every value
        cautions = []
        for k, (value, search, *_) in enumerate(sections):
            own = search.broken_assumptions() if k % stride else search.all_cautions()
            cautions += [Caution(topic, f"At the value {value:g}: {words}") for topic, words in own]
        transitions = pd.DataFrame(self.transitions(sections), columns=columns)
        return Bifurcation(points, transitions), one_of_each_topic(cautions)


def transitions_in_words(
    result: Bifurcation, parameter: str, span: tuple[float, float]
) -> list[str]:
    """Paragraphs on the points at the lowest value, and on each change from there."""
    points, transitions = result
    labels = points.attrs["labels"]

    def place(row: pd.Series) -> str:
        return listed([f"{label} {row[column]:.4g}" for column, label in labels.items()][:4])

    first = points[points["value"] == span[0]]
    kinds = [f"{_NOUNS[row['kind']]} at {place(row)}" for _, row in first.iterrows()]
    words = [f"At {parameter} = {span[0]:g} there is {'; '.join(kinds) or 'no singular point'}."]
    if transitions.empty:
        return [*words, f"No point appears, vanishes or changes kind up to {span[1]:g}."]
    words.append(f"From there up to {span[1]:g}:")
    for _, row in transitions.iterrows():
        before, after = (_NOUNS.get(row[when]) for when in ("before", "after"))
        change = f"becomes {after}" if before and after else "vanishes" if before else "appears"
        words.append(f"- At {row['value']:.5g}, {before or after} at {place(row)} {change}.")
    return words


def bifurcation(
    ecology_at: Callable[[float], AnyEcology],
    span: ArrayLike,
    bounds: BoundsLike = None,
    *,
    samples: int = _SAMPLES,
    starts: int | None = None,
) -> Bifurcation:
    """Follow the singular points along a parameter, and locate where they change.

    Args:
        ecology_at: Gives the `Ecology` or the `Community` for a value of the parameter.
        span: The parameter's lowest and highest value.
        bounds: As for `singular_points`. A point that leaves them is said to vanish.
        samples: How many values to look at. Changes between two are located to a millionth of the
            span, but two that undo each other there are missed.
        starts: How many places to search from at each value, beside the points of the one before.

    Returns:
        Two tables. `points` has the parameter's `value` and the columns of `singular_points`.
        `transitions` has each `value` at which a point's kind changes from `before` to `after`.

    Examples:
        Branching ends where competition becomes as wide as the capacity.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> def ecology_at(width):
        ...     return Ecology(GaussianKernel(width), GaussianCapacity(1000, 1.0))
        >>> result = theory.bifurcation(ecology_at, (0.5, 2), (-1, 1), samples=3)
        >>> result.transitions[["value", "before", "after"]].round(3).values.tolist()
        [[1.0, 'branching', 'css']]
    """
    if not callable(ecology_at):
        raise TypeError(f"ecology_at must be a function of the parameter, not {ecology_at!r}")
    count = None if starts is None else checks.count("starts", starts, low=2)
    samples = checks.count("samples", samples, low=2)

    def region_at(value: float) -> Region:
        return Region.within(ecology_at(value), bounds)

    result, cautions = BifurcationTracer(region_at, span, samples, count).result()
    warn_of(cautions)
    return result
