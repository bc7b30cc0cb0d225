"""The ecological dynamics of some phenotypes in any community, in the limit of large numbers."""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import Web
from ad_mesa.theory import integration
from ad_mesa.theory.cast import Cast
from ad_mesa.theory.wiring import wiring_of

# The logarithms that stand for none. What absent individuals supply is below an absent resource.
NO_INDIVIDUALS = -600.0
NO_RESOURCE = -300.0
_INTERVALS = 64  # in a season: no step of the solver is longer than one
_TOLERANCE = 1e-12
_MOST_STEPS = 200_000
_NUDGE = 1e-5


class State(NamedTuple):
    """(k, q) numbers of each phenotype in each of its populations, and the resources' levels."""

    cells: Floats
    resources: Floats

    def of(self, rows: Any) -> "State":
        """That of some of the phenotypes."""
        return State(self.cells[rows], self.resources)


class Dynamics:
    """Gives the change of a state `y`, laid out as `integration` says.

    Args:
        residents: How many of the phenotypes affect the others; by default all.

    Attributes:
        period: The season's length if anything reads the time, and else 0.
        logs, logged: Which entries of a state are logarithms; and which of the resources.
    """

    def __init__(self, web: Web, cast: Cast, traits: Floats, residents: int | None = None):
        self.cast = cast
        self.period = web.period if web.period and web.reads_time else 0.0
        self.k = len(cast)
        traits = np.array(cast.wrapped(traits), np.float64, order="C")
        self.wiring = wiring_of(web, cast, traits, self.k if residents is None else residents)
        self.tables = self.wiring.tables(web, traits)
        self.cells = len(self.wiring.owners)
        self.initial = np.array([each.described.initial for each in web.resources.values()], float)
        self._later = cast.homes.copy()  # the cells whose shares a state holds
        self._later[:, 0] = False
        if len(self.initial):
            self.tables = self.tables._replace(logged=self._stay_positive())
        self.logged = self.tables.logged
        shares = np.zeros(self.cells - self.k, bool)
        self.logs = np.concatenate([np.ones(self.k, bool), shares, self.logged])
        self.floors = np.where(np.arange(len(self.logs)) < self.k, NO_INDIVIDUALS, NO_RESOURCE)

    def _stay_positive(self) -> np.ndarray:
        """Which resources cannot fall from zero, with nobody about or with a multitude."""
        r = len(self.initial)
        phases = np.linspace(0, self.period, 8 if self.period else 1, endpoint=False)
        states = np.zeros((r, 2, len(phases), self.cells + r))
        states[..., : self.k] = np.reshape([NO_INDIVIDUALS, 40.0], (2, 1, 1))
        states[..., self.k : self.cells] = 1 / self.cast.homes.shape[1]
        states[..., self.cells :] = (self.initial * (1 - np.eye(r)))[:, None, None]
        times = np.tile(phases, 2 * r)
        slopes = self.changes(states.reshape(len(times), -1), times)[0][:, self.cells :]
        falling = np.einsum("jnj->jn", slopes.reshape(r, -1, r)) < 0
        return ~falling.any(axis=1) & (self.initial >= 0)

    def pack(self, state: State) -> Floats:
        """A state as a vector."""
        totals = state.cells.sum(axis=1, keepdims=True)
        even = self.cast.homes / self.cast.homes.sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            shares = np.where(totals > 0, state.cells / totals, even)
            y = np.concatenate([totals[:, 0], shares[self._later], state.resources])
            return np.where(self.logs, np.fmax(np.log(y), self.floors), y)

    def shares(self, y: Floats) -> Floats:
        """(…, k, q): how each phenotype is divided among its populations."""
        shares = np.zeros((*y.shape[:-1], *self._later.shape))
        shares[..., self._later] = y[..., self.k : self.cells]
        shares[..., 0] = 1 - shares.sum(axis=-1)
        return shares

    def unpack(self, y: Floats) -> State:
        """The state or states in vectors. What is nearer to its floor than to 1 is absent."""
        with np.errstate(all="ignore"):
            levels = np.where(self.logs, np.exp(y) * (y > self.floors / 2), y)
        return State(levels[..., : self.k, None] * self.shares(y), levels[..., self.cells :])

    def moved(self, y: Floats, step: Floats) -> Floats:
        """y + step, except that no share falls to less than a hundredth of what it was."""
        new = y + step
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
        return integration.changes(self.tables, times, np.ascontiguousarray(states))

    def courses(
        self,
        states: Floats,
        interval: float,
        marks: int,
        times: Floats | float = 0.0,
        tolerance: float = _TOLERANCE,
    ) -> Floats:
        """Each state after each of so many intervals, (states, marks, y); NaN where that fails."""
        starts = np.zeros(len(states)) + times
        states = np.ascontiguousarray(states)
        scales = self.scales(states[0])
        return integration.courses(
            self.tables,
            integration.tableau(),
            starts,
            states,
            scales,
            interval,
            marks,
            tolerance,
            _MOST_STEPS,
        )

    def after_a_season(self, states: Floats) -> Floats:
        """Each state, a period later."""
        return self.courses(states, self.period / _INTERVALS, _INTERVALS)[:, -1]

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
        times = np.linspace(0, self.period, 16 if self.period else 1, endpoint=False)
        return self.changes(np.repeat(y[None], len(times), axis=0), times)[1].mean(axis=0)

    def sizes(self, y: Floats) -> Floats:
        """For each phenotype, the sum of its rates in an average one of its populations."""
        count = len(self.wiring.flows) - len(self.initial)
        rows = self.wiring.owners[self.wiring.flows[:count, integration.CELL]]
        return np.bincount(rows, abs(self.rates(y)[:count])) / self.cast.homes.sum(axis=1)
