"""The ecological dynamics of some phenotypes in any community, in the limit of large numbers."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.ecology import ResolvedModel
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.periodicity import stops_in_season
from ad_mesa.theory.attractors.solvers import ode, runge_kutta
from ad_mesa.theory.attractors.solvers.lotka_volterra import Unsolved
from ad_mesa.theory.attractors.solvers.ode_tables import wiring_of
from ad_mesa.theory.attractors.solvers.quadrature import MARGIN
from ad_mesa.theory.residents import Residents

# The logarithms that stand for none. What absent individuals supply is below an absent resource.
NO_INDIVIDUALS = -600.0
NO_RESOURCE = -300.0
_TOLERANCE = 1e-12
_ROUGH_TOLERANCE = 1e-6
_IMPLICIT_PATIENCE = 20_000  # steps between two stops
_TRACE = 1e-8  # of a season's supply: the level below which a resource is held on a linear scale
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_NUDGE = 1e-5


class EcologicalState(NamedTuple):
    """(k, q) numbers of each phenotype in each of its populations, and the resources' levels."""

    cells: Floats
    resources: Floats

    def subset(self, rows: Any) -> "EcologicalState":
        """That of some of the phenotypes."""
        return EcologicalState(self.cells[rows], self.resources)


class Course(NamedTuple):
    """The states at some times of a season, and weights that give a mean over it."""

    times: Floats
    weights: Floats
    states: Floats


