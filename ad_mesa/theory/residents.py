"""Who the residents are, and how users name them."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.ecology import (
    Community,
    Ecology,
    ResolvedModel,
    limits,
    on_circles,
    require_fit,
    resolve,
    size_of,
)
from ad_mesa.recording.tables import trait_names
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers
from ad_mesa.theory.clones import warn_of_sex

EcologyOrCommunity = Ecology | Community


def _refuse_the_unknown(resolved: ResolvedModel) -> None:
    if resolved.body.space:
        raise ValueError(
            "The theory is for well-mixed populations, and where individuals stay near each other "
            "it would be wrong. Simulate it. For the well-mixed limit, leave out the Space, and "
            "multiply any capacity that was a density by the area"
        )
    if resolved.body.has_age and (
        resolved.reads_time or len(resolved.species) < len(resolved.members)
    ):
        raise ValueError(
            "The theory takes ages, but not together with stages, patches or seasons. Simulate it"
        )
    if resolved.reads_time and resolved.period is None:
        raise ValueError(
            "A rate or a resource reads t, so the theory needs to know when it repeats: give the "
            "Ecology or the Community a period. If it never repeats, there is no equilibrium to "
            "invade; simulate it"
        )


class Residents:
    """The species of each resident, which is a row of a (k, d) table of traits.

    A species with fewer than d traits is padded with zeros. A wrapped trait is unrolled: it has no
    walls, and is brought onto its circle only to be evaluated or reported.

    Args:
        dimensions: The number of traits of each species that is spoken of, by its number.
        names: The population that the user named each by; None where none was named.
    """

    def __init__(
        self,
        ecology: EcologyOrCommunity,
        species: Iterable[int],
        dimensions: dict[int, int],
        names: dict[int, Any],
    ):
        self.ecology = ecology
        self.resolved = resolve(ecology)
        _refuse_the_unknown(self.resolved)
        self.species: Integers = np.array(list(species), np.int64)
        self.dimensions = dimensions
        self.names = names
        self.d = max(dimensions.values())
        self._wraps = any(
            trait.period
            for each in dimensions
            for trait in self.resolved.ecology_of(each).traits or ()
        )

    def __len__(self) -> int:
        return len(self.species)

    def with_species(self, species: Iterable[int]) -> "Residents":
        """Other residents of the same community."""
        return Residents(self.ecology, species, self.dimensions, self.names)

    def subset(self, rows: Any) -> "Residents":
        """Some of the residents."""
        return self.with_species(self.species[rows])

    def dimension_of(self, row: int) -> int:
        """A resident's own number of traits."""
        return self.dimensions[int(self.species[row])]

    @functools.cached_property
    def trait_mask(self) -> np.ndarray:
        """Which entries of the table are traits, and not padding."""
        return np.arange(self.d) < np.c_[[self.dimension_of(row) for row in range(len(self))]]

    @functools.cached_property
    def population_mask(self) -> np.ndarray:
        """Which entries of a (k, q) table stand for a population of the resident's species."""
        counts = [len(self.resolved.species[each]) for each in self.species]
        return np.arange(max(map(len, self.resolved.species))) < np.c_[counts]

    @functools.cached_property
    def periods(self) -> Floats:
        """(k, d): the length of each wrapped trait's circle, and else 0."""
        periods = np.zeros(self.trait_mask.shape)
        for row, species in enumerate(self.species):
            for k, trait in enumerate(self.resolved.ecology_of(species).traits or ()):
                periods[row, k] = trait.period
        return periods

    @functools.cached_property
    def bounds(self) -> Floats:
        """(2, k, d): the lowest and the highest value that evolution can reach."""
        bounds = np.multiply.outer([-np.inf, np.inf], np.ones(self.trait_mask.shape))
        for row, species in enumerate(self.species):
            d = self.dimension_of(row)
            own = limits(self.resolved.ecology_of(species), d)
            bounds[:, row, :d] = np.where(self.periods[row, :d], bounds[:, row, :d], own)
        return bounds

    def wrapped(self, traits: Floats) -> Floats:
        """The residents, each on its circles."""
        if not self._wraps:
            return traits
        described = [self.resolved.ecology_of(species).traits for species in self.species]
        return np.array(list(map(on_circles, traits, described)))

    def offsets(self, traits: Floats, others: Floats) -> Floats:
        """`traits` − `others`, the shorter way round any circle."""
        offsets = traits - others
        turns = np.round(offsets / np.where(self.periods, self.periods, np.inf))
        return offsets - turns * self.periods

    # Mutation

    @functools.cached_property
    def has_evolving_mutation(self) -> bool:
        """Whether the size or the chance of a mutation depends on the traits."""
        mutations = [member.ecology.mutation for member in self.resolved.members]
        return any(callable(each.probability) or callable(size_of(each)) for each in mutations)

    def mutation_chances(self, traits: Floats) -> Floats:
        """(k, q): that a birth to each resident, in each of its populations, gives a mutant."""
        chances = np.zeros(self.population_mask.shape)
        for row, place, ecology, traits in self._parents(traits):
            chance = ecology.mutation.probability
            chances[row, place] = chance(traits) if callable(chance) else chance
        return chances

    def variation(self, traits: Floats) -> Floats:
        """(k, q, d, d): the covariance that mutation adds in one such birth."""
        covariances = np.zeros((*self.population_mask.shape, self.d, self.d))
        for row, place, ecology, traits in self._parents(traits):
            d = len(traits)
            covariances[row, place, :d, :d] = ecology.mutation.step_covariance(d, traits)
        return self.mutation_chances(traits)[..., None, None] * covariances

    def _parents(self, traits: Floats) -> Iterable[tuple[int, int, Ecology, Floats]]:
        for row, traits in enumerate(self.wrapped(traits)):
            for place, index in enumerate(self.resolved.species[self.species[row]]):
                ecology = self.resolved.members[index].ecology
                if ecology.birth != 0 or ecology.birth_kernel or self.resolved.is_plain:
                    yield row, place, ecology, traits[: self.dimension_of(row)]

    def can_mutate(self, traits: Floats) -> np.ndarray:
        """(k, d): the traits that mutation changes."""
        return np.einsum("kqii->ki", self.variation(traits)) > 0

    def evolving(self, traits: Floats) -> np.ndarray:
        """(k, d): those that can mutate; or all, if no mutation was described."""
        mutable = self.can_mutate(traits)
        return mutable if mutable.any() else self.trait_mask

    # What users see

    def name_of(self, species: int) -> Any:
        """The population that stands for a species."""
        return self.names.get(species) or self.resolved.names[self.resolved.species[species][0]]

    def label(self, row: int, trait: int) -> str:
        """What a sentence or an axis calls one trait of a resident."""
        species = int(self.species[row])
        described = self.resolved.ecology_of(species).traits
        name = described[trait].name if described else f"trait {trait}"
        return f"{self.name_of(species)} {name}" if len(self.resolved.species) > 1 else name

    def in_words(self, traits: Floats, width: Floats | float = 0.0, on_circles: bool = True) -> str:
        """The residents by species and trait, without what is only rounding beside `width`."""
        tidy = self.wrapped(traits) if on_circles else traits
        tidy = np.where(abs(tidy) < 1e-6 * np.asarray(width), 0.0, tidy)
        phrases = []
        for species in dict.fromkeys(self.species.tolist()):
            rows = tidy[self.species == species, : self.dimensions[species]]
            names = [trait.name for trait in self.resolved.ecology_of(species).traits or ()]
            words = [self.name_of(species)] * (len(self.resolved.species) > 1)
            if names:
                words.append(_bracketed(names))
            elif words:
                words.append("of trait")  # or the value would read as their number
            values = [
                _bracketed([f"{value:.5g}" for value in row]) for row in sorted(rows.tolist())
            ]
            phrases.append(" ".join([*words, listed(values)]))
        return " with ".join(phrases)

    def rows(self, traits: Floats, numbers: Floats, morphs: Any) -> list[tuple]:
        """(species, morph, N, traits…) for each resident that is present."""
        traits = np.where(self.trait_mask, self.wrapped(traits), np.nan)
        each = zip(self.species, morphs, numbers, traits, strict=True)
        return [(species, morph, n, *x) for species, morph, n, x in each if n > 0]

    def path_table(self, rows: list[tuple]) -> pd.DataFrame:
        """A table of (time, *`rows`). Only a community's names the population and the species."""
        table = pd.DataFrame(rows, columns=["time", "species", "morph", "N", *trait_names(self.d)])
        numbers = table.pop("species").tolist()
        if self.resolved.is_community:
            names = self.resolved.species_names
            table.insert(1, "population", [self.name_of(each) for each in numbers])
            table.insert(2, "species", [names[each] for each in numbers])
        alone = self.with_species(self.dimensions)
        table.attrs["traits"] = {  # for figures: each one's label, and the length of its circle
            self.resolved.species_names[species] or "": [
                (alone.label(row, k), float(alone.periods[row, k])) for k in range(d)
            ]
            for row, (species, d) in enumerate(self.dimensions.items())
        }
        return table


