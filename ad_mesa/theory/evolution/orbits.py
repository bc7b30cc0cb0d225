"""Residents that follow the canonical equation, through the loss of some and up to obstacles."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.solvers.lotka_volterra import Cycling, NoEquilibrium
from ad_mesa.theory.evolution.reentrancy import (
    RightHandSide,
    may_run_a_solver,
    on_its_own_thread,
    safe_solver,
)
from ad_mesa.theory.evolution.velocity import Velocity
from ad_mesa.theory.invasion.derivatives import bisect_boundary
from ad_mesa.theory.invasion.discontinuities import barrier_between, is_on_a_ridge, may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape
from ad_mesa.theory.residents import Residents

# LSODA can take rounding in a flat gradient for stiffness, and then never lengthens its step. After
# this many equal steps it is begun afresh.
_MAX_EQUAL_STEPS = 100
_RIDGE_STEPS = 10  # between looks for a ridge
_RIDGE = "fitness has a corner that mutants can pass only in several traits at once"
_PATIENCE = 3000  # steps in which the solver must get somewhere
_BARRIER = "fitness drops by a jump that no small mutant crosses"
CYCLING = "the residents' numbers begin to cycle by themselves"


def solver_steps(
    residents: Residents,
    f: RightHandSide,
    y: Floats,
    span: tuple,
    rtol: float,
    atol: Any,
    nudges: Any = None,
) -> Iterator[Any]:
    """The solver after each of its steps.

    Args:
        cast: The residents whose rates `f` evaluates.
        nudges: Gives steps for the Jacobian. With the solver's own it would see mostly rounding.
    """
    with on_its_own_thread(f) if may_run_a_solver(residents) else contextlib.nullcontext(f) as safe:
        yield from _steps(safe, y, span, rtol, atol, nudges)


def _steps(
    f: RightHandSide, y: Floats, span: tuple, rtol: float, atol: Any, nudges: Any
) -> Iterator[Any]:
    def jacobian(_: float, y: Floats) -> Floats:
        here = f(y)
        steps = nudges(y)
        return np.transpose([f(y + step) - here for step in np.diag(steps)]) / steps

    options = {"rtol": rtol, "atol": atol, "jac": None if nudges is None else jacobian}
    begin = partial(safe_solver(), lambda _, y: f(y), t_bound=span[1], **options)
    solver = begin(span[0], y)
    sizes: deque[float] = deque(maxlen=_MAX_EQUAL_STEPS)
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
        heartbeat(solver.t, None if nudges else span[1])  # then the caller decides the end
        yield solver
        sizes.append(solver.step_size)
        is_stalled = len(sizes) == _MAX_EQUAL_STEPS and 0 < max(sizes) <= 1.001 * min(sizes)
        if is_stalled and solver.t + 10 * sizes[-1] < span[1]:
            solver = begin(solver.t, solver.y, first_step=10 * sizes[-1])
            sizes.clear()


class Loss(NamedTuple):
    """Morphs that could not persist from some time on, and where they were."""

    time: float
    morphs: np.ndarray
    residents: Residents
    traits: Floats


class CanonicalOrbit:
    """Moves residents along the canonical equation.

    Attributes:
        cast, morphs, residents, numbers: Those that are left at the time `now`.
        obstacle: Words for what has stopped them, if anything has.
    """

    def __init__(
        self, landscape: Landscape, steps: DifferenceSteps, form: str, precision: float = 1e-10
    ):
        self._form = form
        self._precision = precision
        self._may_be_nonsmooth = may_be_nonsmooth(landscape.residents)
        self._count = 0
        self.now = 0.0
        self.morphs = np.arange(len(landscape.residents))
        self.losses: list[Loss] = []
        self.obstacle: str | None = None
        self._is_at_a_barrier = False
        self._begin(landscape, steps)
        self.lose(self.numbers == 0)

    def _begin(self, landscape: Landscape, steps: DifferenceSteps) -> None:
        self.residents = landscape.residents
        self.traits = landscape.traits
        self.numbers = landscape.numbers
        self._steps = steps
        self.velocity = Velocity(landscape, steps, self._form)

    def landscape(self) -> Landscape:
        """Among the residents as they are."""
        return Landscape(self.residents, self.traits, self.velocity.gradient.state)

    def last_to_live(self) -> Landscape:
        """Among the last residents, once all have been lost."""
        last = self.losses[-1]
        return Landscape(last.residents, last.traits, self.velocity.gradient.state)

    def lose(self, lost: np.ndarray) -> None:
        """Go on without these morphs, and without any that cannot persist once they are gone."""
        state = self.velocity.gradient.state
        while lost.any():
            loss = Loss(self.now, self.morphs[lost], self.residents.subset(lost), self.traits[lost])
            self.losses.append(loss)
            self.residents = self.residents.subset(~lost)
            self.morphs = self.morphs[~lost]
            self.traits = self.traits[~lost]
            self.numbers = self.numbers[~lost]
            self._steps = DifferenceSteps(*(each[~lost] for each in self._steps))
            state = state and state.subset(~lost)
            if not len(self.morphs):
                return
            try:
                self._begin(Landscape(self.residents, self.traits, state), self._steps)
                lost = self.numbers == 0
            except Cycling:
                self.obstacle = CYCLING
                return
            except NoEquilibrium:
                lost = np.ones(len(self.morphs), bool)

    def advance(self, until: float) -> Iterator[Callable[[float], Floats]]:
        """After each of the solver's steps, the residents at any time within it.

        The caller may `lose` morphs between steps. It ends early at an obstacle, or with nobody.
        """
        while self.now < until and len(self.morphs) and not self.obstacle:
            velocity = self.velocity
            shape = velocity.scales.shape
            for solver in solver_steps(
                self.residents,
                lambda flat, v=velocity, shape=shape: v.evaluate(flat.reshape(shape))[0].ravel(),  # type: ignore[misc]
                self.traits.ravel(),
                (self.now, until),
                self._precision,
                velocity.scales.ravel() * 100 * self._precision,
                velocity.nudges if self._precision > 1e-10 else None,
            ):
                path = solver.dense_output()
                lost = self._move(path, solver.t, until)
                yield lambda time, v=velocity, path=path: v.traits_at(path(time))  # type: ignore[misc]
                if self.velocity is velocity:
                    self.lose(lost)
                if self.velocity is not velocity or self.obstacle or not len(self.morphs):
                    break

    def _move(self, path: Any, end: float, until: float) -> np.ndarray:
        """Go along one step, while all persist and nothing is in the way. Returns who is lost."""
        velocity = self.velocity
        begin = self.now
        numbers = velocity.numbers(path(end))
        lost = numbers == 0
        if lost.any():
            end, beyond = bisect_boundary(lambda t: velocity.numbers(path(t)).all(), begin, end, 40)
            numbers = velocity.numbers(path(end))
            lost = velocity.numbers(path(beyond)) == 0
            try:
                attractor_of(
                    self.residents, velocity.traits_at(path(beyond)), velocity.gradient.state
                )
            except Cycling:
                self.obstacle = CYCLING
            except NoEquilibrium:
                pass
        last = velocity.traits_at(path(end))
        if self._may_be_nonsmooth:
            with contextlib.suppress(NoEquilibrium):
                end, last = self._up_to_an_obstacle(path, end, last, end == until)
        self.now = end
        self.traits = last
        self.numbers = velocity.numbers(last) if self.obstacle else numbers
        return lost & (self.obstacle is None)

    def _up_to_an_obstacle(
        self, path: Any, end: float, last: Floats, is_final: bool
    ) -> tuple[float, Floats]:
        """Look along a step for what its gradients would not show."""
        self._count += 1
        scales = self.velocity.scales
        landscape = self.landscape()
        # A little further, since derivatives across a wall keep the solver from reaching it.
        move = last - self.traits
        further = move / max(abs(move / scales).max(), 1e-300) / 128
        barrier = barrier_between(landscape, np.clip(last + further, *self.residents.bounds))
        if barrier is not None:
            self.obstacle = _BARRIER
            self._is_at_a_barrier = True

            def is_before(time: float) -> bool:
                return (path(time) - barrier.ravel()) @ move.ravel() < 0

            return bisect_boundary(is_before, self.now, end, 40)[1], barrier
        due = self.residents.d > 1 and (self._count % _RIDGE_STEPS == 0 or is_final)
        if due and is_on_a_ridge(landscape, scales, self.velocity.correlated):
            self.obstacle = _RIDGE
        return end, last

    @property
    def stays(self) -> bool:
        """Whether it is a lone trait at a wall, whose future is known."""
        return self._is_at_a_barrier and self.residents.trait_mask.sum() == 1
