"""The canonical equation of adaptive dynamics."""

import contextlib
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.progress import Heartbeat
from ad_mesa.tables import trait_names
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.fitness import NET_PULL, Landscape, checked_steps, residents_of
from ad_mesa.theory.obstacles import is_on_a_ridge, may_have_obstacles, wall_between
from ad_mesa.theory.velocity import Velocity

# LSODA can take rounding in a flat gradient for stiffness, and then never lengthens its step. After
# this many equal steps it is begun afresh.
_RUT = 100
_RIDGE_STEPS = 10  # between looks for a ridge
_RIDGE = "fitness has a corner that mutants can pass only in several traits at once"
_PATIENCE = 3000  # steps in which the solver must get somewhere


def natural_form(ecology: Ecology, d: int) -> str:
    """The form whose paths a population follows: the identity only if mutation has no direction."""
    covariance = ecology.mutation.step_covariance(d)
    round_ = np.array_equal(covariance, covariance[0, 0] * np.eye(d))
    return "identity" if round_ or not ecology.mutation.probability else "dieckmann-law"


def _steps(
    f: Callable[[Floats], Floats], y: Floats, span: tuple, rtol: float, atol: Any
) -> Iterator[Any]:
    """The solver after each of its steps."""
    begin = partial(scipy.integrate.LSODA, lambda _, y: f(y), t_bound=span[1], rtol=rtol, atol=atol)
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
        failure = f"The canonical equation fails at time {solver.t:g}"
        try:
            with np.errstate(all="ignore"):
                message = solver.step()
        except OverflowError:
            raise OverflowError(f"{failure}: the traits run off until a rate overflows") from None
        if solver.status == "failed":
            raise ArithmeticError(f"{failure}: {message}")
        if not abs(solver.y).max() < 1e100:
            raise OverflowError(f"{failure}: the traits run off to infinity")
        heartbeat(solver.t, span[1])
        yield solver
        sizes.append(solver.step_size)
        in_a_rut = len(sizes) == _RUT and 0 < max(sizes) <= 1.001 * min(sizes)
        if in_a_rut and solver.t + 10 * sizes[-1] < span[1]:
            solver = begin(solver.t, solver.y, first_step=10 * sizes[-1])
            sizes.clear()


def _end_of(holds: Callable[[Floats], Any], path: Any, before: float, after: float) -> float:
    """The first time at which something no longer holds of a path."""
    for _ in range(40):
        middle = (before + after) / 2
        if holds(path(middle)):
            before = middle
        else:
            after = middle
    return after


class _Obstacle(NamedTuple):
    time: float
    residents: Floats
    words: str


class _Lookout:
    """Looks along each of the solver's steps for what its gradients would not show."""

    def __init__(self, velocity: Velocity, steps: Floats):
        self._velocity = velocity
        self._steps = steps
        self._count = 0

    def obstacle_on(self, path: Any, begin: float, end: float, until: float) -> _Obstacle | None:
        velocity = self._velocity
        d = len(self._steps)
        first, last = (np.clip(path(time).reshape(-1, d), *velocity.box) for time in (begin, end))
        self._count += 1
        with contextlib.suppress(NoEquilibrium):
            landscape = Landscape(velocity.ecology, first, velocity.numbers(first))
            # A little further, since derivatives across a wall keep the solver from reaching it.
            move = (last - first) / self._steps
            further = move / max(abs(move).max(), 1e-300) * self._steps / 128
            wall = wall_between(landscape, np.clip(last + further, *velocity.box))
            if wall is not None:
                time = _end_of(
                    lambda y: (y - wall.ravel()) @ (last - first).ravel() < 0, path, begin, end
                )
                return _Obstacle(time, wall, "fitness drops by a jump that no small mutant crosses")
            due = d > 1 and (self._count % _RIDGE_STEPS == 0 or end == until)
            if due and is_on_a_ridge(landscape, self._steps, velocity.correlated):
                return _Obstacle(end, last, _RIDGE)
        return None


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

        Where fitness drops by a jump, a lone trait stays. Other paths end there, as they do on a
        corner that lies across the traits; a warning and the table's `attrs["obstacle"]` say so.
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
    lookout = _Lookout(velocity, scale) if may_have_obstacles(ecology, d) else None
    obstacle = None

    while done < len(times) and obstacle is None:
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
                now = _end_of(lambda y: velocity.numbers(y).all(), path, solver.t_old, now)
            if lookout and (obstacle := lookout.obstacle_on(path, solver.t_old, now, until)):
                now = obstacle.time
            while done < len(times) and times[done] <= now:
                traits = np.clip(path(times[done]).reshape(-1, d), *velocity.box)
                living = zip(morphs, velocity.numbers(traits), traits, strict=True)
                rows += [(times[done], morph, n, *each) for morph, n, each in living if n > 0]
                done += 1
            if ended or obstacle:
                x = path(now).reshape(-1, d)
                break
    if obstacle:
        x = obstacle.residents
        stays = x.size == 1
        outcome = "It stays there" if stays else "The path ends there; simulate to see more"
        warnings.warn(
            f"At time {now:g} and traits {x.tolist()}, {obstacle.words}. {outcome}", stacklevel=2
        )
        last_times = times[done:] if stays else {now} - set(times[:done])
        held = list(zip(morphs, velocity.numbers(x), x, strict=True))
        rows += [(time, morph, n, *each) for time in last_times for morph, n, each in held]
    table = pd.DataFrame(rows, columns=["time", "morph", "N", *trait_names(d)])
    table.attrs["obstacle"] = obstacle.words if obstacle else None
    return table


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
