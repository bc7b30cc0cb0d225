"""What kind of singular point some residents are."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.lotka_volterra import NoEquilibrium
from ad_mesa.theory.invasion.derivatives import Jump
from ad_mesa.theory.invasion.gradient_field import GradientField
from ad_mesa.theory.invasion.landscape import DifferenceSteps, Landscape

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
_RANKS = ["directional", "stabilising", "neutral", "disruptive"]


class SelectionVerdict(NamedTuple):
    """On one resident, with the Hessian's largest eigenvalue; "directional" if no trait is free."""

    verdict: str
    curvature: float = np.nan
    at_a_corner: bool = False


class Convergence(NamedTuple):
    """The verdict, the largest real part among the eigenvalues, and where that one leads."""

    verdict: str
    slope: float = np.nan
    direction: Floats | None = None


class Classification(NamedTuple):
    """On a singular point, with the selection on each of its residents."""

    convergence: Convergence
    selections: list[SelectionVerdict]
    on_bound: bool

    @property
    def selection(self) -> SelectionVerdict:
        """That on the resident which is nearest to branching."""
        most = max(self.selections, key=lambda each: _RANKS.index(each.verdict))
        curvature = np.fmax.reduce([each.curvature for each in self.selections])
        return SelectionVerdict(
            most.verdict, curvature, any(k.at_a_corner for k in self.selections)
        )

    def kind(self, selection: SelectionVerdict) -> str:
        """The name of the point, for a resident under this selection."""
        if selection.verdict == "directional":
            return "boundary" if self.on_bound else "fixed"
        if selection.at_a_corner:
            return "kink"
        if self.convergence.verdict == "saddle":
            return "saddle"
        return _KINDS.get((self.convergence.verdict, selection.verdict), "degenerate")


def classify(
    landscape: Landscape,
    steps: DifferenceSteps,
    among: np.ndarray,
    widths: Floats,
    strict: bool = False,
) -> Classification | None:
    """None if selection moves the residents in any of the (k, d) traits `among`.

    Args:
        strict: Judge by signs alone, and so call nothing neutral.
    """
    if among.sum() == 1 and (kink := _kink(landscape, among, widths[among].item())):
        return kink
    x = landscape.traits
    push = landscape.gradient(steps) * _scales(steps, widths) / landscape.rate_scale
    free = among & (abs(push) <= _FLAT)
    low, high = landscape.residents.bounds
    if not np.all(free | ~among | np.where(push < 0, x <= low, x >= high)):
        return None
    selections = [selection_on(landscape, steps, k, free, widths, strict) for k in range(len(x))]
    convergence = convergence_of(landscape, steps, free, widths, strict)
    return Classification(convergence, selections, bool((free != among).any()))


def _scales(steps: DifferenceSteps, widths: Floats) -> Floats:
    return np.minimum(steps.sizes * _STEPS_PER_SCALE, widths)


def _curvature_units(landscape: Landscape, steps: DifferenceSteps, widths: Floats) -> Floats:
    """For each trait, the factor that makes a second derivative comparable with `_STRAIGHT`."""
    return _scales(steps, widths) / np.sqrt(landscape.rate_scale)


def _sign(value: float, tolerance: float, names: tuple[str, str]) -> str:
    return "neutral" if abs(value) <= tolerance else names[int(value > 0)]


def _kink(landscape: Landscape, among: np.ndarray, width: float) -> Classification | None:
    """For one free trait, if the gradient jumps across zero."""
    row = int(among.any(axis=1).argmax())
    low, high = landscape.residents.bounds[:, among].ravel()
    moved = landscape.traits + np.multiply.outer([-1e-5, 1e-5, -1e-7, 1e-7], width * among)
    if moved[0, among] < low or moved[1, among] > high:
        return None
    with contextlib.suppress(NoEquilibrium, Jump):
        state = landscape.attractor.state
        gradients = [GradientField(landscape.residents, state)(each)[0][among] for each in moved]
        far, near = np.reshape(gradients, (2, 2))
        # A smooth gradient would be a hundred times smaller a hundred times nearer.
        least = np.maximum(abs(far) / 2, 1e-6 * landscape.rate_scale / width)
        if near[0] * near[1] < 0 and np.all(abs(near) > least):
            fitness, x, _ = landscape.local_fitness(row)
            invaded = fitness(moved[:2, row, : len(x)]).max() > 0
            selections = [SelectionVerdict("directional")] * len(among)
            selections[row] = SelectionVerdict(
                "disruptive" if invaded else "stabilising", np.nan, True
            )
            return Classification(
                Convergence("stable" if near[0] > 0 else "unstable"), selections, False
            )
    return None