class Dynamics:
    """Gives the change of a state `y`, laid out as `integration` says.

    Args:
        residents: How many of the phenotypes affect the others; by default all.
        like: The dynamics of the residents alone, whose way of holding resources is kept.

    Attributes:
        period: The season's length if anything reads the time, and else 0.
        logs, logged: Which entries of a state are logarithms; and which of the resources.
        offsets: What is added to each entry before its logarithm is taken.
        stops: The times within a season that the solver lands on, from 0 to the period.
        is_stiff: Whether the explicit method has proved too slow.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        residents: Residents,
        traits: Floats,
        n_residents: int | None = None,
        like: "Dynamics | None" = None,
    ):
        self.residents = residents
        self.period = resolved.period if resolved.period and resolved.reads_time else 0.0
        self.k = len(residents)
        traits = np.array(residents.wrapped(traits), np.float64, order="C")
        self.wiring = wiring_of(
            resolved, residents, traits, self.k if n_residents is None else n_residents
        )
        self.tables = self.wiring.tables(resolved, traits)
        self.cells = len(self.wiring.owners)
        self.initial = np.array(
            [each.described.initial for each in resolved.resources.values()], float
        )
        self._later = residents.population_mask.copy()  # the cells whose shares a state holds
        self._later[:, 0] = False
        self.stops = stops_in_season(residents, traits) if self.period else np.zeros(2)
        self.is_stiff: bool = like is not None and like.is_stiff
        if like is not None:
            self.tables = self.tables._replace(logged=like.logged, offsets=like.tables.offsets)
        elif len(self.initial):
            logged = self._stay_positive()
            self.tables = self.tables._replace(logged=logged, offsets=logged * self._offsets())
        self.logged: np.ndarray = self.tables.logged
        shares = np.zeros(self.cells - self.k, bool)
        self.logs = np.concatenate([np.ones(self.k, bool), shares, self.logged])
        self.offsets = np.concatenate([np.zeros(self.cells), self.tables.offsets])
        self.floors = np.where(np.arange(len(self.logs)) < self.k, NO_INDIVIDUALS, NO_RESOURCE)

    def phases(self) -> tuple[Floats, Floats]:
        """A time in each part of the season, and that part's share of it. Without one, time 0."""
        if not self.period:
            return np.zeros(1), np.ones(1)
        return (self.stops[:-1] + self.stops[1:]) / 2, np.diff(self.stops) / self.period

    def _supplies_at_zero(self, log_number: float, levels: Floats) -> Floats:
        """(resources, phases): each one's derivative at zero, with the others at these levels."""
        r = len(levels)
        times = self.phases()[0]
        states = np.zeros((r, len(times), self.cells + r))
        states[..., : self.k] = log_number
        states[..., self.k : self.cells] = 1 / self.residents.population_mask.shape[1]
        states[..., self.cells :] = (levels * (1 - np.eye(r)))[:, None]
        slopes = self.changes(states.reshape(r * len(times), -1), np.tile(times, r))[0]
        return np.einsum("jnj->jn", slopes[:, self.cells :].reshape(r, -1, r))

    def _stay_positive(self) -> np.ndarray:
        """Which resources cannot fall from zero, with nobody about or with a multitude."""
        supplies = [self._supplies_at_zero(log, self.initial) for log in (NO_INDIVIDUALS, 40.0)]
        return ~(np.hstack(supplies) < 0).any(axis=1) & (self.initial >= 0)

    def _offsets(self) -> Floats:
        """A trace of each resource that is supplied from outside in a season, and else 0.

        Between two pulses it may be used up to e⁻¹⁰⁰⁰, and no solver could follow its logarithm
        back from there. One that only renews itself needs the plain logarithm, however low it is.
        """
        if not self.period:
            return np.zeros(len(self.initial))
        levels = np.where(self.initial == 0, 1.0, self.initial)
        rates = np.nan_to_num(self._supplies_at_zero(0.0, levels), posinf=0)
        supplies = np.maximum(rates, 0) @ np.diff(self.stops)
        return _TRACE * np.maximum(supplies, self.initial) * (supplies > 0)

    def pack(self, state: EcologicalState) -> Floats:
        """A state as a vector."""
        totals = state.cells.sum(axis=1, keepdims=True)
        even = self.residents.population_mask / self.residents.population_mask.sum(
            axis=1, keepdims=True
        )
        with np.errstate(all="ignore"):
            shares = np.where(totals > 0, state.cells / totals, even)
            y = np.concatenate([totals[:, 0], shares[self._later], state.resources])
            return np.where(self.logs, np.fmax(np.log(y + self.offsets), self.floors), y)

    def shares(self, y: Floats) -> Floats:
        """(…, k, q): how each phenotype is divided among its populations."""
        shares = np.zeros((*y.shape[:-1], *self._later.shape))
        shares[..., self._later] = y[..., self.k : self.cells]
        shares[..., 0] = 1 - shares.sum(axis=-1)
        return shares

    def unpack(self, y: Floats) -> EcologicalState:
        """The state or states in vectors. What is nearer to its floor than to 1 is absent."""
        with np.errstate(all="ignore"):
            unlogged = np.maximum(np.exp(y) * (y > self.floors / 2) - self.offsets, 0)
        levels = np.where(self.logs, unlogged, y)
        return EcologicalState(
            levels[..., : self.k, None] * self.shares(y), levels[..., self.cells :]
        )

    def moved(self, y: Floats, step: Floats) -> Floats:
        """y + step, except that no share falls to less than a hundredth of what it was."""
        new = y + step
        if (has_offset := self.offsets > 0).any():  # nor any such resource below zero
            new[has_offset] = np.maximum(new[has_offset], np.log(self.offsets[has_offset]))
        if self.cells > self.k:
            shares = np.maximum(self.shares(new), np.maximum(self.shares(y), 0) / 100)
            new[self.k : self.cells] = (shares / shares.sum(axis=1, keepdims=True))[self._later]
        return new

    def scales(self, y: Floats) -> Floats:
        """What counts as a large change in each entry."""
        scales = np.ones(len(y))
        levels = np.maximum(abs(y[self.cells :]), abs(self.initial))
        scales[self.cells :] = np.where(self.logged | (levels == 0), 1.0, levels)
        return scales

    def changes(self, states: Floats, times: Floats) -> tuple[Floats, Floats]:
        """dy/dt and the rate of each flow, for each state at its own time."""
        return ode.changes(self.tables, times, np.ascontiguousarray(states))

    def _integrated(
        self, states: Floats, stops: Floats, tolerance: float = _TOLERANCE
    ) -> tuple[Floats, Floats]:
        """The states at the later stops, and the time at which each step of the first began."""
        # An implicit step costs the cube of the size, so a large system is slower to turn to it.
        patience = _IMPLICIT_PATIENCE if self.is_stiff else 500 + 10 * states.shape[1] ** 2
        found, beginnings, has_stalled = runge_kutta.courses(
            self.tables,
            runge_kutta.explicit_tableau(),
            runge_kutta.implicit_matrix() if self.is_stiff else None,
            np.array(np.broadcast_to(stops, (len(states), stops.shape[-1])), order="C"),
            np.ascontiguousarray(states),
            self.scales(states[0]),
            tolerance,
            patience,
        )
        if not has_stalled:
            return found, beginnings
        if self.is_stiff:
            raise Unsolved(
                "The numbers or a resource change too abruptly to be followed through time. A "
                "rate may jump with the numbers or with a resource: smooth it, or simulate it"
            )
        self.is_stiff = True
        return self._integrated(states, stops, tolerance)

    def after(self, states: Floats, stops: Floats) -> Floats:
        """Each state, from the first of its stops at the last; NaN if a rate is not finite."""
        return self._integrated(states, stops)[0][:, -1]

    def after_a_season(self, states: Floats) -> Floats:
        """Each state, a period later."""
        return self.after(states, self.stops)

    def course(self, y: Floats) -> Course:
        """Through a season, at Gauss's nodes in each of the solver's steps, which fit any pulse."""
        if not self.period:
            return Course(np.zeros(1), np.ones(1), y[None])
        edges = np.append(self._integrated(y[None], self.stops)[1], self.period)
        halves = np.diff(edges)[:, None] / 2
        # The edges are kept, with no weight, so that the solver lands on them again.
        times = np.sort(edges[:-1, None] + halves * np.append(0, 1 + _NODES), axis=None)
        weights = (halves * np.append(0, _WEIGHTS)).ravel() / self.period
        states = np.vstack([y, self._integrated(y[None], times)[0][0]])
        return Course(np.minimum(times, self.period * (1 - MARGIN)), weights, states)

    def much_later(self, y: Floats) -> Floats:
        """Roughly, the state after a long time; or the last one that can be found."""
        stops, repeats = self.stops, 100
        if not self.period:
            stops, repeats = np.array([0, 10 / (np.nan_to_num(self.sizes(y).max()) or 1.0)]), 200
        with contextlib.suppress(Unsolved):
            for _ in range(repeats):
                later = self._integrated(y[None], stops, _ROUGH_TOLERANCE)[0][0, -1]
                if not np.isfinite(later).all():
                    break
                y = later
        return y

    def drift(self, states: Floats) -> Floats:
        """dy/dt for each state; in a season, its mean over one period from there."""
        if self.period:
            return (self.after_a_season(states) - states) / self.period
        return self.changes(states, np.zeros(len(states)))[0]

    def linearised(self, y: Floats) -> tuple[Floats, Floats]:
        """The drift and its Jacobian."""
        nudges = _NUDGE * self.scales(y)
        drifts = self.drift(np.concatenate([y[None], y + np.diag(nudges), y - np.diag(nudges)]))
        above, below = drifts[1 : len(y) + 1], drifts[len(y) + 1 :]
        return drifts[0], (above - below).T / (2 * nudges)

    def rates(self, y: Floats) -> Floats:
        """The rate of each flow; in a season, a rough mean with the state held still."""
        times, weights = self.phases()
        return weights @ self.changes(np.repeat(y[None], len(times), axis=0), times)[1]

    def sizes(self, y: Floats) -> Floats:
        """For each phenotype, the sum of its rates in an average one of its populations."""
        count = len(self.wiring.flows) - len(self.initial)
        rows = self.wiring.owners[self.wiring.flows[:count, ode.CELL]]
        return np.bincount(rows, abs(self.rates(y)[:count])) / self.residents.population_mask.sum(
            axis=1
        )
