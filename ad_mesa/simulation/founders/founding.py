"""Check the founders of one population or several, and join them into one set of arrays.

Users' tables pass through `read_frames` first, so all other functions see only standard columns.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeGuard, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.ecology import ResolvedModel, common_dimension, require_fit, wrap_traits
from ad_mesa.recording.tables import AGE, POSITIONS, locus_names, trait_columns
from ad_mesa.simulation.founders.frames import GivenValues, StandardFounders
from ad_mesa.simulation.founders.headers import is_locus
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers, Traits

_Value = TypeVar("_Value")


class Newcomers(NamedTuple):
    """Individuals that are about to be inserted, with one row each, in order of population.

    Attributes:
        traits: Padded with NaN for a population that has fewer traits than another.
        positions: Of shape (n, 2), with NaN for coordinates that were not given.
        genotypes: By population index, the number of 1-alleles at each locus, or None if the
            genotypes were not given.
    """

    traits: Traits
    population_indices: Integers
    ages: Floats
    positions: Floats
    genotypes: dict[int, Floats | None]


def _by_population(
    resolved: ResolvedModel, given: Mapping[str, _Value] | _Value, name: str
) -> dict[int, _Value]:
    """Return the argument `name` as a dictionary by population index."""
    if isinstance(given, Mapping):
        if not resolved.is_community:
            raise TypeError(f"{name} is a dictionary, which is for a Community. Give an array")
        for population, traits in given.items():
            if isinstance(traits, int | np.integer) and name in ("traits", "initial"):
                raise TypeError(
                    f"{population!r} is given the number {traits}, but needs each individual's "
                    f"traits. For so many founders, write [x] * {traits}; for one, [{traits}]"
                )
        return {resolved.index_of(population): traits for population, traits in given.items()}
    if len(resolved.members) > 1:
        raise TypeError(
            f"For a Community, {name} must be a dictionary with traits for each population: "
            f"{', '.join(map(repr, resolved.names))}. Or give a table, and add a column named "
            "population"
        )
    return {0: given}


def is_table(given: object) -> TypeGuard[pd.DataFrame]:
    """Return whether `given` is a standard table that has ages, positions or loci beside traits."""
    columns = set(given.columns) if isinstance(given, pd.DataFrame) else set()
    has_loci = any(is_locus(str(name)) for name in columns)
    return "trait_0" in columns and (has_loci or bool(columns & {AGE, *POSITIONS}))


def _split_table(given: ArrayLike) -> tuple[ArrayLike, ArrayLike | None, ArrayLike | None]:
    """Return the traits, and the ages and positions if a table holds them too."""
    if not is_table(given):
        return given, None, None
    positions = given.filter(POSITIONS)
    return given[trait_columns(given)], given.get(AGE), positions if positions.shape[1] else None


def _label(resolved: ResolvedModel, index: int, name: str) -> str:
    """Return what an error calls one population's part of the argument `name`."""
    return f"{name}[{resolved.names[index]!r}]" if resolved.is_community else name


def _ages(resolved: ResolvedModel, index: int, given: ArrayLike | None, count: int) -> Floats:
    if given is None:
        return np.zeros(count)
    name = _label(resolved, index, "ages")
    ages = checks.array(name, given, ndim=(0, 1))
    if ages.shape not in ((), (count,)):
        raise ValueError(f"{name} has {len(ages)} values, but there are {count} individuals")
    oldest = resolved.members[index].ecology.max_age or np.inf
    if (wrong := (ages < 0) | (ages > oldest)).any():
        limit = f"from 0 to max_age={oldest:g}" if oldest < np.inf else "0 or more"
        raise ValueError(f"An age must be {limit}, but {name} has {ages[wrong].flat[0]:g}")
    return np.broadcast_to(ages, count)


