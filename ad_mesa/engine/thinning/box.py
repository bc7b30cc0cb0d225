"""Bounds for kernels that declare none, over a box round each population.

The box has a lowest and a highest value for each field of an individual. A newborn outside it ends
the batch of proposals, and the bounds are derived again before the next event.
"""

import math
from typing import NamedTuple

import numpy as np

from ad_mesa.ecology import CanonicalKernel, limits, step_sds
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.schema import TRAITS
from ad_mesa.engine.state.storage import open_box
from ad_mesa.engine.thinning.sum_grids import cells_for
from ad_mesa.support.types import Floats

# A margin is this share of the population's range, and this many mutational standard deviations.
_MARGIN_SHARE = 0.1
_MARGIN_MUTATIONS = 2.0
# A wider box lasts longer. It is taken if that raises no bound by more than this factor.
_WIDENINGS = (16.0, 4.0)
_PRICE_OF_WIDTH = 1.1
_WIDENING_FOR_CELLS = 2.0
# Beyond these, the total rate of proposals could overflow or vanish.
_LARGEST = 1e50
_SMALLEST = 1e-50
_LARGEST_WEIGHT = 1e150
# Where there is no greatest age, bounds cover this many times the oldest's, or at first this age.
_OLDER = 1.5
_FIRST_AGE = 1e-3


class Box(NamedTuple):
    """Where the derived bounds hold.

    Attributes:
        edges: For each population, the lowest and the highest value of each field, as two rows.
        bounds: One for each kernel: 0 if none is needed, and infinite if there is none.
        obstacle: Why thinning cannot work in it, or None.
        sum_cells: The number of cells into which it is cut for bracketed sums, or 0.
    """

    edges: Floats
    bounds: Floats
    obstacle: str | None = None
    sum_cells: int = 0

    def serves(self, groups: list[Floats]) -> bool:
        """Whether it has been made for individuals, and those of each population lie within it."""
        if self.obstacle or np.isinf(self.edges).all():
            return False
        pairs = zip(self.edges, groups, strict=True)
        return all(np.all((low <= each) & (each <= high)) for (low, high), each in pairs)


def everywhere(packed: Packed) -> Box:
    """The box of an ecology whose bounds need no deriving."""
    return Box(open_box(packed), np.zeros(len(packed.kernels)))


def box_round(packed: Packed, groups: list[Floats]) -> Box:
    """A box that holds each population's individuals with room to evolve, and its bounds."""
    if not packed.settings[0]["boxed"] or not any(map(len, groups)):
        return everywhere(packed)
    extents = np.array(list(map(_extent, groups)))
    margins = np.full((len(groups), extents.shape[2]), np.inf)
    cells = cells_for(packed, sum(map(len, groups)))
    if packed.kernels["derived"].any() or cells:
        for species in packed.resolved.species:
            _set_margins(packed, list(species), groups, extents, margins)
    if cells:  # a wider box would have coarser cells
        box = _box(packed, extents, _WIDENING_FOR_CELLS * margins)
        return box._replace(obstacle=_bad_weight(packed, extents) or box.obstacle, sum_cells=cells)
    near = _box(packed, extents, margins)
    obstacle = _bad_weight(packed, extents) or near.obstacle
    for widening in _WIDENINGS if near.bounds.any() and not obstacle else ():
        far = _box(packed, extents, widening * margins)
        if np.all(far.bounds <= _PRICE_OF_WIDTH * near.bounds):
            return far
    return near._replace(obstacle=obstacle)


def impose(box: Box, state: State) -> None:
    """Have the thinning loop work within a box, and on its bounds."""
    state.box[:] = box.edges
    for kernel, bound in zip(state.kernels, box.bounds, strict=True):
        if bound:
            kernel["bound"] = bound
            kernel["lower_bound"] = -tables.BOUND_ROUNDING * bound
            kernel["log2_bound"] = math.log2(bound)


def _extent(fields: Floats) -> Floats:
    """The lowest and the highest value of each field; ∞ and −∞ if there is nobody."""
    return np.array([[k.min(initial=np.inf), k.max(initial=-np.inf)] for k in fields.T]).T


def _weights(packed: Packed) -> np.ndarray:
    """The channels whose weights come from a split rate, and so have not been checked."""
    return packed.channels[tables.has_derived_weight(packed.channels)]


def _bad_weight(packed: Packed, extents: Floats) -> str | None:
    for index, field, rate in _weights(packed)[["population", "field", "rate"]].tolist():
        low, high = extents[index, :, field]
        if not (low >= 0 and high <= _LARGEST_WEIGHT) or np.isnan(extents[index]).any():
            title = packed.resolved.rates[rate].title
            return f"a term of {title} is negative or not finite"
    return None


