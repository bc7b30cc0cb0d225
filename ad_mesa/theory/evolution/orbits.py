"""Integrate the canonical equation, through the extinction of morphs and up to obstacles.

Before SciPy 1.17, all LSODA solvers of a process share one state. Since then each thread has its
own, but a solver that is run within another's right-hand side still breaks that one, and can crash
Python. A lock would not help, since a user's rate may use LSODA, and so may the theory's caller.
"""

import contextlib
import contextvars
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy

from ad_mesa.compiler import is_smooth
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.attractors import attractor_of
from ad_mesa.theory.errors import Cycling, NoEquilibrium
from ad_mesa.theory.evolution.velocity import Velocity
from ad_mesa.theory.invasion.derivatives import bisect_boundary
from ad_mesa.theory.invasion.discontinuities import barrier_between, is_on_a_ridge, may_be_nonsmooth
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.residents import Residents, Waypoint

_RightHandSide = Callable[[Floats], Floats]

# LSODA can take rounding in a flat gradient for stiffness, and then never lengthens its step. After
# this many equal steps it is begun afresh.
_MAX_EQUAL_STEPS = 100
_RIDGE_STEPS = 10  # solver steps between two tests for a ridge
_RIDGE = "fitness has a corner that mutants can pass only in several traits at once"
_PROGRESS_STEPS = 3000  # a solver that hardly advances in this many steps has failed
_BARRIER = "fitness drops by a jump that no small mutant crosses"
CYCLING = "the residents' numbers begin to cycle by themselves"


def _radau(*arguments: object, **options: object) -> "scipy.integrate.OdeSolver":
    solver = scipy.integrate.Radau(*arguments, **options)
    # SciPy would iterate to 10⁻⁵ of the tolerance, which is below the rounding in a gradient.
    solver.newton_tol = 0.1
    return solver


def _safe_solver() -> Callable[..., "scipy.integrate.OdeSolver"]:
    """LSODA where it is safe, and else Radau, which is slower but keeps no shared state."""
    is_thread_safe = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    is_nested = any(name.startswith("scipy.integrate.") for name in callers)
    return scipy.integrate.LSODA if is_thread_safe and not is_nested else _radau


@contextlib.contextmanager
def _isolated(f: _RightHandSide, residents: Residents) -> Iterator[_RightHandSide]:
    """Give f a thread of its own, unless the user's functions are known to be plain formulas.

    Any solver that they run then cannot disturb the caller's solver.
    """
    resources = (each.declaration.rate for each in residents.resolved.resources.values())
    is_plain = all(map(is_smooth, resources)) and not residents.has_evolving_mutation
    if is_plain and not may_be_nonsmooth(residents):
        yield f
        return
    with ThreadPoolExecutor(1) as worker:
        # The context holds NumPy's handling of floating-point errors.
        yield lambda y: worker.submit(contextvars.copy_context().run, f, y).result()


def solver_steps(
    residents: Residents,
    function: _RightHandSide,
    start: Floats,
    span: tuple[float, float],
    rtol: float,
    atol: Floats,
    jacobian_steps: Callable[[Floats], Floats] | None = None,
) -> Iterator["scipy.integrate.OdeSolver"]:
    """Integrate dy/dt = function(y), and yield the solver after each of its steps.

    Args:
        residents: Those whose rates the function evaluates.
        jacobian_steps: Gives the steps for finite differences. The solver's own are so small that
            it would see mostly rounding.
    """
    with _isolated(function, residents) as f:

        def jacobian(_: float, y: Floats) -> Floats:
            assert jacobian_steps is not None
            here = f(y)
            steps = jacobian_steps(y)
            return np.transpose([f(y + step) - here for step in np.diag(steps)]) / steps

        options = {"rtol": rtol, "atol": atol, "jac": jacobian if jacobian_steps else None}
        begin = partial(_safe_solver(), lambda _, y: f(y), t_bound=span[1], **options)
        solver = begin(span[0], start)
        sizes: deque[float] = deque(maxlen=_MAX_EQUAL_STEPS)
        count = 0
        checked_at = solver.t
        heartbeat = Heartbeat("the canonical equation")
        while solver.status == "running":
            failure = f"The canonical equation fails at time {solver.t:g}"
            count += 1
            if count % _PROGRESS_STEPS == 0:
                if solver.t - checked_at < 1e-6 * solver.t:
                    reason = "the gradient jumps or grows without limit there"
                    raise ArithmeticError(f"{failure}: {reason}")
                checked_at = solver.t
            _step(solver, failure)
            # A caller that gives such steps has an open-ended span, so there is no goal to report.
            heartbeat(solver.t, None if jacobian_steps else span[1])
            yield solver
            sizes.append(solver.step_size)
            is_stalled = len(sizes) == _MAX_EQUAL_STEPS and 0 < max(sizes) <= 1.001 * min(sizes)
            if is_stalled and solver.t + 10 * sizes[-1] < span[1]:
                solver = begin(solver.t, solver.y, first_step=10 * sizes[-1])
                sizes.clear()


def _step(solver: "scipy.integrate.OdeSolver", failure: str) -> None:
    try:
        with np.errstate(all="ignore"):
            message = solver.step()
    except OverflowError:
        raise OverflowError(f"{failure}: the traits run off until a rate overflows") from None
    if solver.status == "failed":
        raise ArithmeticError(f"{failure}: {message}")
    if not abs(solver.y).max() < 1e100:
        raise OverflowError(f"{failure}: the traits run off to infinity")


