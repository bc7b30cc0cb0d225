"""Classify singular points by convergence and by evolutionary stability (Geritz et al. 1998)."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from ad_mesa.support.types import Booleans, Floats
from ad_mesa.theory.errors import Jump, NoEquilibrium
from ad_mesa.theory.invasion.gradient_field import GradientField
from ad_mesa.theory.invasion.landscape import Landscape

# A trait's own scale, over which fitness changes by about its rate scale, is this many good steps.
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
    """The kind of selection on one resident, and the largest eigenvalue of its Hessian.

    The verdict is "directional" if none of the resident's traits is at a zero of the gradient.
    """

    verdict: str
    curvature: float = np.nan
    at_a_corner: bool = False


class Convergence(NamedTuple):
    """Convergence stability, with the real part and the eigenvector of the leading eigenvalue."""

    verdict: str
    slope: float = np.nan
    direction: Floats | None = None


class Classification(NamedTuple):
    """A singular point's convergence stability, and the selection on each of its residents."""

    convergence: Convergence
    selections: list[SelectionVerdict]
    on_bound: bool

    @property
    def selection(self) -> SelectionVerdict:
        """The selection on the resident that is nearest to branching."""
        most = max(self.selections, key=lambda each: _RANKS.index(each.verdict))
        curvature = np.fmax.reduce([each.curvature for each in self.selections])
        at_a_corner = any(each.at_a_corner for each in self.selections)
        return SelectionVerdict(most.verdict, curvature, at_a_corner)

    def kind(self, selection: SelectionVerdict) -> str:
        """The name of the point, for a resident under this selection."""
        if selection.verdict == "directional":
            return "boundary" if self.on_bound else "fixed"
        if selection.at_a_corner:
            return "kink"
        if self.convergence.verdict == "saddle":
            return "saddle"
        return _KINDS.get((self.convergence.verdict, selection.verdict), "degenerate")


def _sign(value: float, tolerance: float, names: tuple[str, str]) -> str:
    return "neutral" if abs(value) <= tolerance else names[int(value > 0)]


