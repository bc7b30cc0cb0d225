"""Follow the canonical equation for as long as it takes to see how it ends."""

import enum

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.evolution.orbits import CanonicalOrbit
from ad_mesa.theory.invasion.discontinuities import may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import Waypoint

_PRECISION = 1e-6
# Distances, as shares of the region's width.
_AT_REST = 1e-7  # a path that moves less in the later half of its time is at rest
_MERGED = 1e-5  # two morphs of one species that are closer than this have become one
_VISIBLE = 1e-3  # the approach to a point of rest is reported up to this distance
_NEGLIGIBLE = 1e-5  # a morph is dropped below this share of its greatest number
# Durations, as doublings of the time.
_LONGEST = 60
_SLOW = 20  # morphs of one species that still move after this are hardly selected
_FURTHER = 8  # a path that has left the region is followed for this much longer
_LOOPS = 5  # a path oscillates if its recent length exceeds this many times its extent


class Ending(enum.Enum):
    """How a segment ends."""

    REST = enum.auto()
    SLOWDOWN = enum.auto()  # selection fades, but the traits never come to rest
    OSCILLATION = enum.auto()  # a cycle or chaos
    EXTINCTION = enum.auto()
    EXIT = enum.auto()  # the traits leave the region, and do not return
    BLOW_UP = enum.auto()  # outside the region, the solver fails
    OBSTACLE = enum.auto()


class Segment:
    """A stretch of evolution without branching, from the residents of a landscape to its ending.

    The orbit is checked for an ending each time that its duration doubles. The region sets the
    scale of each trait.

    Attributes:
        orbit: The orbit, as it was left at the end.
        waypoints: The residents at the start, and after each of the solver's steps.
    """

    def __init__(self, landscape: Landscape, region: Region, form: str):
        precision = _PRECISION / 100 if may_be_nonsmooth(landscape.residents) else _PRECISION
        self.orbit = CanonicalOrbit(landscape, form, precision)
        self._widths = region.widths_for(landscape.residents)
        self._centres = region.corners_for(landscape.residents).mean(axis=0)
        self._peaks = landscape.numbers.copy()
        self.waypoints = [self.orbit.waypoint()]
        self._recent = [self._position()]  # the positions since the last check
        self._before = np.inf, 0.0  # the length and the extent that the last check found
        self._left_at = np.inf
        self.ending = self._run()
        if self.ending is Ending.REST:
            self.waypoints = self._trimmed()

    def _position(self) -> Floats:
        """Every morph's traits in units of the region's width, with 0 for a morph that is lost."""
        position = np.zeros(self._widths.shape)
        position[self.orbit.morphs] = self.orbit.traits / self._widths[self.orbit.morphs]
        return position.ravel()

    def _time_scale(self) -> float:
        """The time in which the first speed would cross a tenth of the region; 0 if at rest."""
        orbit = self.orbit
        widths = self._widths[orbit.morphs]
        gradient = orbit.velocity.gradient(orbit.traits)[0]
        velocity = orbit.velocity.evaluate(orbit.traits)[0]
        # What is left of the gradient may be rounding, which time would only magnify.
        rounding = 1e-11 * orbit.landscape().rate_scale
        if abs(gradient * widths)[velocity != 0].max(initial=0) <= rounding:
            return 0.0
        return 0.1 / float(np.linalg.norm(velocity / widths))

    def _drop_redundant(self) -> None:
        """Drop a morph that has all but died out, and the rarer of two that have become one."""
        orbit = self.orbit
        morphs = orbit.morphs
        self._peaks[morphs] = np.maximum(self._peaks[morphs], orbit.numbers)
        lost = orbit.numbers < _NEGLIGIBLE * self._peaks[morphs]
        species = orbit.residents.species
        if len(set(species.tolist())) < len(species):
            offsets = orbit.residents.offsets(orbit.traits[:, None], orbit.traits)
            alike = (abs(offsets) < _MERGED * self._widths[morphs]).all(axis=2)
            ranks = orbit.numbers.argsort().argsort()
            lost |= (alike & (species[:, None] == species) & (ranks[:, None] < ranks)).any(axis=1)
        orbit.lose(lost)

    def _diagnose(self, doublings: float) -> Ending | None:
        """The ending, if the later half of the time so far shows one."""
        orbit = self.orbit
        path = np.array(self._recent)
        self._recent = self._recent[-1:]
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        extent = float(np.linalg.norm(np.ptp(path, axis=0)))
        last_length, last_extent = self._before
        self._before = length, extent
        if length <= _AT_REST and length <= last_length:
            return Ending.REST
        turns = abs(path[-1] - path[0]).reshape(self._widths.shape) * self._widths
        periods = orbit.residents.periods
        if (turns[orbit.morphs] > 3 * np.where(periods, periods, np.inf)).any():
            return Ending.OSCILLATION
        is_steady = extent <= 1.02 * last_extent or length > 4 * _LOOPS * extent
        is_lasting = extent >= 0.995 * last_extent or length > 40 * _LOOPS * extent
        if length > _LOOPS * extent and is_steady and is_lasting:
            return Ending.OSCILLATION
        if orbit.now > 2**_FURTHER * self._left_at:
            return Ending.EXIT
        is_polymorphic = len(set(orbit.residents.species.tolist())) < len(orbit.residents)
        if doublings >= (_SLOW if is_polymorphic else _LONGEST) and length < 2 * last_length:
            return Ending.SLOWDOWN
        return None

    def _run(self) -> Ending:
        """Advance the orbit until its ending is known."""
        orbit = self.orbit
        scale = self._time_scale() if len(orbit.morphs) else 0.0
        due = scale
        try:
            for _ in orbit.advance(scale * 2.0 ** (_LONGEST + 2)):
                self.waypoints.append(orbit.waypoint())
                self._recent.append(self._position())
                offsets = abs(orbit.traits - self._centres[orbit.morphs])
                is_far = (offsets > 2 * self._widths[orbit.morphs]) & (orbit.residents.periods == 0)
                if is_far.any():
                    self._left_at = min(self._left_at, orbit.now)
                if orbit.now >= due:
                    if ending := self._diagnose(np.log2(orbit.now / scale)):
                        return ending
                    due = 2 * orbit.now
                self._drop_redundant()
        except ArithmeticError:
            if self._left_at == np.inf:
                raise
            return Ending.BLOW_UP
        if orbit.obstacle:
            return Ending.OBSTACLE
        return Ending.REST if len(orbit.morphs) else Ending.EXTINCTION

    def _trimmed(self) -> list[Waypoint]:
        """The waypoints, without the endless last approach to a point of rest."""
        last = self.waypoints[-1]
        widths = self._widths[last.morphs]
        for count in range(len(self.waypoints) - 1, 0, -1):
            earlier = self.waypoints[count - 1]
            has_more = len(earlier.morphs) > len(last.morphs)
            if has_more or (abs(earlier.traits - last.traits) > _VISIBLE * widths).any():
                return [*self.waypoints[:count], last._replace(time=self.waypoints[count].time)]
        return [last._replace(time=0.0)]
