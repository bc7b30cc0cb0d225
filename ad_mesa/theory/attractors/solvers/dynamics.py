"""The ecological dynamics of some phenotypes, in the limit of large numbers."""

import contextlib
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ad_mesa.ecology import ResolvedModel
from ad_mesa.support.types import Booleans, Floats, Integers
from ad_mesa.theory.attractors.periodicity import stops_in_season
from ad_mesa.theory.attractors.solvers import ode, runge_kutta
from ad_mesa.theory.attractors.solvers.ode import OdeTables
from ad_mesa.theory.attractors.solvers.ode_tables import layout_of
from ad_mesa.theory.attractors.solvers.quadrature import MARGIN
from ad_mesa.theory.errors import Unsolved
from ad_mesa.theory.residents import Residents

# The logarithms that stand for zero. What absent individuals supply is below an absent resource.
NO_INDIVIDUALS = -600.0
_NO_RESOURCE = -300.0
MULTITUDE = 40.0  # the logarithm of a number beyond any real population
_TOLERANCE = 1e-12
_ROUGH_TOLERANCE = 1e-6
_MAX_IMPLICIT_STEPS = 20_000  # between two stops
_LINEAR_RANGE = 1e-8  # below this share of a season's supply, a resource is on a linear scale
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_DIFFERENCE_STEP = 1e-5


class EcologicalState(NamedTuple):
    """The (k, q) numbers of each phenotype in each of its populations, and the resource levels."""

    abundances: Floats
    resources: Floats

    def subset(self, rows: Booleans | Integers) -> "EcologicalState":
        """The state of some of the phenotypes."""
        return EcologicalState(self.abundances[rows], self.resources)


class Trajectory(NamedTuple):
    """The state vectors at some times of a season, and weights that give a mean over it."""

    times: Floats
    weights: Floats
    states: Floats


class Dynamics(ABC):
    """A system whose fixed points `settle` can find. The module `ode` describes its vectors `y`.

    Attributes:
        period: The length of a season, or 0 if nothing reads the time.
        initial: The resources' initial levels.
        logged: Which resources are held as logarithms.
        is_log: Which entries of a vector are logarithms.
        offsets: What is added to each entry before its logarithm is taken.
        floors: The logarithm that stands for zero in each entry.
    """

    period = 0.0

    def __init__(self, residents: Residents, traits: Floats):
        self.residents = residents
        self.traits = traits
        self.k = len(residents)
        resources = residents.resolved.resources.values()
        self.initial = np.array([each.declaration.initial for each in resources], float)
        self._has_share = residents.population_mask.copy()  # a first population's share is implied
        self._has_share[:, 0] = False
        self.n_compartments = self.k + int(np.count_nonzero(self._has_share))

    def _set_resource_scales(self, logged: Booleans, offsets: Floats) -> None:
        self.logged = logged
        is_total = np.arange(self.n_compartments + len(logged)) < self.k
        self.is_log = np.concatenate([is_total[: self.n_compartments], logged])
        self.offsets = np.concatenate([np.zeros(self.n_compartments), offsets])
        self.floors = np.where(is_total, NO_INDIVIDUALS, _NO_RESOURCE)

    @abstractmethod
    def derivatives(self, states: Floats, times: Floats) -> Floats:
        """The derivative dy/dt of each state, at its own time."""

    @abstractmethod
    def turnover(self, y: Floats) -> Floats:
        """The sum of each phenotype's rates, as a mean over its populations."""

    @abstractmethod
    def much_later(self, y: Floats) -> Floats:
        """A rough value of the state after a long time, or the last one that could be found."""

    def phases(self) -> tuple[Floats, Floats]:
        """A time in each part of the season, and that part's share of it."""
        return np.zeros(1), np.ones(1)

    def drift(self, states: Floats) -> Floats:
        """The function of each state whose zeros are the fixed points."""
        return self.derivatives(states, np.zeros(len(states)))

    def linearised(self, y: Floats) -> tuple[Floats, Floats]:
        """The drift, and its Jacobian by central differences."""
        steps = _DIFFERENCE_STEP * self.scales(y)
        drifts = self.drift(np.concatenate([y[None], y + np.diag(steps), y - np.diag(steps)]))
        above, below = drifts[1 : len(y) + 1], drifts[len(y) + 1 :]
        return drifts[0], (above - below).T / (2 * steps)

    def pack(self, state: EcologicalState) -> Floats:
        """Turn a state into a vector. An absent phenotype is spread evenly over its populations."""
        totals = state.abundances.sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = np.where(totals > 0, state.abundances / totals, self.even_shares())
            y = np.concatenate([totals[:, 0], shares[self._has_share], state.resources])
            return np.where(self.is_log, np.fmax(np.log(y + self.offsets), self.floors), y)

    def unpack(self, y: Floats) -> EcologicalState:
        """Turn vectors into states. A logarithm that is nearer its floor than 0 means absence."""
        with np.errstate(all="ignore"):
            unlogged = np.maximum(np.exp(y) * (y > self.floors / 2) - self.offsets, 0)
        levels = np.where(self.is_log, unlogged, y)
        abundances = levels[..., : self.k, None] * self.shares(y)
        return EcologicalState(abundances, levels[..., self.n_compartments :])

    def even_shares(self) -> Floats:
        """The (k, q) shares of phenotypes that are spread evenly over their populations."""
        mask = self.residents.population_mask
        return mask / mask.sum(axis=1, keepdims=True)

    def shares(self, y: Floats) -> Floats:
        """The (…, k, q) shares of each phenotype in each of its populations."""
        shares = np.zeros((*y.shape[:-1], *self._has_share.shape))
        shares[..., self._has_share] = y[..., self.k : self.n_compartments]
        shares[..., 0] = 1 - shares.sum(axis=-1)
        return shares

    def moved(self, y: Floats, step: Floats) -> Floats:
        """Return y + step, but let no share fall a hundredfold, and no resource below zero."""
        new = y + step
        if (has_offset := self.offsets > 0).any():
            new[has_offset] = np.maximum(new[has_offset], np.log(self.offsets[has_offset]))
        if self.n_compartments > self.k:
            shares = np.maximum(self.shares(new), np.maximum(self.shares(y), 0) / 100)
            shares /= shares.sum(axis=1, keepdims=True)
            new[self.k : self.n_compartments] = shares[self._has_share]
        return new

    def scales(self, y: Floats) -> Floats:
        """The size of a large change in each entry."""
        scales = np.ones(len(y))
        levels = np.maximum(abs(y[self.n_compartments :]), abs(self.initial))
        scales[self.n_compartments :] = np.where(self.logged | (levels == 0), 1.0, levels)
        return scales


