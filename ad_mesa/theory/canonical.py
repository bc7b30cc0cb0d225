"""The canonical equation of adaptive dynamics."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import integrate, optimize

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, limits
from ad_mesa.progress import Heartbeat
from ad_mesa.tables import trait_names
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.fitness import NET_PULL, Landscape, checked_steps, residents_of
from ad_mesa.theory.flow import Gradient

FORMS = ("identity", "dieckmann-law")
# LSODA can take rounding in a flat gradient for stiffness, and then never lengthens its step. After
# this many equal steps it is begun afresh.
_RUT = 100
_PATIENCE = 3000  # steps in which the solver must get somewhere


def natural_form(ecology: Ecology, d: int) -> str:
    """The form whose paths a population follows: the identity only if mutation has no direction."""
    covariance = ecology.mutation.step_covariance(d)
    round_ = np.array_equal(covariance, covariance[0, 0] * np.eye(d))
    return "identity" if round_ or not ecology.mutation.probability else "dieckmann-law"


class Velocity:
    """The right-hand side of the canonical equation, for (k, d) residents."""

    def __init__(self, ecology: Ecology, steps: Floats, form: str):
        d = len(steps)
        self._layer = steps * 1e-4
        self.box = limits(ecology, d)
        self._gradient = Gradient(ecology)
        self._bounded = ecology.bounds is not None
        self._variation = None
        self._correlated = False
        if checks.choice("form", form, FORMS) == "dieckmann-law":
            mutation = ecology.mutation
            self._variation = 0.5 * mutation.probability * mutation.step_covariance(d)
            self._correlated = bool(np.triu(self._variation, 1).any())

    def numbers(self, flat: Floats) -> Floats:
        """The numbers of residents whose traits lie end to end; zero if they cannot persist."""
        x = np.clip(flat.reshape(-1, self.box.shape[1]), *self.box)
        try:
            return self._gradient.numbers(x)
        except NoEquilibrium:
            return np.zeros(len(x))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The velocities and the numbers. Both are zero where the residents cannot persist."""
        try:
            velocity, numbers = self._gradient(np.clip(x, *self.box) if self._bounded else x)
        except NoEquilibrium:
            return np.zeros_like(x), np.zeros(len(x))
        if self._variation is not None:
            velocity = numbers[:, None] * velocity @ self._variation
        if self._bounded:
            velocity = np.array([self._held(*pair) for pair in zip(x, velocity, strict=True)])
        return velocity, numbers

    def _held(self, x: Floats, velocity: Floats) -> Floats:
        """One resident's velocity, less what the bounds block.

        It fades out in a thin layer, which unlike stopping dead leaves no jump to stall at. A bound
        cancels part of the gradient, and so also what that part would add to correlated traits.
        """
        outward = np.where(x - self.box[0] < self.box[1] - x, -1.0, 1.0)
        room = np.where(outward < 0, x - self.box[0], self.box[1] - x) / self._layer
        near = np.flatnonzero(room < 1)
        if not len(near):
            return velocity
        if self._variation is None or not self._correlated:
            pressing = velocity * outward > 0
            return np.where(pressing, velocity * np.clip(room, -1, 1), velocity)
        normals = np.eye(len(x))[near] * outward[near, None]
        allowed = abs(velocity).max() * np.maximum(room[near], -1)
        coupling = self._variation / self._variation.max()
        root = np.linalg.cholesky(normals @ coupling @ normals.T)
        reactions = optimize.nnls(root.T, np.linalg.solve(root, normals @ velocity - allowed))[0]
        return velocity - coupling @ normals.T @ reactions


def _steps(
    f: Callable[[Floats], Floats], y: Floats, span: tuple, rtol: float, atol: Any
) -> Iterator[Any]:
    """The solver after each of its steps."""
    begin = partial(integrate.LSODA, lambda _, y: f(y), t_bound=span[1], rtol=rtol, atol=atol)
    solver = begin(span[0], y)
    sizes: deque[float] = deque(maxlen=_RUT)
    count = 0
    mark = solver.t
    heartbeat = Heartbeat("the canonical equation")
    while solver.status == "running":
        if (count := count + 1) % _PATIENCE == 0:
            if solver.t - mark < 1e-6 * solver.t:
                raise ArithmeticError(
                    f"The canonical equation fails at time {solver.t:g}: the gradient jumps or "
                    "grows without limit there"
                )
            mark = solver.t
        with np.errstate(all="ignore"):
            message = solver.step()
        if solver.status == "failed" or not abs(solver.y).max() < 1e100:
            cause = message or "the traits run off to infinity"
            raise ArithmeticError(f"The canonical equation fails at time {solver.t:g}: {cause}")
        heartbeat(solver.t, span[1])
        yield solver
        sizes.append(solver.step_size)
        in_a_rut = len(sizes) == _RUT and 0 < max(sizes) <= 1.001 * min(sizes)
        if in_a_rut and solver.t + 10 * sizes[-1] < span[1]:
            solver = begin(solver.t, solver.y, first_step=10 * sizes[-1])
            sizes.clear()


