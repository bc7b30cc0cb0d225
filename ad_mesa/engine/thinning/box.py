"""Bounds for kernels that declare none, over a box round each population.

The box has a lowest and a highest value for each field of an individual. A newborn outside it ends
the batch of proposals, and the bounds are derived again before the next event.
"""

import math
from typing import NamedTuple

import numpy as np

from ad_mesa.ecology import CanonicalKernel, limits, step_sds
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.support.types import Floats

# A margin is this share of the population's range, and this many mutational standard deviations.
_MARGIN_SHARE = 0.1
_MARGIN_MUTATIONS = 2.0
# A wider box lasts longer. It is taken if that raises no bound by more than this factor.
_WIDENINGS = (16.0, 4.0)
_PRICE_OF_WIDTH = 1.1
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
    """

    edges: Floats
    bounds: Floats
    obstacle: str | None = None

    def serves(self, groups: list[Floats]) -> bool:
        """Whether it has been made for individuals, and those of each population lie within it."""
        if self.obstacle or np.isinf(self.edges).all():
            return False
        pairs = zip(self.edges, groups, strict=True)
        return all(np.all((low <= each) & (each <= high)) for (low, high), each in pairs)


def everywhere(packed: Packed) -> Box:
    """The box of an ecology whose bounds need no deriving."""
    edges = np.repeat([[-np.inf], [np.inf]], packed.rules[0]["width"], axis=1)
    return Box(np.tile(edges, (len(packed.populations), 1, 1)), np.zeros(len(packed.kernels)))


def box_round(packed: Packed, groups: list[Floats]) -> Box:
    """A box that holds each population's individuals with room to evolve, and its bounds."""
    if not packed.rules[0]["boxed"] or not any(map(len, groups)):
        return everywhere(packed)
    extents = np.array(list(map(_extent, groups)))
    margins = np.full((len(groups), extents.shape[2]), np.inf)
    if packed.kernels["derived"].any():
        for species in packed.resolved.species:
            _set_margins(packed, list(species), groups, extents, margins)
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
    for part, bound in zip(state.kernels, box.bounds, strict=True):
        if bound:
            part["value"] = bound
            part["least"] = -lay.BOUND_ROUNDING * bound
            part["doublings"] = math.log2(bound)


def _extent(individuals: Floats) -> Floats:
    """From infinity down to minus infinity, if there is nobody."""
    return np.array([[k.min(initial=np.inf), k.max(initial=-np.inf)] for k in individuals.T]).T


def _weights(packed: Packed) -> np.ndarray:
    """The channels whose weights come from a split rate, and so have not been checked."""
    return packed.channels[packed.channels["field"] >= lay.TRAITS]


def _bad_weight(packed: Packed, extents: Floats) -> str | None:
    for channel in _weights(packed):
        low, high = extents[channel["home"], :, channel["field"]]
        if not (low >= 0 and high <= _LARGEST_WEIGHT) or np.isnan(extents[channel["home"]]).any():
            title = packed.resolved.rates[channel["rate"]].title
            return f"a term of {title} is negative or not finite"
    return None


def _set_margins(
    packed: Packed, species: list[int], groups: list[Floats], extents: Floats, margins: Floats
) -> None:
    """Those of the traits and of any F(x). The traits' extent becomes that of the whole species."""
    d = packed.dimensions[species[0]]
    traits = slice(lay.TRAITS, lay.TRAITS + d)
    living = [home for home in species if len(groups[home])]
    if not living:
        return
    low = extents[species, 0, traits].min(axis=0)
    high = extents[species, 1, traits].max(axis=0)
    members = packed.resolved.members
    steps = [step_sds(members[k].ecology.mutation, groups[k][:, traits]) for k in species]
    extents[species, :, traits] = low, high
    margins[species, traits] = _MARGIN_SHARE * (high - low) + _MARGIN_MUTATIONS * np.max(steps, 0)
    for home, start in packed.kernels[["home", "flow"]].tolist():
        if start and home in species:
            flows = extents[home, :, start : start + d]
            margin = (
                _MARGIN_SHARE * (flows[1] - flows[0] + abs(flows).mean()) if home in living else 0
            )
            margins[home, start : start + d] = margin


