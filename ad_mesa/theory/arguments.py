"""Read the traits that users pass to the theory."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology import Ecology, require_fit, resolve, wrap_traits
from ad_mesa.support import checks
from ad_mesa.support.errors import ClonalWarning
from ad_mesa.support.types import Floats, PopulationName
from ad_mesa.theory.cautions import warn_user
from ad_mesa.theory.clones import CAVEAT
from ad_mesa.theory.residents import AnyEcology, Residents, padded

# A number, a vector of traits or a table of such vectors; or a dictionary of those by population.
TraitsLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
# One (low, high) pair or a pair for each trait; or a dictionary of those. None means the default.
BoundsLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike | None] | None
_Value = TypeVar("_Value", bound=ArrayLike | None)


def by_species(
    ecology: AnyEcology, given: Mapping[str, _Value] | _Value, what: str = "the traits"
) -> dict[int, tuple[PopulationName, _Value]]:
    """The name and the value that the user gave for each species, by the species' number.

    Args:
        given: A dictionary by population, or one value if there is only one species.
        what: What error messages call the argument.
    """
    resolved = resolve(ecology)
    if resolved.has_sex:  # here, because every public function reads its arguments this way
        warn_user(CAVEAT, ClonalWarning)
    if not isinstance(given, Mapping):
        if len(resolved.species) > 1:
            raise TypeError(
                f"Give {what} as a dictionary by population, with keys from {resolved.names}, not "
                f"{given!r}"
            )
        return {0: (None, given)}
    if not given:
        raise ValueError(f"{what} is empty")
    found: dict[int, tuple[PopulationName, _Value]] = {}
    for name, value in given.items():
        species = resolved.members[resolved.index_of(name)].species
        first, same = found.setdefault(species, (name, value))
        if first != name and not np.array_equal(np.asarray(same), np.asarray(value)):
            raise ValueError(
                f"{first!r} and {name!r} are one species, so {what} must be the same for both. "
                "Name only one of them"
            )
    return found


def trait_table_of(ecology: Ecology, traits: ArrayLike, d: int | None = None) -> Floats:
    """Phenotypes of one species as (k, d). A flat list is one phenotype, unless d is 1."""
    given = checks.array("traits", traits, ndim=(0, 1, 2))
    flat_shape = (-1, 1) if (d or ecology.dimension) == 1 else (1, -1)
    table = given if given.ndim == 2 else given.reshape(flat_shape)
    if not table.size:
        raise ValueError("traits is empty")
    require_fit(ecology, wrap_traits(table, ecology.traits))
    return table


def residents_of(
    ecology: AnyEcology, traits: TraitsLike, dimensions: Mapping[int, int | None] | None = None
) -> tuple[Residents, Floats]:
    """The residents that a user gives, and their traits. A species that is not named is absent.

    Args:
        dimensions: The number of traits of each species, where other arguments show it.
    """
    tables = {}
    names = {}
    for species, (name, value) in by_species(ecology, traits).items():
        own = resolve(ecology).ecology_of(species)
        tables[species] = trait_table_of(own, value, (dimensions or {}).get(species))
        names[species] = name
    all_species = [species for species, table in tables.items() for _ in table]
    sizes = {species: table.shape[1] for species, table in tables.items()}
    residents = Residents(ecology, all_species, sizes, names)
    return residents, np.vstack([padded(table, residents.d) for table in tables.values()])