def _set_margins(
    packed: Packed, species: list[int], groups: list[Floats], extents: Floats, margins: Floats
) -> None:
    """Set the margins of the traits and of any F(x), and give all the species one trait extent."""
    d = packed.dimensions[species[0]]
    traits = slice(TRAITS, TRAITS + d)
    living = [index for index in species if len(groups[index])]
    if not living:
        return
    low = extents[species, 0, traits].min(axis=0)
    high = extents[species, 1, traits].max(axis=0)
    members = packed.resolved.members
    steps = [step_sds(members[k].ecology.mutation, groups[k][:, traits]) for k in species]
    extents[species, :, traits] = low, high
    margins[species, traits] = _MARGIN_SHARE * (high - low) + _MARGIN_MUTATIONS * np.max(steps, 0)
    for index, start in packed.kernels[["population", "flow"]].tolist():
        if start and index in species:
            flows = extents[index, :, start : start + d]
            spread = flows[1] - flows[0] + abs(flows).mean() if index in living else 0
            margins[index, start : start + d] = _MARGIN_SHARE * spread


def _box(packed: Packed, extents: Floats, margins: Floats) -> Box:
    """The box that reaches these margins beyond the extents. An infinite margin leaves it open."""
    is_open = np.isinf(margins)[:, None]
    sides = np.array([[-1], [1]])
    widened = extents + sides * np.where(is_open, 0, margins[:, None])
    edges = np.where(is_open, sides * np.inf, widened)
    traits = [edges[k, :, TRAITS : TRAITS + d] for k, d in enumerate(packed.dimensions)]
    for member, own in zip(packed.resolved.members, traits, strict=True):
        own[:] = np.clip(own, *limits(member.ecology, own.shape[1]))
    for index, field in _weights(packed)[["population", "field"]].tolist():
        edges[index, :, field] = 0.0, _LARGEST_WEIGHT
    inputs = _states(packed, extents, edges) if packed.resolved.state_layout.in_kernels else traits
    is_empty = np.isinf(margins[:, TRAITS])
    bounds = np.zeros(len(packed.kernels))
    obstacle = None
    for index in np.flatnonzero(packed.kernels["derived"]).tolist():
        over, focal, flow = packed.kernels[["over", "population", "flow"]][index].tolist()
        title, kernel = packed.kernel_sources[index]
        flows = edges[focal, :, flow : flow + packed.dimensions[focal]]
        if is_empty[over] or is_empty[focal] or (flows[0] > flows[1]).any():
            bound = 0.0
        elif isinstance(kernel, CanonicalKernel):
            bound = _canonical_bound(kernel, traits[focal], flows)
        else:
            bound = packed.bound_over(index, *np.hstack([inputs[over], inputs[focal]]))
        bound = max(bound * (1 + tables.BOUND_ROUNDING), _SMALLEST)
        bounds[index] = bound if bound < _LARGEST else np.inf
        if bounds[index] == np.inf:
            obstacle = obstacle or (
                f"the {title} kernel has no bound: near the population's traits it may be negative "
                "or infinite. If it is neither, declare one with Kernel(function, bound=...)"
            )
    if bounds.any() or packed.kernels["is_bracketed"].any():
        edges[is_empty, :, TRAITS] = np.inf, -np.inf  # whoever is added needs new bounds
    return Box(edges, bounds, obstacle)


def _states(packed: Packed, extents: Floats, edges: Floats) -> list[Floats]:
    """A bracket on each population's traits, age and position. It sets the ages in `edges` too."""
    space = packed.resolved.state_layout.space
    ages = [extents[index, 1, age] for index, age in enumerate(packed.populations["age"])]
    is_needed = packed.resolved.has_age_dependent_kernels and packed.kernels["derived"].any()
    states = []
    for index, population in enumerate(packed.populations):
        columns = [edges[index, :, TRAITS : TRAITS + population["d"]]]
        if population["age"]:
            oldest = max(population["max_age"], ages[index])
            oldest = oldest if oldest < math.inf else max(_OLDER * max(ages), _FIRST_AGE)
            columns.append(np.array([[0.0], [min(oldest, population["last_age"])]]))
            if is_needed:
                edges[index, :, population["age"]] = 0.0, oldest
        if space:
            columns.append(np.outer([0, 1], space.size))
        states.append(np.hstack(columns))
    return states


def _canonical_bound(kernel: CanonicalKernel, traits: Floats, flows: Floats) -> float:
    """The largest exp Σ (F_k·z_k − z_k²/2σ_k²), for F and the offset z within the box."""
    strongest = abs(flows).max(axis=0)
    variances = np.inf if kernel.sigma is None else np.square(kernel.sigma)
    with np.errstate(invalid="ignore"):
        offsets = np.fmin(traits[1] - traits[0], strongest * variances)
    power = np.sum(strongest * offsets - offsets**2 / (2 * variances))
    return math.exp(min(power, 700.0))