def _box(packed: Packed, extents: Floats, margins: Floats) -> Box:
    is_open = np.isinf(margins)[:, None]
    sides = np.array([[-1], [1]])
    edges = np.where(
        is_open, sides * np.inf, extents + sides * np.where(is_open, 0, margins[:, None])
    )
    traits = [
        edges[home, :, lay.TRAITS : lay.TRAITS + d] for home, d in enumerate(packed.dimensions)
    ]
    for member, own in zip(packed.resolved.members, traits, strict=True):
        own[:] = np.clip(own, *limits(member.ecology, own.shape[1]))
    for home, field in _weights(packed)[["home", "field"]].tolist():
        edges[home, :, field] = 0.0, _LARGEST_WEIGHT
    bodies = _bodies(packed, extents, edges) if packed.resolved.body.in_kernels else traits
    bounds = np.zeros(len(packed.kernels))
    obstacle = None
    for index in np.flatnonzero(packed.kernels["derived"]).tolist():
        part = packed.kernels[index]
        population_indices = [part["over"], part["home"]]
        flows = edges[part["home"], :, part["flow"] : part["flow"] + traits[part["home"]].shape[1]]
        if (
            np.isinf(margins[population_indices, lay.TRAITS]).any() or (flows[0] > flows[1]).any()
        ):  # nobody
            bound = 0.0
        elif part["kind"] == lay.CANONICAL:
            bound = _canonical_bound(packed.kernel_objects[index], traits[part["home"]], flows)
        else:
            bound = packed.bound_over(
                index, *np.hstack([bodies[home] for home in population_indices])
            )
        bound = max(bound * (1 + lay.BOUND_ROUNDING), _SMALLEST)
        bounds[index] = bound if bound < _LARGEST else np.inf
        if bounds[index] == np.inf:
            obstacle = obstacle or (
                f"the {packed.kernel_titles[index]} kernel has no bound: near the population's "
                "traits it may be negative or infinite. If it is neither, declare one with "
                "Kernel(function, bound=...)"
            )
    for home in np.flatnonzero(np.isinf(margins[:, lay.TRAITS]) & bounds.any()):
        edges[home, :, lay.TRAITS] = np.inf, -np.inf  # whoever is added needs new bounds
    return Box(edges, bounds, obstacle)


def _bodies(packed: Packed, extents: Floats, edges: Floats) -> list[Floats]:
    """The ends of all that a kernel takes of each population. Sets the ages in `edges` too."""
    space = packed.resolved.body.space
    ages = [extents[home, 1, age] for home, age in enumerate(packed.populations["age"])]
    is_needed = packed.resolved.has_age_dependent_kernels and packed.kernels["derived"].any()
    bodies = []
    for home, population in enumerate(packed.populations):
        ends = [edges[home, :, lay.TRAITS : lay.TRAITS + population["d"]]]
        if population["age"]:
            oldest = max(population["max_age"], ages[home])
            oldest = oldest if oldest < math.inf else max(_OLDER * max(ages), _FIRST_AGE)
            ends.append(np.array([[0.0], [min(oldest, population["last_age"])]]))
            if is_needed:
                edges[home, :, population["age"]] = 0.0, oldest
        if space:
            ends.append(np.outer([0, 1], space.size))
        bodies.append(np.hstack(ends))
    return bodies


def _canonical_bound(kernel: CanonicalKernel, traits: Floats, flows: Floats) -> float:
    """The largest exp Σ (F_k·z_k − z_k²/2σ_k²), for F and the offset z within the box."""
    strongest = abs(flows).max(axis=0)
    variances = np.inf if kernel.sigma is None else np.square(kernel.sigma)
    with np.errstate(invalid="ignore"):
        offsets = np.fmin(traits[1] - traits[0], strongest * variances)
    power = np.sum(strongest * offsets - offsets**2 / (2 * variances))
    return math.exp(min(power, 700.0))