class Classifier:
    """Judges the residents of a landscape by the derivatives of fitness around them.

    In the methods, `free` marks the (k, d) traits that are judged. The others are held fixed.

    Args:
        widths: The (k, d) widths of the region, which limit each trait's scale.
        strict: Judge by signs alone, and so call nothing neutral.
    """

    def __init__(self, landscape: Landscape, widths: Floats, strict: bool = False):
        self._landscape = landscape
        self._steps = landscape.steps
        self._widths = widths
        self._strict = strict
        self._scales = np.minimum(self._steps.sizes * _STEPS_PER_SCALE, widths)
        # These factors make a second derivative comparable with `_STRAIGHT`.
        self._units = self._scales / np.sqrt(landscape.rate_scale)

    def classify(self, free: Booleans) -> Classification | None:
        """The classification; None if selection moves the residents in a free trait."""
        if free.sum() == 1 and (kink := self._kink(free)):
            return kink
        landscape = self._landscape
        x = landscape.traits
        push = landscape.gradient(self._steps) * self._scales / landscape.rate_scale
        flat = free & (abs(push) <= _FLAT)
        low, high = landscape.residents.bounds
        if not np.all(flat | ~free | np.where(push < 0, x <= low, x >= high)):
            return None
        selections = [self.selection(row, flat) for row in range(len(x))]
        return Classification(self.convergence(flat), selections, bool((flat != free).any()))

    def _kink(self, free: Booleans) -> Classification | None:
        """The classification of a single free trait, if its gradient jumps across zero."""
        landscape = self._landscape
        row = int(free.any(axis=1).argmax())
        width = self._widths[free].item()
        low, high = landscape.residents.bounds[:, free].ravel()
        moved = landscape.traits + np.multiply.outer([-1e-5, 1e-5, -1e-7, 1e-7], width * free)
        if moved[0, free] < low or moved[1, free] > high:
            return None
        with contextlib.suppress(NoEquilibrium, Jump):
            state = landscape.attractor.state
            gradients = [GradientField(landscape.residents, state)(x)[0][free] for x in moved]
            far, near = np.reshape(gradients, (2, 2))
            # A smooth gradient would be a hundred times smaller a hundred times nearer.
            least = np.maximum(abs(far) / 2, 1e-6 * landscape.rate_scale / width)
            if near[0] * near[1] < 0 and np.all(abs(near) > least):
                fitness, x, _ = landscape.local_fitness(row)
                is_invaded = fitness(moved[:2, row, : len(x)]).max() > 0
                verdict = "disruptive" if is_invaded else "stabilising"
                selections = [SelectionVerdict("directional")] * len(free)
                selections[row] = SelectionVerdict(verdict, at_a_corner=True)
                convergence = Convergence("stable" if near[0] > 0 else "unstable")
                return Classification(convergence, selections, on_bound=False)
        return None

    def _variation(self, free: Booleans) -> Floats:
        """The mutational covariance of the free traits, scaled to a mean of 1 on the diagonal."""
        mutation = scipy.linalg.block_diag(*self._landscape.variation())
        mutable = np.diag(mutation) > 0
        flat = free.ravel()
        if not mutable[flat].all():
            return np.eye(flat.sum())
        # The covariance is conditional on the other traits, which the bounds hold still.
        precision = np.linalg.inv(mutation[np.ix_(mutable, mutable)])
        variation = np.linalg.inv(precision[np.ix_(flat[mutable], flat[mutable])])
        return variation / np.diag(variation).mean()

    def convergence(self, free: Booleans) -> Convergence:
        """Whether the canonical equation leads back to the residents."""
        if not free.any():
            return Convergence("stable")
        rate_scale = self._landscape.rate_scale
        jacobian = self._landscape.jacobian(free)
        scales = self._scales[free]
        scaled = jacobian * np.outer(scales, scales) / rate_scale
        values, vectors = np.linalg.eig(self._variation(free) @ jacobian)
        tolerance = 0.0 if self._strict else 1e-6
        signs = {_sign(z.real, tolerance * abs(z), ("stable", "unstable")) for z in values}
        is_flat = not self._strict and np.linalg.svd(scaled, compute_uv=False).min() <= _STRAIGHT
        fastest = values.real.argmax()
        slope = float(values.real[fastest])
        direction = np.zeros(free.shape)
        direction[free] = vectors[:, fastest].real
        if is_flat or "neutral" in signs:
            is_noise = abs(slope) * scales.min() ** 2 / rate_scale <= _STRAIGHT
            return Convergence("neutral", 0.0 if is_noise else slope, direction)
        return Convergence(signs.pop() if len(signs) == 1 else "saddle", slope, direction)

    def selection(self, row: int, free: Booleans) -> SelectionVerdict:
        """Whether selection on one resident is stabilising, neutral or disruptive."""
        cornered = np.flatnonzero(self._steps.corners[row] & free[row])
        smooth = np.flatnonzero(free[row] & ~self._steps.corners[row])
        verdicts = ["directional"]
        curvature = np.nan
        if len(smooth):
            hessian = self._landscape.hessian(row)[np.ix_(smooth, smooth)]
            units = self._units[row, smooth]
            scaled = np.linalg.eigvalsh(hessian * np.outer(units, units)).max()
            tolerance = 0.0 if self._strict else _STRAIGHT
            verdicts.append(_sign(scaled, tolerance, ("stabilising", "disruptive")))
            if not len(cornered):
                curvature = np.linalg.eigvalsh(hessian).max() if verdicts[-1] != "neutral" else 0.0
        for trait in cornered.tolist():
            below, above = self._landscape.sides(self._steps, row, trait)
            verdicts.append("disruptive" if above > below else "stabilising")
        return SelectionVerdict(max(verdicts, key=_RANKS.index), curvature, len(cornered) > 0)

    def lacks_mutual_invasibility(self, row: int, free: Booleans) -> bool:
        """Whether no two close types of one resident can each invade the other.

        They can along a direction in which ∂²f/∂mutant∂resident is negative. For one trait of a
        lone species that follows from convergence and disruptive selection. In coevolution it does
        not, since convergence may be another species' doing (Kisdi 2006).
        """
        traits = np.flatnonzero(free[row])
        if self._steps.corners[row, traits].any():
            return False
        own = np.zeros(free.shape, bool)
        own[row, traits] = True
        hessian = self._landscape.hessian(row)[np.ix_(traits, traits)]
        try:
            mixed = self._landscape.jacobian(own) - hessian
        except NoEquilibrium:  # the residents are at the edge of viability
            return False
        units = self._units[row, traits]
        scaled = (mixed + mixed.T) / 2 * np.outer(units, units)
        return bool(np.linalg.eigvalsh(scaled).min() > -_STRAIGHT)