Interpolant = Callable[[float], Floats]  # the traits, end to end, at any time within one step


class CanonicalOrbit:
    """Moves residents along the canonical equation.

    Attributes:
        residents, morphs, traits, numbers: Those of the morphs that are left at the time `now`.
        losses: The morphs that could not persist, each group at the time when it was lost.
        obstacle: Words for what has stopped the orbit, if anything has.
    """

    def __init__(self, landscape: Landscape, form: str, precision: float = 1e-10):
        self._form = form
        self._precision = precision
        self._may_be_nonsmooth = may_be_nonsmooth(landscape.residents)
        self._count = 0
        self.now = 0.0
        self.morphs = np.arange(len(landscape.residents))
        self.losses: list[Waypoint] = []
        self.obstacle: str | None = None
        self._is_at_a_barrier = False
        self._step_sizes = landscape.steps.sizes
        self._begin(landscape)
        self.lose(self.numbers == 0)

    def _begin(self, landscape: Landscape) -> None:
        self.residents = landscape.residents
        self.traits = landscape.traits
        self.numbers = landscape.numbers
        self.velocity = Velocity(landscape, self._step_sizes, self._form)

    def waypoint(self) -> Waypoint:
        """The residents as they are now."""
        return Waypoint(self.now, self.residents, self.morphs, self.traits, self.numbers)

    def landscape(self) -> Landscape:
        """The landscape among the residents now; if all are lost, among the last of them."""
        last = self.waypoint() if len(self.morphs) else self.losses[-1]
        return Landscape(last.residents, last.traits, self.velocity.gradient.state)

    def lose(self, lost: Booleans) -> None:
        """Go on without these morphs, and without any that cannot persist once they are gone."""
        state = self.velocity.gradient.state
        while lost.any():
            rows = self.morphs[lost], self.traits[lost], self.numbers[lost]
            self.losses.append(Waypoint(self.now, self.residents.subset(lost), *rows))
            self.residents = self.residents.subset(~lost)
            self.morphs = self.morphs[~lost]
            self.traits = self.traits[~lost]
            self.numbers = self.numbers[~lost]
            self._step_sizes = self._step_sizes[~lost]
            state = state and state.subset(~lost)
            if not len(self.morphs):
                return
            try:
                self._begin(Landscape(self.residents, self.traits, state))
                lost = self.numbers == 0
            except Cycling:
                self.obstacle = CYCLING
                return
            except NoEquilibrium:
                lost = np.ones(len(self.morphs), bool)

    def advance(self, until: float) -> Iterator[Interpolant]:
        """Step toward the time `until`, and yield the interpolant of each step.

        The caller may `lose` morphs between steps. It ends early at an obstacle, or if all are
        lost.
        """
        while self.now < until and len(self.morphs) and not self.obstacle:
            velocity = self.velocity
            start = self.traits.ravel()
            rtol = self._precision
            atol = velocity.scales.ravel() * 100 * rtol
            steps = velocity.jacobian_steps if rtol > 1e-10 else None
            for solver in solver_steps(
                self.residents, velocity.flattened, start, (self.now, until), rtol, atol, steps
            ):
                path = solver.dense_output()
                lost = self._move(path, solver.t, until)
                yield path
                if self.velocity is velocity:
                    self.lose(lost)
                if self.velocity is not velocity or self.obstacle or not len(self.morphs):
                    break

    def _move(self, path: Interpolant, end: float, until: float) -> Booleans:
        """Move along one step, up to any extinction or obstacle. Return which morphs are lost."""
        velocity = self.velocity
        begin = self.now
        numbers = velocity.numbers(path(end))
        lost = numbers == 0
        if lost.any():
            end, beyond = bisect_boundary(lambda t: velocity.numbers(path(t)).all(), begin, end, 40)
            numbers = velocity.numbers(path(end))
            lost = velocity.numbers(path(beyond)) == 0
            traits = velocity.traits_at(path(beyond))
            try:
                attractor_of(self.residents, traits, velocity.gradient.state)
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
        self, path: Interpolant, end: float, last: Floats, is_final: bool
    ) -> tuple[float, Floats]:
        """Search a step for a barrier or a ridge. Return the time and traits at which it ends."""
        self._count += 1
        scales = self.velocity.scales
        landscape = self.landscape()
        # Look a little further, since differences across a jump keep the solver from reaching it.
        move = last - self.traits
        further = move / max(abs(move / scales).max(), 1e-300) / 128
        barrier = barrier_between(landscape, np.clip(last + further, *self.residents.bounds))
        if barrier is not None:
            self.obstacle = _BARRIER
            self._is_at_a_barrier = True

            def is_before(time: float) -> bool:
                return bool((path(time) - barrier.ravel()) @ move.ravel() < 0)

            return bisect_boundary(is_before, self.now, end, 40)[1], barrier
        due = self.residents.d > 1 and (self._count % _RIDGE_STEPS == 0 or is_final)
        if due and is_on_a_ridge(landscape, scales, self.velocity.correlated):
            self.obstacle = _RIDGE
        return end, last

    @property
    def stays(self) -> bool:
        """Whether a single trait has met a barrier. It is then known to stay there for ever."""
        return self._is_at_a_barrier and self.residents.trait_mask.sum() == 1
