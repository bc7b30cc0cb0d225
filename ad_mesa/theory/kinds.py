"""What kind of singular point a resident is."""

import contextlib
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.theory.demography import NoEquilibrium
from ad_mesa.theory.derivatives import Jump
from ad_mesa.theory.fitness import Landscape, Steps
from ad_mesa.theory.flow import Gradient

# A trait's own scale, over which fitness changes by about its size, is this many good steps.
_STEPS_PER_SCALE = 500
# In those units, smaller gradients and curvatures than these cannot be told from zero.
_FLAT = 1e-9
_STRAIGHT = 2e-6
_KINDS = {
    ("stable", "disruptive"): "branching",
    ("stable", "stabilising"): "css",
    ("unstable", "stabilising"): "garden-of-eden",
    ("unstable", "disruptive"): "repellor",
}
COLUMNS = ["kind", "convergence", "selection", "N", "slope", "curvature", "on_bound"]


def verdict_on(landscape: Landscape, steps: Steps, width: Floats) -> tuple[Any, ...] | None:
    """The `COLUMNS` for the landscape's one resident, or None if selection moves it."""
    kink = _kink(landscape, width[0]) if len(width) == 1 else None
    return kink or _classify(landscape, steps, width)


def _sign(value: float, tolerance: float, names: tuple[str, str]) -> str:
    return "neutral" if abs(value) <= tolerance else names[int(value > 0)]


def _kink(landscape: Landscape, width: float) -> tuple[Any, ...] | None:
    """The `COLUMNS` for a resident with one trait at which the gradient jumps across zero."""
    x = landscape.residents[0, 0]
    low, high = landscape.box[:, 0]
    offsets = width * np.array([-1e-5, 1e-5, -1e-7, 1e-7])
    if not low <= x + offsets[0] < x + offsets[1] <= high:
        return None
    with contextlib.suppress(NoEquilibrium, Jump):
        far, near = np.reshape(
            [Gradient(landscape.ecology)(np.array([[x + h]]))[0] for h in offsets], (2, 2)
        )
        # A smooth gradient would be a hundred times smaller a hundred times nearer.
        if near[0] * near[1] < 0 and np.all(
            abs(near) > np.maximum(abs(far) / 2, 1e-6 * landscape.size() / width)
        ):
            invaded = landscape(x + offsets[:2, None]).max() > 0
            sides = (
                "stable" if near[0] > 0 else "unstable",
                "disruptive" if invaded else "stabilising",
            )
            return "kink", *sides, landscape.numbers[0], np.nan, np.nan, False
    return None


def _classify(landscape: Landscape, steps: Steps, width: Floats) -> tuple[Any, ...] | None:
    x = landscape.residents[0]
    size = landscape.size()
    scale = np.minimum(steps.sizes[0] * _STEPS_PER_SCALE, width)
    number = landscape.numbers[0]
    push = landscape.gradient(steps)[0] * scale / size
    free = abs(push) <= _FLAT
    if not np.all(free | np.where(push < 0, x <= landscape.box[0], x >= landscape.box[1])):
        return None
    if not free.any():
        return "boundary", "stable", "directional", number, np.nan, np.nan, True
    block = np.ix_(free, free)
    units = np.outer(scale[free], scale[free]) / size
    jacobian = landscape.jacobian(steps)[block]
    selection, curvature = selection_on(landscape, steps, 0, free, width)
    variation = landscape.ecology.mutation.step_covariance(len(x))
    if np.diag(variation).min() == 0:
        variances = np.diag(variation)[free]
        variation = np.diag(variances) if variances.all() else np.eye(len(variances))
    else:  # what is left of it once the bounds hold the other traits still
        variation = np.linalg.inv(np.linalg.inv(variation)[block])
    eigenvalues = np.linalg.eigvals(variation @ jacobian / np.diag(variation).mean())
    signs = {_sign(each.real, 1e-6 * abs(each), ("stable", "unstable")) for each in eigenvalues}
    if np.linalg.svd(jacobian * units, compute_uv=False).min() <= _STRAIGHT or "neutral" in signs:
        convergence = "neutral"
    else:
        convergence = signs.pop() if len(signs) == 1 else "saddle"
    kind = _KINDS.get((convergence, selection), "degenerate")
    if convergence == "saddle":
        kind = "saddle"
    if steps.corners[0, free].any():
        kind = "kink"
    return kind, convergence, selection, number, eigenvalues.real.max(), curvature, not free.all()


def selection_on(
    landscape: Landscape, steps: Steps, index: int, free: np.ndarray, width: Floats
) -> tuple[str, float]:
    """Selection on one resident's `free` traits, and the Hessian's largest eigenvalue, if any."""
    units = np.minimum(steps.sizes[index] * _STEPS_PER_SCALE, width) / np.sqrt(landscape.size())
    cornered = np.flatnonzero(steps.corners[index] & free)
    smooth = free & ~steps.corners[index]
    verdicts = []
    curvature = np.nan
    if smooth.any():
        hessian = landscape.hessian(steps, index)[np.ix_(smooth, smooth)]
        scaled = np.linalg.eigvalsh(hessian * np.outer(units[smooth], units[smooth])).max()
        verdicts.append(_sign(scaled, _STRAIGHT, ("stabilising", "disruptive")))
        if not len(cornered):
            curvature = np.linalg.eigvalsh(hessian).max()
    for trait in cornered.tolist():
        below, above = landscape.sides(steps, index, trait)
        verdicts.append("disruptive" if above > below else "stabilising")
    return max(verdicts, key=["stabilising", "neutral", "disruptive"].index), curvature