def _bracketed(texts: list[str]) -> str:
    texts = texts[:4] + ["…"] * (len(texts) > 4)
    return f"({', '.join(texts)})" if len(texts) != 1 else texts[0]


def listed(texts: list[str]) -> str:
    """a, b and c."""
    return f"{', '.join(texts[:-1])} and {texts[-1]}" if len(texts) > 1 else "".join(texts)


def by_species(ecology: EcologyOrCommunity, given: Any, what: str) -> dict[int, tuple[Any, Any]]:
    """A dictionary by population, or one value for the only species, as (name, value) pairs."""
    resolved = resolve(ecology)
    warn_of_sex(resolved)  # every question that is put to the theory comes this way
    if not isinstance(given, Mapping):
        if len(resolved.species) > 1:
            raise TypeError(
                f"Give {what} as a dictionary by population, with keys from {resolved.names}, not "
                f"{given!r}"
            )
        return {0: (None, given)}
    if not given:
        raise ValueError(f"{what} is empty")
    found: dict[int, tuple[Any, Any]] = {}
    for name, value in given.items():
        species = resolved.members[resolved.index_of(name)].species
        first, same = found.setdefault(species, (name, value))
        if not np.array_equal(same, value) and first != name:
            raise ValueError(
                f"{first!r} and {name!r} are one species, so {what} must be the same for both. "
                "Name only one of them"
            )
    return found


