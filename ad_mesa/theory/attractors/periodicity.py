"""How rates vary with the time: where in a season they jump or peak, and whether they repeat."""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ad_mesa.compiler import CompiledFunction
from ad_mesa.ecology import TIME, ResolvedModel
from ad_mesa.ecology.functions.trait_functions import reads_of
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.ode_tables import machine_code
from ad_mesa.theory.attractors.solvers.quadrature import MARGIN, jumps_and_peaks
from ad_mesa.theory.cautions import warn_user
from ad_mesa.theory.residents import Residents, padded

_INTERVALS = 64  # a season is cut into this many intervals, and no solver step spans two
_FINEST_SCAN = 2**16  # the number of phases at which a season is scanned for jumps and peaks
_COARSEST_SCAN = 2**12
# A peak is narrow if a rate falls by this share of its range within a quarter of an interval.
_NARROW = 2e-3
# Arbitrary values for the first and the last of the sums and resources that a rate reads.
_TEST_ENVIRONMENTS = ((0.37, 0.53), (410.0, 730.0), (0.013, 91_000.0), (91_000.0, 0.013))
_OFFSETS = (0.013, -0.41, 0.87)  # from a phenotype to its test neighbours, relative to its traits
_PHASES = (np.arange(1024) + 0.382) / 1024  # at which seasons are compared; none is a round number
_LATER_SEASONS = ((1, 1), (2, 8), (9, 64), (65, 512), (513, 30_000))  # the first and last of each
_MAX_CHECKED = 4  # the number of phenotypes of one species whose rates are checked


class Tolerance(NamedTuple):
    """The relative error allowed in the period, and in a rate as a share of its range."""

    period: float
    rate: float


_EXACT = Tolerance(1e-6, 1e-5)
_ROUNDED = Tolerance(1e-3, 1e-2)  # such as 6.28 for 2π


class TimedRate(NamedTuple):
    """A rate or a resource's derivative that reads the time. A resource has no species."""

    title: str
    species: int | None
    reads: tuple[str, ...]
    code: CompiledFunction

    def at(self, traits: Floats, environment: tuple[float, float], times: Floats) -> Floats:
        """Its values for one phenotype in an environment that is held still."""
        readings = np.empty((len(times), len(self.reads)))
        is_time = np.array(self.reads) == TIME
        readings[:, ~is_time] = np.linspace(*environment, len(self.reads) - 1)
        readings[:, is_time] = times[:, None]
        phenotypes = np.tile(traits, (len(times), 1))
        code = self.code
        return ode.row_by_row(code.codes[0].address, code.parameters, phenotypes, readings)

    @property
    def environments(self) -> tuple[tuple[float, float], ...]:
        """The test environments. A rate that reads only the time needs just one."""
        return _TEST_ENVIRONMENTS if len(self.reads) > 1 else _TEST_ENVIRONMENTS[:1]


class Breakpoints(NamedTuple):
    """The times within a season at which a rate jumps or has a narrow peak.

    Attributes:
        scan: 0 if the times are the same for all traits. Otherwise each phenotype must be scanned,
            at this many phases.
    """

    times: Floats
    scan: int


_BREAKPOINTS = weakref.WeakKeyDictionary[ResolvedModel, dict[CompiledFunction, Breakpoints]]()


def _timed_rates(residents: Residents, traits: Floats) -> Iterator[tuple[TimedRate, Floats]]:
    """Each rate that reads the time, and the phenotypes that have it."""
    resolved = residents.resolved
    for species in set(residents.species.tolist()):
        own = traits[residents.species == species, : residents.dimensions[species]]
        for rate in (k for each in resolved.species[species] for k in resolved.members[each].rates):
            if TIME in rate.keys:
                code = machine_code(resolved, rate.function, rate.title, own)
                yield TimedRate(rate.title, species, reads_of(rate.function), code), own
    for key, (resource, keys) in resolved.resources.items():
        if TIME in keys:
            no_traits = np.zeros((1, 1))
            code = machine_code(resolved, resource.rate, key, no_traits)
            yield TimedRate(f"the resource {key!r}", None, resource.rate.reads, code), no_traits


def _neighbours(residents: Residents, rate: TimedRate, traits: Floats) -> list[Floats]:
    """Some phenotypes near this one. A season may matter to its mutants, though not to itself."""
    if rate.species is None:
        return []
    residents = residents.with_species([rate.species])
    resident = padded(traits[None], residents.d)
    sizes = np.minimum(np.maximum(abs(resident), 1), np.ptp(residents.bounds, axis=0))
    steps = sizes * residents.evolving(resident) * np.linspace(1, 0.7, residents.d)
    moved = (np.clip(resident + offset * steps, *residents.bounds) for offset in _OFFSETS)
    return [residents.wrapped(each)[residents.trait_mask] for each in moved]


def _scanned(rate: TimedRate, traits: Floats, period: float, phases: int) -> Floats:
    """The times at which one phenotype's rate jumps or has a narrow peak."""

    def probe(times: Floats) -> Floats:
        values = [rate.at(traits, each, times) for each in rate.environments[:2]]
        return np.nan_to_num(values, posinf=0, neginf=0)

    grid = period * np.linspace(MARGIN, 1 - MARGIN, phases)
    jumps, peaks = jumps_and_peaks(probe, grid)
    if not len(peaks):
        return jumps
    reach = period / _INTERVALS / 4
    around = np.clip(peaks + np.c_[[-reach, 0, reach]], grid[0], grid[-1])
    before, top, after = (probe(times) for times in around)
    ranges = np.ptp(np.hstack([top, probe(period * _PHASES)]), axis=1, keepdims=True)
    is_narrow = abs(top - (before + after) / 2) > _NARROW * ranges
    return np.union1d(jumps, peaks[is_narrow.any(axis=0)])


