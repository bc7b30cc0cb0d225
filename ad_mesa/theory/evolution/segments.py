"""Follow the canonical equation for as long as it takes to see how it ends."""

from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.evolution.orbits import CanonicalOrbit
from ad_mesa.theory.invasion.discontinuities import may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import Residents

_PRECISION = 1e-6
# Distances, as shares of the region's width.
_AT_REST = 1e-7  # moved in the later half of the time
_TWINS = 1e-5
_VISIBLE = 1e-3
_DWINDLED = 1e-5  # of its greatest number, at which a morph is given up
# Doublings of time.
_LONGEST = 60
_CREEPING = 20  # after which morphs of one species that still move are hardly selected
_FURTHER = 8  # for which a path that has left the region is followed on
_LOOPS = 5  # a path's length over its extent, in the later half of the time, that shows it turning


class Waypoint(NamedTuple):
    """Residents on their way. `morphs` are their rows at the start."""

    time: float
    residents: Residents
    morphs: np.ndarray
    traits: Floats
    numbers: Floats


class Segment(NamedTuple):
    """A stretch of evolution without branching.

    Attributes:
        ending: "rests", "creeps", "wanders", "dies", "leaves", "runs away" or "is blocked".
        orbit: As it was left.
    """

    waypoints: list[Waypoint]
    ending: str
    orbit: CanonicalOrbit


class _Follower:
    def __init__(self, landscape: Landscape, region: Region, form: str):
        precision = _PRECISION / 100 if may_be_nonsmooth(landscape.residents) else _PRECISION
        self.orbit = CanonicalOrbit(landscape, landscape.steps(), form, precision)
        self._region = region
        self._widths = region.widths_for(landscape.residents)
        self._centres = region.corners_for(landscape.residents).mean(axis=0)
        self._peaks = landscape.numbers.copy()
        self.waypoints = [self._now()]
        self._recent = [self._position()]  # since the last look
        self._before = np.inf, 0.0  # the length and the extent that the last look found
        self._left_at = np.inf

    def _now(self) -> Waypoint:
        orbit = self.orbit
        return Waypoint(orbit.now, orbit.residents, orbit.morphs, orbit.traits, orbit.numbers)

    def _position(self) -> Floats:
        """Every morph's traits in units of the region; those of the lost count as 0."""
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
        if (
            abs(gradient * widths)[velocity != 0].max(initial=0)
            <= 1e-11 * orbit.landscape().rate_scale
        ):
            return 0.0
        return 0.1 / float(np.linalg.norm(velocity / widths))

    def _give_up_some(self) -> None:
        """Drop a morph that has all but died out, and the rarer of two that have become one."""
        orbit = self.orbit
        morphs = orbit.morphs
        self._peaks[morphs] = np.maximum(self._peaks[morphs], orbit.numbers)
        lost = orbit.numbers < _DWINDLED * self._peaks[morphs]
        species = orbit.residents.species
        if len(set(species.tolist())) < len(species):
            offsets = orbit.residents.offsets(orbit.traits[:, None], orbit.traits)
            alike = (abs(offsets) < _TWINS * self._widths[morphs]).all(axis=2)
            ranks = orbit.numbers.argsort().argsort()
            lost |= (alike & (species[:, None] == species) & (ranks[:, None] < ranks)).any(axis=1)
        orbit.lose(lost)

    def _look(self, doublings: float) -> str | None:
        """How it ends, if the later half of the time so far shows that."""
        orbit = self.orbit
        path = np.array(self._recent)
        self._recent = self._recent[-1:]
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        extent = float(np.linalg.norm(np.ptp(path, axis=0)))
        last_length, last_extent = self._before
        self._before = length, extent
        if length <= _AT_REST and length <= last_length:
            return "rests"
        turns = abs(path[-1] - path[0]).reshape(self._widths.shape) * self._widths
        periods = orbit.residents.periods
        if (turns[orbit.morphs] > 3 * np.where(periods, periods, np.inf)).any():
            return "wanders"
        is_steady = extent <= 1.02 * last_extent or length > 4 * _LOOPS * extent
        is_lasting = extent >= 0.995 * last_extent or length > 40 * _LOOPS * extent
        if length > _LOOPS * extent and is_steady and is_lasting:
            return "wanders"
        if orbit.now > 2**_FURTHER * self._left_at:
            return "leaves"
        is_polymorphic = len(set(orbit.residents.species.tolist())) < len(orbit.residents)
        if doublings >= (_CREEPING if is_polymorphic else _LONGEST) and length < 2 * last_length:
            return "creeps"
        return None

    def run(self) -> str:
        """Go on to the ending."""
        orbit = self.orbit
        scale = self._time_scale() if len(orbit.morphs) else 0.0
        due = scale
        try:
            for _ in orbit.advance(scale * 2.0 ** (_LONGEST + 2)):
                self.waypoints.append(self._now())
                self._recent.append(self._position())
                offsets = abs(orbit.traits - self._centres[orbit.morphs])
                is_far = (offsets > 2 * self._widths[orbit.morphs]) & (orbit.residents.periods == 0)
                if is_far.any():
                    self._left_at = min(self._left_at, orbit.now)
                if orbit.now >= due:
                    if ending := self._look(np.log2(orbit.now / scale)):
                        return ending
                    due = 2 * orbit.now
                self._give_up_some()
        except ArithmeticError:
            if self._left_at == np.inf:
                raise
            return "runs away"
        if orbit.obstacle:
            return "is blocked"
        return "rests" if len(orbit.morphs) else "dies"

    def trimmed(self) -> list[Waypoint]:
        """The moments, without the endless last approach to a point of rest."""
        last = self.waypoints[-1]
        widths = self._widths[last.morphs]
        for count in range(len(self.waypoints) - 1, 0, -1):
            waypoint = self.waypoints[count - 1]
            if len(waypoint.morphs) > len(last.morphs):
                break
            if (abs(waypoint.traits - last.traits) > _VISIBLE * widths).any():
                break
        else:
            return self.waypoints[:1] if len(self.waypoints) == 1 else [last._replace(time=0.0)]
        return [*self.waypoints[:count], last._replace(time=self.waypoints[count].time)]


def follow(landscape: Landscape, region: Region, form: str) -> Segment:
    """Follow the residents of a landscape. The region sets the scale of each trait."""
    follower = _Follower(landscape, region, form)
    ending = follower.run()
    waypoints = follower.trimmed() if ending == "rests" else follower.waypoints
    return Segment(waypoints, ending, follower.orbit)