def _positions(resolved: ResolvedModel, index: int, given: ArrayLike | None, count: int) -> Floats:
    positions = np.full((count, len(POSITIONS)), np.nan)
    if given is not None:
        space = resolved.state_layout.space
        if space is None:
            raise ValueError("Positions are given, but the ecology has no Space")
        name = _label(resolved, index, "positions")
        positions[:, : len(space.size)] = space.checked_positions(name, given, count)
    return positions


def _genotypes(loci: tuple[int, ...], given: ArrayLike) -> Floats | None:
    names = locus_names(loci)
    if not (is_table(given) and set(names) & set(given.columns)):
        return None
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"The founders have columns for loci, but {missing[0]} is missing")
    if np.any(given.get(f"locus_0_{loci[0]}", -1) >= 0):
        raise ValueError(f"The founders have more loci than the ecology's {loci[0]}")
    counts = given[names].to_numpy()
    if (wrong := ~np.isin(counts, (0, 1, 2))).any():
        name = names[wrong.any(axis=0).argmax()]
        raise ValueError(f"{name} must count 0, 1 or 2 alleles, but has {counts[wrong][0]}")
    return counts


def dimensions_of(resolved: ResolvedModel, given: StandardFounders) -> tuple[int, ...]:
    """Return each population's number of traits.

    It is that of its species' founders. Without founders it is that of the ecology, or else 1.
    """
    tables: dict[int, ArrayLike] = _by_population(resolved, given, "traits")
    traits = {index: _split_table(table)[0] for index, table in tables.items()}
    if not resolved.is_community:
        return (checks.trait_table("traits", traits[0]).shape[1],)
    by_species = []
    for species in resolved.species:
        implied = max(resolved.members[index].ecology.dimension or 0 for index in species) or None
        widths: dict[str, int | None] = {}
        for index in filter(traits.__contains__, species):
            label = _label(resolved, index, "traits")
            table = checks.trait_table(label, traits[index], implied)
            if len(table) or np.ndim(traits[index]) == 2:
                widths[label] = table.shape[1]
        by_species.append(common_dimension(widths) or implied or 1)
    return tuple(by_species[member.species] for member in resolved.members)


def newcomers(
    resolved: ResolvedModel,
    dimensions: tuple[int, ...],
    given: StandardFounders,
    ages: GivenValues = None,
    positions: GivenValues = None,
    name: str = "traits",
) -> Newcomers:
    """Check and join all populations' new individuals. Wrapped traits are brought within bounds.

    The arguments `ages` and `positions` take precedence over the columns of a table.
    """
    tables: dict[int, ArrayLike] = _by_population(resolved, given, name)

    def distributed(values: GivenValues, label: str) -> dict[int, ArrayLike]:
        if values is None:
            return {}
        if not isinstance(values, Mapping) and (len(tables) == 1 or np.ndim(values) == 0):
            return dict.fromkeys(tables, values)
        by_index: dict[int, ArrayLike] = _by_population(resolved, values, label)
        return {index: own for index, own in by_index.items() if own is not None}

    given_ages = distributed(ages, "ages")
    given_positions = distributed(positions, "positions")
    width = max(dimensions)
    parts = [(np.zeros((0, width)), np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2)))]
    genotypes = {}
    for index, table in sorted(tables.items()):
        member, d = resolved.members[index], dimensions[index]
        traits, age, position = _split_table(table)
        traits = checks.trait_table(_label(resolved, index, name), traits, d)
        traits = wrap_traits(traits, member.ecology.traits)
        n = len(traits)
        age = _ages(resolved, index, given_ages.get(index, age), n)
        position = _positions(resolved, index, given_positions.get(index, position), n)
        padded = np.full((n, width), np.nan)
        padded[:, :d] = traits
        parts.append((padded, np.full(n, index), age, position))
        if loci := resolved.loci_of(member.species, d):
            require_fit(member.ecology, traits)
            genotypes[index] = _genotypes(loci, table)
    return Newcomers._make([*map(np.concatenate, zip(*parts, strict=True)), genotypes])
