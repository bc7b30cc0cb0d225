"""Which species each resident belongs to, and what follows from that for its traits."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ad_mesa.ecology import Community, Ecology, Trait, limits, resolve, size_of, wrap_traits
from ad_mesa.ecology.resolution import ResolvedModel
from ad_mesa.recording.tables import trait_names
from ad_mesa.support.types import Booleans, Floats, Integers, PopulationName

AnyEcology: TypeAlias = Ecology | Community
PathRow: TypeAlias = tuple[float, ...]  # time, species, morph, N, and the traits


def _require_supported(resolved: ResolvedModel) -> None:
    if resolved.state_layout.space:
        raise ValueError(
            "The theory is for well-mixed populations, and where individuals stay near each other "
            "it would be wrong. Simulate it. For the well-mixed limit, leave out the Space, and "
            "multiply any capacity that was a density by the area"
        )
    has_stages = len(resolved.species) < len(resolved.members)
    if resolved.state_layout.has_age and (resolved.reads_time or has_stages):
        raise ValueError(
            "The theory takes ages, but not together with stages, patches or seasons. Simulate it"
        )
    if resolved.period is None and resolved.reads_time:
        raise ValueError(
            "A rate or a resource reads t, so the theory needs to know when it repeats: give the "
            "Ecology or the Community a period. If it never repeats, there is no equilibrium to "
            "invade; simulate it"
        )


class Residents:
    """The species of k resident phenotypes. Their traits, which evolve, are passed separately.

    Those `traits` are always a (k, d) table, in which a species with fewer than d traits is padded
    with zeros. A wrapped trait has no bounds in that table, and is brought onto its circle only to
    be evaluated or reported. A (k, q) table has a column for each population of a species.

    Args:
        species: The number of each resident's species.
        dimensions: The number of traits of each species that the user gave, by its number.
        names: The population by which the user named each of those species, or else None.
    """

    def __init__(
        self,
        ecology: AnyEcology,
        species: Iterable[int],
        dimensions: dict[int, int],
        names: dict[int, PopulationName],
    ):
        self.ecology = ecology
        self.resolved = resolve(ecology)
        _require_supported(self.resolved)
        self.species: Integers = np.array(list(species), np.int64)
        self.dimensions = dimensions
        self.names = names
        self.d = max(dimensions.values())
        self._wraps = any(trait.period for each in dimensions for trait in self._described(each))

    def __len__(self) -> int:
        return len(self.species)

    def _described(self, species: int) -> tuple[Trait, ...]:
        return self.resolved.ecology_of(species).traits or ()

    def with_species(self, species: Iterable[int]) -> "Residents":
        """Other residents of the same community."""
        return Residents(self.ecology, species, self.dimensions, self.names)

    def subset(self, rows: Booleans | Integers | list[int]) -> "Residents":
        """The residents in these rows, which may repeat."""
        return self.with_species(self.species[rows])

    def dimension_of(self, row: int) -> int:
        """A resident's own number of traits."""
        return self.dimensions[int(self.species[row])]

    def populations_of(self, row: int) -> tuple[int, ...]:
        """The populations of a resident's species, in the order of the columns."""
        return self.resolved.species[self.species[row]]

    @functools.cached_property
    def trait_mask(self) -> Booleans:
        """Which entries of a (k, d) table are traits, and not padding."""
        return np.arange(self.d) < np.c_[[self.dimension_of(row) for row in range(len(self))]]

    @functools.cached_property
    def population_mask(self) -> Booleans:
        """Which entries of a (k, q) table are populations, and not padding."""
        counts = [len(self.resolved.species[each]) for each in self.species]
        return np.arange(max(map(len, self.resolved.species))) < np.c_[counts]

    @functools.cached_property
    def periods(self) -> Floats:
        """The (k, d) lengths of the traits' circles; 0 for a trait that does not wrap."""
        periods = np.zeros(self.trait_mask.shape)
        for row, species in enumerate(self.species):
            for k, trait in enumerate(self._described(species)):
                periods[row, k] = trait.period
        return periods

    @functools.cached_property
    def bounds(self) -> Floats:
        """The lowest and the highest traits that evolution can reach, as (2, k, d)."""
        bounds = np.multiply.outer([-np.inf, np.inf], np.ones(self.trait_mask.shape))
        for row, species in enumerate(self.species):
            d = self.dimension_of(row)
            own = limits(self.resolved.ecology_of(species), d)
            bounds[:, row, :d] = np.where(self.periods[row, :d], bounds[:, row, :d], own)
        return bounds

    def wrapped(self, traits: Floats) -> Floats:
        """The traits, with each wrapped one brought onto its circle."""
        if not self._wraps:
            return traits
        return np.array(list(map(wrap_traits, traits, map(self._described, self.species))))

    def offsets(self, traits: Floats, others: Floats) -> Floats:
        """Return `traits` − `others`, measured the shorter way round any circle."""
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
        """The (k, q) chances that a birth to each resident, in each population, gives a mutant."""
        chances = np.zeros(self.population_mask.shape)
        for row, column, ecology, x in self._parents(traits):
            chance = ecology.mutation.probability
            chances[row, column] = chance(x) if callable(chance) else chance
        return chances

    def variation(self, traits: Floats) -> Floats:
        """The (k, q, d, d) covariances that mutation adds in one such birth, on average."""
        covariances = np.zeros((*self.population_mask.shape, self.d, self.d))
        for row, column, ecology, x in self._parents(traits):
            d = len(x)
            covariances[row, column, :d, :d] = ecology.mutation.step_covariance(d, x)
        return self.mutation_chances(traits)[..., None, None] * covariances

    def _parents(self, traits: Floats) -> Iterator[tuple[int, int, Ecology, Floats]]:
        """The row, column, ecology and traits of each resident in each population that breeds."""
        for row, x in enumerate(self.wrapped(traits)):
            for column, population in enumerate(self.populations_of(row)):
                ecology = self.resolved.members[population].ecology
                if ecology.birth != 0 or ecology.birth_kernel or self.resolved.is_plain:
                    yield row, column, ecology, x[: self.dimension_of(row)]

    def can_mutate(self, traits: Floats) -> Booleans:
        """Which of the (k, d) traits mutation changes."""
        return np.einsum("kqii->ki", self.variation(traits)) > 0

    def evolving(self, traits: Floats) -> Booleans:
        """The traits that can mutate; or all of them, if the model describes no mutation."""
        mutable = self.can_mutate(traits)
        return mutable if mutable.any() else self.trait_mask

    # What users see

    def name_of(self, species: int) -> str:
        """The name of the population that stands for a species of a community."""
        return self.names.get(species) or self.resolved.names[self.resolved.species[species][0]]

    def label(self, row: int, trait: int) -> str:
        """What a sentence or an axis calls one trait of a resident."""
        species = int(self.species[row])
        described = self._described(species)
        name = described[trait].name if described else f"trait {trait}"
        return f"{self.name_of(species)} {name}" if len(self.resolved.species) > 1 else name

    def in_words(self, traits: Floats, width: Floats | float = 0.0, wrap: bool = True) -> str:
        """The residents as text. A value below a millionth of `width` is written as 0."""
        shown = self.wrapped(traits) if wrap else traits
        shown = np.where(abs(shown) < 1e-6 * np.asarray(width), 0.0, shown)
        phrases = []
        for species in dict.fromkeys(self.species.tolist()):
            rows = sorted(shown[self.species == species, : self.dimensions[species]].tolist())
            words = [self.name_of(species)] * (len(self.resolved.species) > 1)
            if names := [trait.name for trait in self._described(species)]:
                words.append(_bracketed(names))
            elif words:
                words.append("of trait")  # or the value would read as their number
            values = [_bracketed([f"{value:.5g}" for value in row]) for row in rows]
            phrases.append(" ".join([*words, listed(values)]))
        return " with ".join(phrases)

    def rows(self, time: float, traits: Floats, numbers: Floats, morphs: Integers) -> list[PathRow]:
        """A row of a path's table for each resident that is present."""
        shown = np.where(self.trait_mask, self.wrapped(traits), np.nan)
        each = zip(self.species, morphs, numbers, shown, strict=True)
        return [(time, species, morph, n, *x) for species, morph, n, x in each if n > 0]

    def path_table(self, rows: list[PathRow]) -> pd.DataFrame:
        """The table of a path. Only a community's has columns for population and species."""
        table = pd.DataFrame(rows, columns=["time", "species", "morph", "N", *trait_names(self.d)])
        numbers = table.pop("species").tolist()
        names = self.resolved.species_names
        if self.resolved.is_community:
            table.insert(1, "population", [self.name_of(each) for each in numbers])
            table.insert(2, "species", [names[each] for each in numbers])
        one_each = self.with_species(self.dimensions)
        table.attrs["traits"] = {  # for figures: each trait's label, and the length of its circle
            names[species] or "": [
                (one_each.label(row, k), float(one_each.periods[row, k])) for k in range(d)
            ]
            for row, (species, d) in enumerate(self.dimensions.items())
        }
        return table


class Waypoint(NamedTuple):
    """The residents at one time of an evolutionary path. `morphs` identifies each along it."""

    time: float
    residents: Residents
    morphs: Integers
    traits: Floats
    numbers: Floats


def padded(table: Floats, d: int) -> Floats:
    """The traits, with zeros after the last one up to a length of d."""
    return np.concatenate([table, np.zeros((*table.shape[:-1], d - table.shape[-1]))], axis=-1)


def _bracketed(texts: list[str]) -> str:
    texts = texts[:4] + ["…"] * (len(texts) > 4)
    return f"({', '.join(texts)})" if len(texts) != 1 else texts[0]


def listed(texts: list[str]) -> str:
    """Join texts as in "a, b and c"."""
    return f"{', '.join(texts[:-1])} and {texts[-1]}" if len(texts) > 1 else "".join(texts)
