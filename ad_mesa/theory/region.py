"""The region of trait space that a search or a plot covers."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology import Ecology, limits, require_fit, resolve, step_sds
from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.arguments import BoundsLike, by_species
from ad_mesa.theory.attractors import check_period
from ad_mesa.theory.residents import AnyEcology, Residents, padded


def _search_box(ecology: Ecology, bounds: ArrayLike | None, d: int | None) -> Floats:
    """The lowest and the highest traits of one species, as two rows, within its own bounds."""
    if bounds is None and not np.isfinite(ecology.bounds or np.inf).all():
        raise ValueError("Say where to look: bounds=[(low, high)], with one pair for each trait")
    pairs = checks.array("bounds", ecology.bounds if bounds is None else bounds, ndim=(0, 1, 2))
    d = len(pairs) if pairs.ndim == 2 else d or ecology.dimension or 1
    if pairs.shape[-1:] not in ((), (2,)) or not pairs.size:
        raise ValueError(f"bounds must be (low, high) pairs, not {bounds!r}")
    require_fit(ecology, np.zeros((0, d)))
    given = np.broadcast_to(pairs, (d, 2)).T
    wraps = [bool(trait.period) for trait in ecology.traits or ()] or False
    box = np.where(wraps, given, np.clip(given, *limits(ecology, d)))
    is_held = (given[0] == given[1]) & (box[0] == given[0])
    if not np.all((box[0] < box[1]) | is_held):
        raise ValueError(f"bounds {bounds!r} must have low below high, and overlap the ecology's")
    return box


def viewing_box(ecology: Ecology, founders: Floats, given: ArrayLike | None) -> Floats:
    """The traits to look at: those `given`, or else the bounds, or a range around the founders."""
    d = founders.shape[1]
    if given is None:
        bounds = limits(ecology, d)
        centre = founders.mean(axis=0) if len(founders) else np.clip(np.zeros(d), *bounds)
        spread = np.ptp(founders, axis=0) if len(founders) else np.zeros(d)
        step = step_sds(ecology.mutation, centre[None])
        reach = np.maximum.reduce([2 * abs(centre), 2 * spread, 100 * step])
        reach[reach == 0] = 1
        given = np.where(np.isfinite(bounds), bounds, [centre - reach, centre + reach]).T
    return _search_box(ecology, given, d)


class Region:
    """A box of traits for one resident of each of some species.

    A trait is *free* if the box has a width in it, and is otherwise held fixed. A *point* is the
    vector of the n free traits.

    Attributes:
        corners: The lowest and the highest traits, as (2, k, d).
        free: Which of the (k, d) traits are free.
        box: The lowest and the highest point, as (2, n).
        bounds: The lowest and the highest point that evolution can reach, as (2, n).
        width, widths: The box's width in the n free traits, and its `widths_for` all (k, d) traits.
    """

    def __init__(self, residents: Residents, corners: Floats):
        self.residents = residents
        self.corners = corners
        self.free = corners[0] < corners[1]
        if not self.free.any():
            raise ValueError("bounds must have low below high, for one trait at least")
        self.box = corners[:, self.free]
        self.bounds = residents.bounds[:, self.free]
        self.width = self.box[1] - self.box[0]
        self.widths = self.widths_for(residents)
        inside = [self.traits_at(self.box[0] + share * self.width) for share in (0.47, 0.03, 0.97)]
        check_period(residents.with_species([*residents.species] * len(inside)), np.vstack(inside))

    @classmethod
    def within(
        cls, ecology: AnyEcology, bounds: BoundsLike, dimensions: Mapping[int, int] | None = None
    ) -> "Region":
        """The region that a user's bounds give. By default every species has its own bounds."""
        resolved = resolve(ecology)
        if bounds is None and len(resolved.species) > 1:
            bounds = {resolved.names[each[0]]: None for each in resolved.species}
        boxes = {}
        names = {}
        for species, (name, pairs) in by_species(ecology, bounds, "the bounds").items():
            d = (dimensions or {}).get(species)
            boxes[species] = _search_box(resolved.ecology_of(species), pairs, d)
            names[species] = name
        residents = Residents(ecology, boxes, {k: box.shape[1] for k, box in boxes.items()}, names)
        corners = np.stack([padded(box, residents.d) for box in boxes.values()], axis=1)
        return cls(residents, corners)

    @classmethod
    def around(cls, residents: Residents, traits: Floats, bounds: BoundsLike) -> "Region":
        """The region for the species of some residents; by default, a range around their traits.

        A trait that cannot mutate is held at the value that its first resident has.
        """
        given: dict[int, ArrayLike | None]
        if isinstance(bounds, Mapping):
            named = by_species(residents.ecology, bounds, "the bounds")
            given = {species: pairs for species, (_, pairs) in named.items()}
        else:
            given = dict.fromkeys(residents.dimensions, bounds)
        evolving = residents.evolving(traits)
        boxes = []
        for species, d in residents.dimensions.items():
            own = np.s_[residents.species == species, :d]
            ecology = residents.resolved.ecology_of(species)
            box = viewing_box(ecology, traits[own], given.get(species))
            if box.shape[1] != d:
                raise ValueError(f"The bounds are for {box.shape[1]} trait(s), but there are {d}")
            box = np.where(evolving[own].any(axis=0), box, traits[own][0])
            boxes.append(padded(box, residents.d))
        return cls(residents.with_species(residents.dimensions), np.stack(boxes, axis=1))

    def traits_at(self, point: Floats) -> Floats:
        """The (k, d) traits at a point."""
        traits = self.corners[0].copy()
        traits[self.free] = point
        return traits

    def corners_for(self, residents: Residents) -> Floats:
        """The (2, k, d) corners for any residents of the region's species."""
        rows = self.residents.species.tolist()
        return self.corners[:, [rows.index(each) for each in residents.species]]

    def widths_for(self, residents: Residents) -> Floats:
        """The (k, d) widths for such residents. A held trait has 1, so that widths can divide."""
        low, high = self.corners_for(residents)
        return np.where(high > low, high - low, 1.0)

    @functools.cached_property
    def columns(self) -> list[str]:
        """A column name for every trait, free or held: `trait_0`, or `prey_0` if named so."""
        prefixes = [self.residents.names[each] or "trait" for each in self.residents.species]
        return [f"{prefixes[row]}_{k}" for row, k in np.argwhere(self.residents.trait_mask)]

    @property
    def free_columns(self) -> list[str]:
        """The `columns` of the free traits."""
        return list(itertools.compress(self.columns, self.free[self.residents.trait_mask]))

    def in_words(self, traits: Floats, residents: Residents | None = None) -> str:
        """Residents as text, with 0 for any value that is negligible beside the box's width."""
        residents = residents or self.residents
        return residents.in_words(traits, np.ptp(self.corners_for(residents), axis=0))


def round_to_scale(values: Floats, width: Floats, digits: int) -> Floats:
    """Round to so many digits below the leading digit of `width`, so that no noise is printed."""
    places = digits - np.floor(np.log10(np.broadcast_to(width, values.shape))).astype(int)
    rounded = [round(float(x), int(n)) + 0.0 for x, n in zip(values.flat, places.flat, strict=True)]
    return np.reshape(rounded, values.shape)