def canonical_equation(
    ecology: Ecology, start: ArrayLike, until: float, *, form: str = "identity", samples: int = 501
) -> pd.DataFrame:
    """The path of one resident, or of several that live together.

    Args:
        start: One resident, or several as the rows of a table.
        until: The time at which to end.
        form: "identity" is dx/dt = gradient, in a time of its own. "dieckmann-law" is
            dx/dt = ½·μ·N·covariance·gradient, in the time of a Gillespie run.
        samples: The number of evenly spaced times to report.

    Returns:
        A row for each time and living `morph`, with its number `N` and its traits. A morph that
        dies out has no later rows, and a warning says so. Paths do not branch.
    """
    x = residents_of(ecology, start)
    times = np.linspace(0, checks.positive("until", until), checks.count("samples", samples, low=2))
    landscape = Landscape(ecology, x)  # which refuses an unviable start
    scale = checked_steps(landscape, NET_PULL).sizes.min(axis=0)
    d = x.shape[1]
    morphs = np.arange(len(x))
    velocity = Velocity(ecology, scale, form)
    rows = []
    now = 0.0
    done = 0

    while done < len(times):
        alive = velocity.numbers(x) > 0
        if not alive.all():
            lost = f"Morph(s) {morphs[~alive].tolist()} cannot persist from time {now:g} on"
            warnings.warn(f"{lost}, at traits {x[~alive].tolist()}", stacklevel=2)
        x = x[alive]
        morphs = morphs[alive]
        if not len(x):
            break
        for solver in _steps(
            lambda flat: velocity.evaluate(flat.reshape(-1, d))[0].ravel(),
            x.ravel(),
            (now, until),
            1e-10,
            np.tile(scale, len(x)) * 1e-8,
        ):
            path = solver.dense_output()
            now = solver.t
            if ended := not velocity.numbers(solver.y).all():
                before = solver.t_old
                for _ in range(40):
                    middle = (before + now) / 2
                    if velocity.numbers(path(middle)).all():
                        before = middle
                    else:
                        now = middle
            while done < len(times) and times[done] <= now:
                traits = np.clip(path(times[done]).reshape(-1, d), *velocity.box)
                living = zip(morphs, velocity.numbers(traits), traits, strict=True)
                rows += [(times[done], morph, n, *each) for morph, n, each in living if n > 0]
                done += 1
            if ended:
                x = path(now).reshape(-1, d)
                break
    return pd.DataFrame(rows, columns=["time", "morph", "N", *trait_names(d)])


class Lyapunov(NamedTuple):
    """A Lyapunov exponent, and its standard error among ten equal parts of the orbit."""

    exponent: float
    error: float


def lyapunov_exponent(
    ecology: Ecology,
    start: ArrayLike,
    until: float,
    *,
    transient: float | None = None,
    form: str = "identity",
) -> Lyapunov:
    """The mean rate at which neighbouring paths of one resident part. Above 0 is chaos.

    Args:
        until: The length of the orbit. It should span many turns.
        transient: The first part of it, which is not counted; by default a fifth.
        form: As for `canonical_equation`.
    """
    x = residents_of(ecology, start)
    until = checks.positive("until", until)
    transient = until / 5 if transient is None else checks.number("transient", transient, low=0)
    if len(x) > 1 or transient >= until:
        raise ValueError("lyapunov_exponent needs one resident, and transient below until")
    d = x.shape[1]
    steps = checked_steps(Landscape(ecology, x), NET_PULL).sizes[0]
    velocity = Velocity(ecology, steps, form)
    nudge = steps.min() / 100

    def change(state: Floats) -> Floats:
        """The resident, a direction that the flow turns, and the logarithm of its stretch."""
        here = state[None, :d]
        direction = state[d:-1] / np.linalg.norm(state[d:-1])
        flow, numbers = velocity.evaluate(here)
        if not numbers.all():
            raise ArithmeticError(f"The resident cannot persist at {here[0].tolist()}")
        turned = (velocity.evaluate(here + nudge * direction)[0] - flow)[0] / nudge
        stretch = turned @ direction
        return np.concatenate([flow[0], turned - stretch * direction, [stretch]])

    direction = np.sin(np.arange(1.0, d + 1))  # along no axis or diagonal
    state = np.concatenate([x[0], direction / np.linalg.norm(direction), [0.0]])
    marks = np.linspace(transient, until, 11)
    logs: list[float] = []
    tolerance = np.concatenate([np.full(d, nudge / 100), np.full(d + 1, 1e-5)])
    for solver in _steps(change, state, (0.0, until), 1e-7, tolerance):
        while len(logs) < len(marks) and marks[len(logs)] <= solver.t:
            logs.append(solver.dense_output()(marks[len(logs)])[-1])
    rates = np.diff(logs) / np.diff(marks)
    return Lyapunov(float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(len(rates))))


def time_reversed(ecology: Ecology) -> Ecology:
    """The ecology with birth and death exchanged. Its canonical equation runs backward.

    Its equilibrium is unstable, so simulate it with "paired", which holds N fixed.
    """
    if ecology.exponent != 1:
        raise ValueError(
            f"Only exponent 1 can be reversed, not {ecology.exponent:g}: births have none"
        )
    return ecology.replace(
        birth=ecology.mortality,
        mortality=ecology.birth,
        competition=ecology.birth_kernel,
        birth_kernel=ecology.competition,
    )
