"""Bounds for kernels that declare none, over a box round the population.

The box has a lowest and a highest value for each field of an individual. A newborn outside it ends
the batch of proposals, and the bounds are derived again before the next event.
"""

import math
from typing import NamedTuple

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import CanonicalKernel, limits
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import Packed, State

KERNELS = (lay.COMPETITION, lay.BIRTH_KERNEL)
# A margin is this share of the population's range, and this many mutational standard deviations.
_MARGIN_SHARE = 0.1
_MARGIN_MUTATIONS = 2.0
# A wider box lasts longer. It is taken if that raises no bound by more than this factor.
_WIDENINGS = (16.0, 4.0)
_PRICE_OF_WIDTH = 1.1
# Beyond these, the total rate of proposals could overflow or vanish.
_LARGEST = 1e50
_SMALLEST = 1e-50


class Box(NamedTuple):
    """Where the derived bounds hold.

    Attributes:
        edges: The lowest and the highest value of each field, as two rows.
        bounds: One for each of `KERNELS`: 0 if none is needed, and infinite if there is none.
    """

    edges: Floats
    bounds: Floats

    @property
    def is_bounded(self) -> bool:
        """Whether thinning can work in it."""
        return bool(np.isfinite(self.bounds).all())

    @property
    def obstacle(self) -> str | None:
        """Why thinning cannot work in it, or None."""
        for kernel, bound in zip(KERNELS, self.bounds, strict=True):
            if bound == np.inf:
                return (
                    f"the {lay.PART_NAMES[kernel]} kernel has no bound: near the population's "
                    "traits it may be negative or infinite. If it is neither, declare one with "
                    "Kernel(function, bound=...)"
                )
        return None

    def serves(self, people: Floats) -> bool:
        """Whether bounds have been derived for it, and all these individuals lie within it."""
        if not (self.bounds.any() and self.is_bounded):
            return False
        return bool(np.all((self.edges[0] <= people) & (people <= self.edges[1])))


def everywhere(packed: Packed) -> Box:
    """The box of an ecology whose bounds need no deriving."""
    edges = np.repeat([[-np.inf], [np.inf]], packed.rules[0]["fields"], axis=1)
    return Box(edges, np.zeros(len(KERNELS)))


def box_round(packed: Packed, people: Floats) -> Box:
    """A box that holds these individuals with room to evolve, and its bounds."""
    if not len(people) or not packed.parts["derived"].any():
        return everywhere(packed)
    extent = np.array([[column.min(), column.max()] for column in people.T]).T
    margins = _margins(packed, extent)
    near = _box(packed, extent, margins)
    for widening in _WIDENINGS if near.is_bounded else ():
        far = _box(packed, extent, widening * margins)
        if np.all(far.bounds <= _PRICE_OF_WIDTH * near.bounds):
            return far
    return near


def impose(box: Box, state: State) -> None:
    """Have the thinning loop work within a box, and on its bounds."""
    state.box[:] = box.edges
    for kernel, bound in zip(KERNELS, box.bounds, strict=True):
        part = state.parts[kernel]
        if bound:
            part["value"] = bound
            part["least"] = -lay.BOUND_ROUNDING * bound
            part["doublings"] = math.log2(bound)


def _margins(packed: Packed, extent: Floats) -> Floats:
    """Infinite for the fields that no bound depends on."""
    d = packed.d
    ranges = extent[1] - extent[0]
    margins = np.full(len(ranges), np.inf)
    traits = slice(lay.TRAITS, lay.TRAITS + d)
    steps = np.sqrt(np.diag(packed.ecology.mutation.step_covariance(d)))
    margins[traits] = _MARGIN_SHARE * ranges[traits] + _MARGIN_MUTATIONS * steps
    for start in filter(None, packed.parts["flow"]):
        flows = slice(start, start + d)
        margins[flows] = _MARGIN_SHARE * (ranges[flows] + abs(extent[:, flows]).mean())
    return margins


def _box(packed: Packed, extent: Floats, margins: Floats) -> Box:
    edges = extent + np.outer([-1, 1], margins)
    traits = edges[:, lay.TRAITS : lay.TRAITS + packed.d]
    traits[:] = np.clip(traits, *limits(packed.ecology, packed.d))
    bounds = np.zeros(len(KERNELS))
    for place, index in enumerate(KERNELS):
        part = packed.parts[index]
        if not part["derived"]:
            continue
        if part["kind"] == lay.CANONICAL:
            kernel = getattr(packed.ecology, lay.PART_NAMES[index])
            flows = edges[:, part["flow"] : part["flow"] + packed.d]
            bound = _canonical_bound(kernel, traits, flows)
        else:
            bound = packed.bound_over(index, *traits)
        bound = max(bound * (1 + lay.BOUND_ROUNDING), _SMALLEST)
        bounds[place] = bound if bound < _LARGEST else np.inf
    return Box(edges, bounds)


def _canonical_bound(kernel: CanonicalKernel, traits: Floats, flows: Floats) -> float:
    """The largest exp Σ (F_k·z_k − z_k²/2σ_k²), for F and the offset z within the box."""
    strongest = abs(flows).max(axis=0)
    variances = np.inf if kernel.sigma is None else np.square(kernel.sigma)
    with np.errstate(invalid="ignore"):
        offsets = np.fmin(traits[1] - traits[0], strongest * variances)
    power = np.sum(strongest * offsets - offsets**2 / (2 * variances))
    return math.exp(min(power, 700.0))
