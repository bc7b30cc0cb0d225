"""Five-point derivatives whose step suits the function, and which stay inside the trait bounds.

SciPy's `differentiate` takes milliseconds a call and starts from a fixed step. An orbit needs
10⁵ gradients, and a user's traits may be in any unit, so the step is found once and reused.
"""

from collections.abc import Callable

import numpy as np

from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.errors import Jump

Function = Callable[[Floats], Floats]  # maps (M, d) points to (M,) or (M, p) values

_OFFSETS = np.arange(-2.0, 3.0)
# _WEIGHTS[shift + 2, order − 1] gives that derivative from the points _OFFSETS + shift.
_WEIGHTS = np.array(
    [np.linalg.inv(np.vander(_OFFSETS + s, increasing=True))[1:3] * [[1], [2]] for s in _OFFSETS]
)
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
EPSILON = np.finfo(float).eps
_SMOOTH_GROWTH = 1000  # a smooth function's good step is at least this many times the least one


def _stencil(f: Function, x: Floats, steps: Floats, box: Floats) -> tuple[Floats, Floats]:
    """Values at five points along each axis, (d, 5, p), and their weights, (d, 2, 5)."""
    d = len(x)
    room = np.floor(np.minimum(np.abs(box - x) / steps, 2))
    shift = (room[1] - room[0]).astype(int)
    points = np.tile(x, (d, 5, 1))
    points[np.arange(d), :, np.arange(d)] += (_OFFSETS + shift[:, None]) * steps[:, None]
    values = f(np.clip(points.reshape(-1, d), *box)).reshape(d, 5, -1)
    return values - values[:, 2:3], _WEIGHTS[shift + 2]


def slopes(f: Function, x: Floats, steps: Floats, box: Floats) -> Floats:
    """The (p, d) derivatives ∂f_i/∂x_j. `box` holds the lowest and the highest x as two rows."""
    values, weights = _stencil(f, x, steps, box)
    return np.einsum("jk,jkp->pj", weights[:, 0], values) / steps


def _least_steps(x: Floats, box: Floats) -> Floats:
    least = np.minimum(np.maximum(abs(x), 1e-3) * 1e-8, (box[1] - box[0]) / 8e6)
    return 2.0 ** np.floor(np.log2(least))


def good_steps(f: Function, x: Floats, box: Floats, size: float) -> Floats:
    """For each axis, the largest step that agrees with all smaller ones to within their rounding.

    `size` is that of the terms that make up f, so that rounding in f is about `size`·EPSILON.
    """
    widest = (box[1] - box[0]) / 8
    best = steps = _least_steps(x, box)
    growing = np.ones(len(x), bool)
    noise = None
    low = np.array(-np.inf)
    high = np.array(np.inf)
    while growing.any():
        try:
            with np.errstate(all="ignore"):
                values, weights = _stencil(f, x, steps, box)
        except (ArithmeticError, ValueError):  # the step has left the function's domain
            if noise is None:
                raise
            break
        scale = steps[:, None, None] ** np.array([[1], [2]])
        estimates = weights @ values / scale
        if noise is None:
            rough = abs(_FOURTH_DIFFERENCE @ values).max()
            noise = rough + 4 * EPSILON * (size + (abs(estimates[:, 0]).T @ abs(x)).max())
        growing &= ((low <= estimates) & (estimates <= high)).all(axis=(1, 2))
        best = np.where(growing, steps, best)
        error = noise * abs(weights).sum(axis=-1, keepdims=True) / scale
        low = np.maximum(low, estimates - error)
        high = np.minimum(high, estimates + error)
        growing &= 4 * steps <= np.minimum(widest, 8 * np.maximum(abs(x), 1))
        steps = np.where(growing, 4 * steps, best)
    return best


def derivative(f: Function, x: Floats, box: Floats, size: float) -> Floats:
    """The `slopes`, with steps that are chosen for this one call."""
    return slopes(f, x, good_steps(f, x, box, size), box)


def _half_axes(
    f: Function, x: Floats, box: Floats, axis: int
) -> tuple[Function, Floats, list[Floats]]:
    """Restrict f and x to one axis, and give the parts of the box below and above x on it."""

    def along(values: Floats) -> Floats:
        points = np.tile(x, (len(values), 1))
        points[:, axis] = values[:, 0]
        return f(points)

    low, high = box[:, axis]
    return along, x[[axis]], [np.array([[low], [x[axis]]]), np.array([[x[axis]], [high]])]


def side_slopes(f: Function, x: Floats, step: float, box: Floats, axis: int) -> tuple[float, float]:
    """The slopes of f just below and just above x, along one axis. Beyond a bound there is none."""
    along, place, sides = _half_axes(f, x, box, axis)
    found = []
    for side in sides:
        steps = np.minimum(step, (side[1] - side[0]) / 4)
        found.append(slopes(along, place, steps, side).item() if steps > 1e-6 * step else np.nan)
    return found[0], found[1]


def _refuse_a_jump(f: Function, x: Floats, box: Floats, size: float) -> None:
    """Across a jump, f changes as much over a tiny step as over one that is 64 times as long."""
    offsets = np.multiply.outer([1, -1, 1 / 64, -1 / 64], np.diag(_least_steps(x, box)))
    values = f(np.vstack([x, np.clip(x + offsets.reshape(-1, len(x)), *box)]))
    long, short = abs(values[1:] - values[0]).reshape(2, -1)
    if np.any((short > 1e-6 * size) & (short > long / 2)):
        raise Jump(
            f"Fitness jumps at {x.tolist()}, so it has no slope there and the theory of small "
            "mutations does not apply. Smooth the step in the function, or simulate it"
        )


def steps_and_corners(f: Function, x: Floats, box: Floats, size: float) -> tuple[Floats, Booleans]:
    """The `good_steps`, and the axes along which f has a corner. There a step suits both sides."""
    _refuse_a_jump(f, x, box, size)
    steps = good_steps(f, x, box, size)
    corners = np.zeros(len(x), bool)
    for axis in np.flatnonzero(steps < _SMOOTH_GROWTH * _least_steps(x, box)).tolist():
        along, place, sides = _half_axes(f, x, box, axis)
        sides = [side for side in sides if side[1] - side[0] > 16 * steps[axis]]
        step = min((good_steps(along, place, side, size).item() for side in sides), default=0.0)
        if not step:
            continue
        either: Floats = np.array(side_slopes(f, x, step, box, axis))
        rounding = 1e-6 * abs(either).sum() + 1e3 * EPSILON * size / step
        if abs(either[1] - either[0]) > rounding:
            corners[axis] = True
            steps[axis] = step
    return steps, corners


def bisect_boundary(
    holds: Callable[[float], object], inside: float, outside: float, halvings: int
) -> tuple[float, float]:
    """Bisect to two close values, such that a condition holds at the first but not the second."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside, outside
