"""Keep one ODE solver out of another's way.

Before SciPy 1.17, all LSODA solvers of a process share one state. Since then each thread has its
own, but a solver that is run within another's right-hand side still breaks that one, and can crash
Python. A lock would not help, since a user's rate may use LSODA, and so may the theory's caller.
"""

import contextlib
import contextvars
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy

from ad_mesa.compiler import is_smooth
from ad_mesa.support.types import Floats
from ad_mesa.theory.invasion.discontinuities import may_be_nonsmooth
from ad_mesa.theory.residents import Residents

RightHandSide = Callable[[Floats], Floats]


def _radau(*arguments: object, **options: object) -> "scipy.integrate.OdeSolver":
    solver = scipy.integrate.Radau(*arguments, **options)
    # SciPy would iterate to 10⁻⁵ of the tolerance, which is below the rounding in a gradient.
    solver.newton_tol = 0.1
    return solver


def safe_solver() -> Callable[..., "scipy.integrate.OdeSolver"]:
    """LSODA where it is safe, and else Radau, which is slower but keeps no shared state."""
    is_thread_safe = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    is_nested = any(name.startswith("scipy.integrate.") for name in callers)
    return scipy.integrate.LSODA if is_thread_safe and not is_nested else _radau


@contextlib.contextmanager
def isolated(f: RightHandSide, residents: Residents) -> Iterator[RightHandSide]:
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
