"""The traits to look at."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ad_mesa.ecology import Ecology, limits, require_fit, resolve, step_sds
from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.periodicity import check_period
from ad_mesa.theory.residents import EcologyOrCommunity, Residents, by_species, padded


def search_box(ecology: Ecology, bounds: Any, d: int | None = None) -> Floats:
    """The lowest and the highest traits of one species, as two rows, within its bounds."""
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


def viewing_box(ecology: Ecology, founders: Floats, given: Any) -> Floats:
    """The traits to look at: those `given`, or the bounds, or a stretch around the founders."""
    d = founders.shape[1]
    if given is None:
        bounds = limits(ecology, d)
        centre = founders.mean(axis=0) if len(founders) else np.clip(np.zeros(d), *bounds)
        spread = np.ptp(founders, axis=0) if len(founders) else np.zeros(d)
        step = step_sds(ecology.mutation, centre[None])
        reach = np.maximum.reduce([2 * abs(centre), 2 * spread, 100 * step])
        reach[reach == 0] = 1
        given = np.where(np.isfinite(bounds), bounds, [centre - reach, centre + reach]).T
    return search_box(ecology, given, d)


class Region:
    """One resident of each of some species, within a box.

    A *point* is the vector of the traits that are free to vary. The others are held.

    Attributes:
        corners: (2, k, d), the lowest and the highest residents.
        box, walls: (2, n), the lowest and the highest point to look at, and to evolve to.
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
        inside = [self.traits_at(self.box[0] + share * self.width) for share in (0.47, 0.03, 0.97)]
        check_period(
            residents.with_species(np.tile(residents.species, len(inside))), np.vstack(inside)
        )

    @classmethod
    def within(
        cls, ecology: EcologyOrCommunity, bounds: Any, dimensions: Mapping[int, int] | None = None
    ) -> "Region":
        """From what a user gives. By default, it holds every species within its own bounds."""
        resolved = resolve(ecology)
        if bounds is None and len(resolved.species) > 1:
            bounds = {resolved.names[each[0]]: None for each in resolved.species}
        given = by_species(ecology, bounds, "the bounds")
        boxes = {
            species: search_box(
                resolved.ecology_of(species), pairs, (dimensions or {}).get(species)
            )
            for species, (_, pairs) in given.items()
        }
        sizes = {species: box.shape[1] for species, box in boxes.items()}
        residents = Residents(
            ecology, boxes, sizes, {species: name for species, (name, _) in given.items()}
        )
        return cls(
            residents, np.stack([padded(box, residents.d) for box in boxes.values()], axis=1)
        )

    @classmethod
    def around(cls, residents: Residents, traits: Floats, bounds: Any) -> "Region":
        """For the species of some residents. Where no bounds are given, it looks around them.

        A trait that cannot mutate is held at its first resident's value.
        """
        if bounds is None or (
            len(residents.resolved.species) > 1 and not isinstance(bounds, Mapping)
        ):
            given = dict.fromkeys(residents.dimensions, bounds)
        else:
            named = by_species(residents.ecology, bounds, "the bounds")
            given = {species: pairs for species, (_, pairs) in named.items()}
        evolving = residents.evolving(traits)
        boxes = []
        for species, d in residents.dimensions.items():
            own = traits[residents.species == species, :d]
            box = viewing_box(residents.resolved.ecology_of(species), own, given.get(species))
            if box.shape[1] != d:
                raise ValueError(f"The bounds are for {box.shape[1]} trait(s), but there are {d}")
            box = np.where(evolving[residents.species == species, :d].any(axis=0), box, own[0])
            boxes.append(padded(box, residents.d))
        return cls(residents.with_species(residents.dimensions), np.stack(boxes, axis=1))

    def traits_at(self, point: Floats) -> Floats:
        """The (k, d) table for a point."""
        traits = self.corners[0].copy()
        traits[self.free] = point
        return traits

    def corners_for(self, residents: Residents) -> Floats:
        """(2, k, d) for any residents of these species."""
        rows = self.residents.species.tolist()
        return self.corners[:, [rows.index(each) for each in residents.species]]

    def widths_for(self, residents: Residents) -> Floats:
        """(k, d) likewise. It is 1 where a trait is held, so that it can divide."""
        low, high = self.corners_for(residents)
        return np.where(high > low, high - low, 1.0)

    @functools.cached_property
    def columns(self) -> list[str]:
        """For each trait end to end, held ones too: `trait_0`, or `prey_0` if it was named so."""
        residents = self.residents
        return [
            f"{residents.names[residents.species[row]] or 'trait'}_{trait}"
            for row, trait in np.argwhere(residents.trait_mask)
        ]

    def in_words(self, traits: Floats, residents: Residents | None = None) -> str:
        """Residents as text, without what is only rounding on the scale of the box."""
        residents = residents or self.residents
        return residents.in_words(traits, np.ptp(self.corners_for(residents), axis=0))


def round_to_scale(values: Floats, width: Floats, digits: int) -> Floats:
    """Rounded to so many digits below the first of `width`, so that no noise is printed."""
    places = digits - np.floor(np.log10(np.broadcast_to(width, values.shape))).astype(int)
    rounded = [round(float(x), int(n)) + 0.0 for x, n in zip(values.flat, places.flat, strict=True)]
    return np.reshape(rounded, values.shape)