class OdeDynamics(Dynamics):
    """The compiled ODEs of a community without ages.

    Args:
        resolved: The model whose rates apply. It may be the time reversal of the residents' own.
        base: The dynamics of the first few phenotypes. If it is given, the others are rare mutants
            that affect nobody, and the resources keep the scales that they have there.

    Attributes:
        stops: The times from 0 to the period that the solver must land on.
        is_stiff: Whether the explicit method has proved too slow.
    """

    def __init__(
        self, resolved: ResolvedModel, residents: Residents, traits: Floats, base: Self | None
    ):
        super().__init__(residents, traits)
        self.period = resolved.period if resolved.period and resolved.reads_time else 0.0
        traits = np.array(residents.wrapped(traits), np.float64, order="C")
        self.layout = layout_of(resolved, residents, traits, (base or self).k)
        self.tables: OdeTables = self.layout.tables(resolved, traits)
        self.stops = stops_in_season(residents, traits) if self.period else np.zeros(2)
        self.is_stiff: bool = base is not None and base.is_stiff
        if base is not None:
            self.tables = self.tables._replace(logged=base.logged, offsets=base.tables.offsets)
        elif len(self.initial):
            logged = self._resources_stay_positive()
            self.tables = self.tables._replace(logged=logged, offsets=logged * self._offsets())
        self._set_resource_scales(self.tables.logged, self.tables.offsets)

    def phases(self) -> tuple[Floats, Floats]:
        if not self.period:
            return super().phases()
        return (self.stops[:-1] + self.stops[1:]) / 2, np.diff(self.stops) / self.period

    def _supplies_at_zero(self, log_number: float, levels: Floats) -> Floats:
        """Each resource's derivative in each phase, if it is 0 and the others have these levels."""
        r = len(levels)
        n = self.n_compartments
        times = self.phases()[0]
        states = np.zeros((r, len(times), n + r))
        states[..., : self.k] = log_number
        states[..., self.k : n] = 1 / self.residents.population_mask.shape[1]
        states[..., n:] = (levels * (1 - np.eye(r)))[:, None]
        slopes = self.derivatives(states.reshape(r * len(times), -1), np.tile(times, r))
        return np.einsum("jnj->jn", slopes[:, n:].reshape(r, -1, r))

    def _resources_stay_positive(self) -> Booleans:
        """Which resources cannot fall below zero, either with no individuals or with very many."""
        supplies = [self._supplies_at_zero(n, self.initial) for n in (NO_INDIVIDUALS, MULTITUDE)]
        return ~(np.hstack(supplies) < 0).any(axis=1) & (self.initial >= 0)

    def _offsets(self) -> Floats:
        """A tiny offset for each resource that a season supplies from outside, and 0 for others.

        Between two pulses such a resource may fall to e⁻¹⁰⁰⁰, and no solver could follow its
        logarithm back from there. One that only renews itself needs the plain logarithm, however
        low it falls.
        """
        if not self.period:
            return np.zeros(len(self.initial))
        levels = np.where(self.initial == 0, 1.0, self.initial)
        rates = np.nan_to_num(self._supplies_at_zero(0.0, levels), posinf=0)
        supplies = np.maximum(rates, 0) @ np.diff(self.stops)
        return _LINEAR_RANGE * np.maximum(supplies, self.initial) * (supplies > 0)

    def derivatives(self, states: Floats, times: Floats) -> Floats:
        return ode.evaluate_many(self.tables, times, np.ascontiguousarray(states))[0]

    def flow_rates(self, states: Floats, times: Floats) -> Floats:
        """The rate of each flow, for each state at its own time."""
        return ode.evaluate_many(self.tables, times, np.ascontiguousarray(states))[1]

    def mean_rates(self, y: Floats) -> Floats:
        """The rate of each flow; in a season, a rough mean with the state held still."""
        times, weights = self.phases()
        return weights @ self.flow_rates(np.repeat(y[None], len(times), axis=0), times)

    def turnover(self, y: Floats) -> Floats:
        events = slice(self.layout.n_events)
        rows = self.layout.owners[self.layout.flows[events, ode.FOCAL]]
        totals = np.bincount(rows, abs(self.mean_rates(y)[events]))
        return totals / self.residents.population_mask.sum(axis=1)

    def _solve(self, states: Floats, stops: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The states at all later stops, and the time at which each step of the first one began."""
        # An implicit step costs the cube of the size, so a large system is slower to turn to it.
        limit = _MAX_IMPLICIT_STEPS if self.is_stiff else 500 + 10 * states.shape[1] ** 2
        explicit = runge_kutta.explicit_tableau()
        implicit = runge_kutta.implicit_matrix() if self.is_stiff else None
        stops = np.array(np.broadcast_to(stops, (len(states), stops.shape[-1])), order="C")
        states = np.ascontiguousarray(states)
        found, step_times, has_stalled = runge_kutta.integrate(
            self.tables, explicit, implicit, stops, states, self.scales(states[0]), tolerance, limit
        )
        if not has_stalled:
            return found, step_times
        if self.is_stiff:
            raise Unsolved(
                "The numbers or a resource change too abruptly to be followed through time. A "
                "rate may jump with the numbers or with a resource: smooth it, or simulate it"
            )
        self.is_stiff = True
        return self._solve(states, stops, tolerance)

    def integrate(self, states: Floats, stops: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Take each state from its first stop to its last. A rate that is not finite gives NaN."""
        return self._solve(states, stops, tolerance)[0][:, -1]

    def trajectory(self, y: Floats) -> Trajectory:
        """One season from y, at Gauss's nodes in each of the solver's steps, to fit any pulse."""
        if not self.period:
            return Trajectory(np.zeros(1), np.ones(1), y[None])
        edges = np.append(self._solve(y[None], self.stops, _TOLERANCE)[1], self.period)
        halves = np.diff(edges)[:, None] / 2
        # The edges are kept, with no weight, so that the solver lands on them again.
        times = np.sort(edges[:-1, None] + halves * np.append(0, 1 + _NODES), axis=None)
        weights = (halves * np.append(0, _WEIGHTS)).ravel() / self.period
        states = np.vstack([y, self._solve(y[None], times, _TOLERANCE)[0][0]])
        return Trajectory(np.minimum(times, self.period * (1 - MARGIN)), weights, states)

    def much_later(self, y: Floats) -> Floats:
        stops = self.stops
        if not self.period:
            stops = np.array([0, 10 / (np.nan_to_num(self.turnover(y).max()) or 1.0)])
        with contextlib.suppress(Unsolved):
            for _ in range(100 if self.period else 200):
                later = self.integrate(y[None], stops, _ROUGH_TOLERANCE)[0]
                if not np.isfinite(later).all():
                    break
                y = later
        return y

    def drift(self, states: Floats) -> Floats:
        """In a season, the drift is the mean of dy/dt over one period."""
        if self.period:
            return (self.integrate(states, self.stops) - states) / self.period
        return super().drift(states)
