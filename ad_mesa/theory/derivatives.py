"""Five-point derivatives whose step suits the function, and which stay inside the trait bounds.

SciPy's `differentiate` takes milliseconds a call and starts from a fixed step. An orbit needs
10⁵ gradients, and a user's traits may be in any unit, so the step is found once and reused.
"""

from collections.abc import Callable

import numpy as np

from ad_mesa.checks import Floats

Function = Callable[[Floats], Floats]  # (M, d) points to (M,) or (M, p) values

_OFFSETS = np.arange(-2.0, 3.0)
# _WEIGHTS[shift + 2, order − 1] gives that derivative from the points _OFFSETS + shift.
_WEIGHTS = np.array(
    [np.linalg.inv(np.vander(_OFFSETS + s, increasing=True))[1:3] * [[1], [2]] for s in _OFFSETS]
)
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
EPSILON = np.finfo(float).eps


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
    """∂f_i/∂x_j, (p, d). `box` holds the lowest and the highest x as two rows."""
    values, weights = _stencil(f, x, steps, box)
    return np.einsum("jk,jkp->pj", weights[:, 0], values) / steps


def good_steps(f: Function, x: Floats, box: Floats, size: float) -> Floats:
    """For each axis, the largest step that agrees with all smaller ones to within their rounding.

    `size` is that of the terms that make up f, so that rounding in f is about `size`·EPSILON.
    """
    widest = (box[1] - box[0]) / 8
    best = steps = 2.0 ** np.floor(
        np.log2(np.minimum(np.maximum(abs(x), 1e-3) * 1e-8, widest / 1e6))
    )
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
    """`slopes`, with steps found on the spot."""
    return slopes(f, x, good_steps(f, x, box, size), box)