def _breakpoints_of(residents: Residents, rate: TimedRate, traits: Floats) -> Breakpoints:
    """A rate's breakpoints. They are found once, at and around the first traits that are given."""
    known = _BREAKPOINTS.setdefault(residents.resolved, {})
    if rate.code not in known:
        period = residents.resolved.period or 0.0
        neighbours = _neighbours(residents, rate, traits)
        times = _scanned(rate, traits, period, _FINEST_SCAN)
        shortest = max(np.diff([0, *times, period]).min() / period, MARGIN)
        scan = int(np.clip(4 / shortest, _COARSEST_SCAN, _FINEST_SCAN))
        first, *others = (_scanned(rate, each, period, scan) for each in (traits, *neighbours))
        stay = all(np.array_equal(first, each) for each in others)
        known[rate.code] = Breakpoints(times, 0 if stay else scan)
    return known[rate.code]


def stops_in_season(residents: Residents, traits: Floats) -> Floats:
    """Times from 0 to the period that the solver must land on, so that it steps over no pulse.

    Wrapped traits must already lie within their bounds.
    """
    period = residents.resolved.period or 0.0
    stops = [np.linspace(0, period, _INTERVALS + 1)]
    for rate, phenotypes in _timed_rates(residents, traits):
        breakpoints = _breakpoints_of(residents, rate, phenotypes[0])
        stops.append(breakpoints.times)
        if breakpoints.scan:
            stops += [_scanned(rate, each, period, breakpoints.scan) for each in phenotypes]
    return np.unique(np.concatenate(stops))


def _first_mismatch(
    rate_at: Callable[[Floats], Floats], period: float, breakpoints: Floats, tolerance: Tolerance
) -> float | None:
    """A time at which a rate is not what it was in the first season, if one is found."""

    def values(phases: Floats) -> Floats:
        """The rate at these phases; NaN, which is no mismatch, where it is undefined."""
        found = rate_at(period * phases)
        return np.where(np.isfinite(found), found, np.nan)

    first = values(_PHASES)
    edges = np.array([0, *breakpoints / period, 1])
    middles = (edges[:-1] + edges[1:]) / 2  # a pulse may be too short for any of the phases
    pieces = values(middles)
    if np.isnan(first).any():
        return None
    spread = np.nanmax([*pieces, first.max()]) - np.nanmin([*pieces, first.min()])
    rounding = 1e-12 * abs(first).max()
    is_off = abs(values(middles + 1) - pieces) > _ROUNDED.rate * spread + rounding
    if len(breakpoints) and is_off.any():
        return period * (middles[is_off][0] + 1)
    slack = tolerance.rate * spread + rounding
    for earliest, latest in _LATER_SEASONS:
        seasons = np.linspace(earliest, latest, min(latest - earliest + 1, len(_PHASES))).round()
        phases = _PHASES + np.resize(seasons, len(_PHASES))
        # An error in the period shifts the phase by that much in each season.
        reach = int(min(np.ceil(latest * tolerance.period * len(_PHASES)), len(_PHASES)))
        low = scipy.ndimage.minimum_filter1d(first, 2 * reach + 1, mode="wrap")
        high = scipy.ndimage.maximum_filter1d(first, 2 * reach + 1, mode="wrap")
        later = values(phases)
        is_off = (later < low - slack) | (later > high + slack)
        if is_off.any():
            return period * phases[is_off].min()
    return None


def check_period(residents: Residents, traits: Floats) -> None:
    """Refuse a period with which the rates of these phenotypes and their mutants do not repeat.

    A period that is only rounded gives nearly the right result, and a warning.
    """
    period = residents.resolved.period
    if period is None or not residents.resolved.reads_time:
        return
    inexact = None
    for rate, phenotypes in _timed_rates(residents, residents.wrapped(traits)):
        breakpoints = _breakpoints_of(residents, rate, phenotypes[0]).times
        neighbours = _neighbours(residents, rate, phenotypes[0])
        some = phenotypes[:: math.ceil(len(phenotypes) / _MAX_CHECKED)]
        trials = [(each, environment) for each in some for environment in rate.environments]
        trials += [(each, rate.environments[0]) for each in neighbours]
        for trial in trials:
            rate_at = functools.partial(rate.at, *trial)
            if _first_mismatch(rate_at, period, breakpoints, _EXACT) is None:
                continue
            inexact = rate.title
            if (time := _first_mismatch(rate_at, period, breakpoints, _ROUNDED)) is not None:
                raise ValueError(
                    f"The rates do not repeat with the period {period:g}: {rate.title} differs "
                    f"between t = {time % period:.6g} and t = {time:.6g}. Give a period in which "
                    "all rates and resources repeat. If they never do, there is no equilibrium "
                    "to invade; simulate it"
                )
    if inexact:
        warn_user(
            f"The rates repeat only roughly with the period {period:g}: {inexact} changes a little "
            "from one season to the next. The theory takes the first season for all. If the period "
            "is rounded, give more of its digits"
        )
