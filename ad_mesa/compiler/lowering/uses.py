"""How a model uses each compiled function, and what follows from that for checking it."""

import enum
import functools
from typing import NamedTuple

import numpy as np

from ad_mesa.compiler.codegen.comparing import Mismatch
from ad_mesa.compiler.codegen.user_functions import CompiledFunction
from ad_mesa.compiler.intervals.arithmetic import Interval
from ad_mesa.compiler.intervals.enclosing import Encloser
from ad_mesa.compiler.tracing.symbols import uses_nearest_image
from ad_mesa.ecology import TIME, ResolvedModel, limits
from ad_mesa.engine.state.packed import Arguments
from ad_mesa.engine.state.tables import LAST_AGE_SHARE
from ad_mesa.support.types import Booleans, Floats

Keys = tuple[str, ...]  # of values in the environment
_SAMPLED = 32  # points with ages and inputs that have not occurred yet
_PERIODICITY_POINTS = 24
_ANY_INPUTS = np.geomspace(0.05, 150, 7)


class Role(enum.Enum):
    """What a function decides."""

    RATE = enum.auto()  # or anything that goes into one, such as a kernel or a resource
    MUTATION = enum.auto()
    PREFERENCE = enum.auto()


class Use(NamedTuple):
    """A compiled function, and what it is called with.

    Attributes:
        populations: The population whose vector each argument is. None stands for the inputs.
        keys: The keys of those inputs in the environment.
    """

    compiled: CompiledFunction
    role: Role
    populations: tuple[int | None, ...]
    keys: Keys

    def points(self, samples: list[Arguments]) -> Floats:
        """Its arguments for some individuals. An input that the samples lack is made up."""
        owners = [owner for owner in self.populations if owner is not None]
        # A resource's equation takes no individual, and any population has its inputs.
        focal = samples[owners[-1] if owners else 0]
        counts = [len(samples[owner].states) for owner in owners] or [np.size(focal.inputs[TIME])]
        rows = np.arange(max(counts) if min(counts) else 0)
        points = np.ones((len(rows), sum(self.compiled.sizes)))
        for argument, (owner, columns) in enumerate(self._arguments(points)):
            if owner is not None and len(rows):
                states = samples[owner].states
                columns[:] = states[(rows + argument) % len(states), : columns.shape[1]]
        for column, key in enumerate(self.keys, self.compiled.sizes[0]):
            points[:, column] = np.resize(focal.inputs.get(key, _ANY_INPUTS), len(rows))
        return points

    def _arguments(self, points: Floats) -> list[tuple[int | None, Floats]]:
        """Each argument's population, with a view of its columns in these points."""
        views = np.hsplit(points, np.cumsum(self.compiled.sizes)[:-1])
        return list(zip(self.populations, views, strict=True))

    def sampled_near(self, resolved: ResolvedModel, points: Floats, is_wide: bool) -> Floats:
        """Points near these, with other traits, ages, positions and inputs.

        Args:
            is_wide: Whether to range over all scales, and not only over ordinary ones.
        """
        rng = np.random.default_rng(0)
        count = _SAMPLED * (4 if is_wide else 1)
        others = points[np.arange(count) % len(points)]
        layout, takes_state = resolved.state_layout, self.compiled.takes_state
        for owner, columns in self._arguments(others):
            scales = np.exp(rng.uniform(*((-28, 35) if is_wide else (-3, 5)), columns.shape))
            if owner is None:
                columns[:] = scales
                continue
            ecology = resolved.members[owner].ecology
            d = columns.shape[1] - layout.extra * takes_state
            if self.compiled.expression:  # any other might loop for ever at strange traits
                sizes = np.exp(rng.uniform(-6 if is_wide else -3, 5 if is_wide else 2, (count, 1)))
                steps = rng.normal(size=(count, d)) * sizes
                columns[:, :d] = np.clip(columns[:, :d] + steps, *limits(ecology, d))
            if takes_state and layout.has_age:
                last_age = LAST_AGE_SHARE * (ecology.max_age or 0.0)
                columns[:, d] = rng.uniform(0, last_age, count) if last_age else scales[:, d]
            if takes_state and layout.space:
                columns[:, -layout.axes :] = rng.random((count, layout.axes)) * layout.space.size
        return others

    def mismatch(
        self, resolved: ResolvedModel, samples: list[Arguments], explore: bool
    ) -> Mismatch | None:
        """A point at which its machine code is wrong. See `Packed.mismatches`."""
        compiled = self.compiled
        if compiled.through_python and not explore:
            return None
        points = self.points(samples)
        if not (explore and len(points)):
            return compiled.comparison.first_mismatch(points)
        has_more = self.keys or compiled.takes_state or compiled.expression
        sampled = functools.partial(self.sampled_near, resolved, points)
        near = sampled(is_wide=False) if has_more else points[:0]
        return compiled.explore(points, near, far=lambda: sampled(is_wide=True))

    def may_be_positive(self, low: Arguments, high: Arguments) -> Booleans:
        """For a rate: whether it may exceed zero for each individual, within this bracket."""
        owner = self.populations[0]
        assert owner is not None
        ends = [self.points([sample] * (owner + 1)).T for sample in (low, high)]
        if self.compiled.expression is None:
            return (ends[0] != ends[1]).any(axis=0)
        encloser = Encloser(self.compiled.expression)
        found = encloser.intervals(list(map(Interval, *ends)), {})[encloser.result]
        return np.broadcast_to(found.high > 0, len(low.states))

    def not_periodic_in(self, resolved: ResolvedModel, samples: list[Arguments]) -> str | None:
        """For a function of two individuals: the name of a circle on which it is not periodic.

        The other individual's value is shifted by whole periods to lie nearest the focal one's.
        That does no harm to a function of their difference, or to one that repeats.
        """
        other, focal = (*self.populations, None)[:2]
        expression = self.compiled.expression
        if other is None or focal is None or (expression and not uses_nearest_image(expression)):
            return None
        circles = resolved.circles_between(other, focal, self.compiled.takes_state)
        points = self.points(samples)
        if not (circles and len(points)):
            return None
        rng = np.random.default_rng(0)
        points = points[np.arange(_PERIODICITY_POINTS) % len(points)]
        split = self.compiled.sizes[0]
        for circle in circles:
            columns = [range(split)[circle.other], range(split, points.shape[1])[circle.focal]]
            for point in points.copy():
                point[columns] = circle.low + circle.period * rng.random(2)
                shifted = point.copy()
                shifted[columns[1]] += circle.period  # which the other's image follows
                values = [self.compiled.comparison.in_python(each) for each in (point, shifted)]
                if values[0] is not None and not _are_alike(values[0], values[1]):
                    return circle.name
        return None

    def in_words(self, found: Mismatch) -> str:
        """A sentence on a mismatch."""
        compiled = self.compiled
        first, second = np.split(found.point.round(9), [compiled.sizes[0]])
        places = [str(first.tolist())] * (self.populations[0] is not None)
        places += [f"{key} = {value:g}" for key, value in zip(self.keys, second, strict=False)]
        places += [str(second.tolist())] * (len(second) > 0 and not self.keys)
        note = " (the traits, then any age and position)" * compiled.takes_state
        return (
            f"the machine code of the function {compiled.user!r} for {compiled.role} gives "
            f"{found.compiled.squeeze()} at {', '.join(places)}{note}, where Python gives "
            f"{found.python.squeeze()}"
        )


def _are_alike(one: Floats, other: Floats | None) -> bool:
    return other is not None and np.allclose(one, other, rtol=1e-6, atol=1e-12, equal_nan=True)