def _variation_among(landscape: Landscape, free: np.ndarray) -> Floats:
    """How readily the free traits evolve, with a mean of 1 on the diagonal."""
    mutation = scipy.linalg.block_diag(*landscape.variation())
    mutable = np.diag(mutation) > 0
    flat = free.ravel()
    if not mutable[flat].all():
        return np.eye(flat.sum())
    # What is left of it once the bounds hold the other traits still.
    precision = np.linalg.inv(mutation[np.ix_(mutable, mutable)])
    variation = np.linalg.inv(precision[np.ix_(flat[mutable], flat[mutable])])
    return variation / np.diag(variation).mean()


def convergence_of(
    landscape: Landscape,
    steps: DifferenceSteps,
    free: np.ndarray,
    widths: Floats,
    strict: bool = False,
) -> Convergence:
    """Whether the canonical equation leads back to the residents, in their `free` traits."""
    if not free.any():
        return Convergence("stable")
    jacobian = landscape.jacobian(steps, free)
    scales = _scales(steps, widths)[free]
    scaled = jacobian * np.outer(scales, scales) / landscape.rate_scale
    values, vectors = np.linalg.eig(_variation_among(landscape, free) @ jacobian)
    signs = {_sign(z.real, 1e-6 * abs(z) * (not strict), ("stable", "unstable")) for z in values}
    is_flat = not strict and np.linalg.svd(scaled, compute_uv=False).min() <= _STRAIGHT
    fastest = values.real.argmax()
    slope = float(values.real[fastest])
    direction = np.zeros(free.shape)
    direction[free] = vectors[:, fastest].real
    if is_flat or "neutral" in signs:
        is_noise = abs(slope) * scales.min() ** 2 / landscape.rate_scale <= _STRAIGHT
        return Convergence("neutral", 0.0 if is_noise else slope, direction)
    return Convergence(signs.pop() if len(signs) == 1 else "saddle", slope, direction)


def selection_on(
    landscape: Landscape,
    steps: DifferenceSteps,
    row: int,
    free: np.ndarray,
    widths: Floats,
    strict: bool = False,
) -> SelectionVerdict:
    """Selection on those of one resident's traits that are `free`."""
    units = _curvature_units(landscape, steps, widths)[row]
    cornered = np.flatnonzero(steps.corners[row] & free[row])
    smooth = np.flatnonzero(free[row] & ~steps.corners[row])
    verdicts = ["directional"]
    curvature = np.nan
    if len(smooth):
        hessian = landscape.hessian(steps, row)[np.ix_(smooth, smooth)]
        scaled = np.linalg.eigvalsh(hessian * np.outer(units[smooth], units[smooth])).max()
        verdicts.append(_sign(scaled, _STRAIGHT * (not strict), ("stabilising", "disruptive")))
        if not len(cornered):
            curvature = np.linalg.eigvalsh(hessian).max() if verdicts[-1] != "neutral" else 0.0
    for trait in cornered.tolist():
        below, above = landscape.sides(steps, row, trait)
        verdicts.append("disruptive" if above > below else "stabilising")
    return SelectionVerdict(max(verdicts, key=_RANKS.index), curvature, len(cornered) > 0)


def lacks_mutual_invasibility(
    landscape: Landscape, steps: DifferenceSteps, row: int, free: np.ndarray, widths: Floats
) -> bool:
    """Whether no two close types of one resident can each invade the other.

    They can along a direction in which ∂²f/∂mutant∂resident is negative. For one trait of a lone
    species that follows from convergence and disruptive selection. In coevolution it does not,
    since convergence may be another species' doing (Kisdi 2006).
    """
    traits = np.flatnonzero(free[row])
    if steps.corners[row, traits].any():
        return False
    own = np.zeros(free.shape, bool)
    own[row, traits] = True
    hessian = landscape.hessian(steps, row)[np.ix_(traits, traits)]
    try:
        mixed = landscape.jacobian(steps, own) - hessian
    except NoEquilibrium:  # at the brink
        return False
    units = _curvature_units(landscape, steps, widths)[row, traits]
    scaled = (mixed + mixed.T) / 2 * np.outer(units, units)
    return bool(np.linalg.eigvalsh(scaled).min() > -_STRAIGHT)