def trait_table_of(ecology: Ecology, traits: Any, d: int | None = None) -> Floats:
    """Phenotypes of one species as (k, d). A flat list is one, unless d is known to be 1."""
    given = checks.array("traits", traits, ndim=(0, 1, 2))
    flat_shape = (-1, 1) if (d or ecology.dimension) == 1 else (1, -1)
    table = given if given.ndim == 2 else given.reshape(flat_shape)
    if not table.size:
        raise ValueError("traits is empty")
    require_fit(ecology, on_circles(table, ecology.traits))
    return table


def padded(table: Floats, d: int) -> Floats:
    """With zeros after the last trait, up to d."""
    return np.concatenate([table, np.zeros((*table.shape[:-1], d - table.shape[-1]))], axis=-1)


def residents_of(
    ecology: EcologyOrCommunity, traits: Any, dimensions: Mapping[int, Any] | None = None
) -> tuple[Residents, Floats]:
    """The residents that a user gives. A species that is not named is absent."""
    resolved = resolve(ecology)
    given = by_species(ecology, traits, "the traits")
    tables = {}
    for species, (_, value) in given.items():
        tables[species] = trait_table_of(
            resolved.ecology_of(species), value, (dimensions or {}).get(species)
        )
    residents = Residents(
        ecology,
        [species for species, table in tables.items() for _ in table],
        {species: table.shape[1] for species, table in tables.items()},
        {species: name for species, (name, _) in given.items()},
    )
    return residents, np.vstack([padded(table, residents.d) for table in tables.values()])


def warn_if_flat(residents: Residents, traits: Any) -> None:
    """For the results whose shape would not show that a flat list was misread."""
    for species, (_, given) in by_species(residents.ecology, traits, "the traits").items():
        is_open = residents.resolved.ecology_of(species).dimension is None
        if is_open and np.ndim(given) == 1 and (size := np.size(given)) > 1:
            warnings.warn(
                f"A flat list is taken as one resident with {size} traits. Write [[a, b]] for "
                "that, or [[a], [b]] for residents with one trait each that live together",
                stacklevel=3,
            )
