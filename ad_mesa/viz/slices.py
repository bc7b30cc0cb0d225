"""A line through trait space: one trait of one species varies, and all else is held."""

import contextlib
from collections.abc import Mapping

import numpy as np

from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.arguments import BoundsLike, TraitsLike, residents_of
from ad_mesa.theory.cautions import warn_of
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.invasion.assumptions import SPREAD, broken_throughout
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.region import Region
from ad_mesa.theory.residents import AnyEcology, Residents
from ad_mesa.viz import style


def line_through(base: Floats, trait: int, values: Floats) -> Floats:
    """Copies of `base` in which one trait takes each of the values."""
    style.chosen([trait], len(base))
    points = np.tile(base, (len(values), 1))
    points[:, trait] = values
    return points


def region_and_base(
    ecology: AnyEcology, bounds: BoundsLike, at: TraitsLike | None
) -> tuple[Region, Residents, Floats]:
    """The region to draw, and the residents and traits that a slice goes through.

    They are those that `at` gives, or else one of each species at the region's centre.
    """
    if at is None:
        region = Region.within(ecology, bounds)
        return region, region.residents, region.corners.mean(axis=0)
    if not isinstance(at, Mapping):
        at = checks.array("at", np.ravel(at), ndim=(1,))[None]
    residents, base = residents_of(ecology, at)
    return Region.within(ecology, bounds, residents.dimensions), residents, base


def species_in(region: Region, name: str | None) -> int:
    """The species that has a population of this name; by default the first in the region."""
    resolved = region.residents.resolved
    if name is None:
        return int(region.residents.species[region.free.any(axis=1).argmax()])
    if name in resolved.species_names:
        return resolved.species_names.index(name)
    return resolved.members[resolved.index_of(name)].species


class Slice:
    """A line along which one trait of a species' first resident varies over a region.

    Attributes:
        base: The residents' (k, d) traits, through which the line goes.
        limits: The lowest and the highest value of the trait.
        label: What an axis calls the trait.
    """

    def __init__(
        self, region: Region, residents: Residents, base: Floats, species: int, trait: int
    ):
        if species not in residents.species or species not in region.residents.species:
            raise ValueError(f"Give both bounds and traits for {residents.name_of(species)!r}")
        self.residents = residents
        self.base = base
        self.species = species
        self.row = residents.species.tolist().index(species)
        (self.trait,) = style.chosen([trait], residents.dimensions[species])
        self.limits = region.corners_for(residents.subset([self.row]))[:, 0, trait]
        self.label = style.literal(residents.label(self.row, trait))

    def values(self, count: int) -> Floats:
        """Evenly spaced values of the trait, from one limit to the other."""
        return np.linspace(self.limits[0], self.limits[1], checks.count("resolution", count, low=3))

    def mutants(self, values: Floats) -> Floats:
        """Phenotypes along the slice."""
        own = self.base[self.row, : self.residents.dimensions[self.species]]
        return line_through(own, self.trait, values)

    def among(self, *values: float) -> tuple[Residents, Floats]:
        """Residents with these values of the trait, followed by those of the other species."""
        others = np.flatnonzero(self.residents.species != self.species).tolist()
        rows = [self.row] * len(values) + others
        traits = self.base[rows]
        traits[: len(values), self.trait] = values
        return self.residents.subset(rows), traits

    def invasion_table(self, values: Floats) -> Floats:
        """The fitness of each value as a mutant (row) of each as a resident; NaN if unviable."""
        table = np.full((len(values), len(values)), np.nan)
        mutants = self.mutants(values)
        residents = self.among(values[0])[0]
        heartbeat = Heartbeat("the invasibility plot, by resident")
        for column, value in enumerate(values):
            heartbeat(column, len(values))
            with contextlib.suppress(NoEquilibrium, Unsolved), np.errstate(all="ignore"):
                landscape = Landscape(residents, self.among(value)[1])
                if landscape.numbers[0]:
                    table[:, column] = landscape.local_fitness(0).fitness(mutants)
        return table


def slice_of(
    ecology: AnyEcology, bounds: BoundsLike, at: TraitsLike | None, species: str | None, trait: int
) -> Slice:
    """The slice for a user's arguments, with a warning if the theory fails all along it."""
    region, residents, base = region_and_base(ecology, bounds, at)
    line = Slice(region, residents, base, species_in(region, species), trait)
    warn_of(broken_throughout(map(line.among, np.interp(SPREAD, [0, 1], line.limits))))
    return line
