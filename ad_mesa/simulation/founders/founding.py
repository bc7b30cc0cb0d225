"""Turn the traits that users give, for one population or by name for several, into one table.

Users' own tables pass through `reader` first, so any that comes here has the standard columns.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.ecology import ResolvedModel, common_dimension, on_circles, require_fit
from ad_mesa.recording.tables import AGE, POSITIONS, locus_names, trait_columns
from ad_mesa.simulation.founders import (
    FounderArguments,
    GivenFounders,
    GivenValues,
    Schema,
    has_names,
    is_locus,
    read_frames,
)
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers


class Newcomers(NamedTuple):
    """Rows of traits, with NaN where a population has fewer than another, and their populations."""

    traits: Floats
    population_indices: Integers
    ages: Floats
    positions: Floats  # (n, 2), and NaN where none was given
    genotypes: dict[int, Any]  # by population, the number of 1s at each locus, where it was given


def _by_population(resolved: ResolvedModel, given: Any, name: str) -> dict[int, Any]:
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


def read_given(
    resolved: ResolvedModel,
    given: GivenFounders,
    name: str = "traits",
    dimensions: tuple[int, ...] | None = None,
    ages: GivenValues = None,
    positions: GivenValues = None,
) -> FounderArguments:
    """A user's founders, ages and positions, with every table among them read by name."""
    if not has_names(given) and not has_names(positions):
        return FounderArguments(given, ages, positions)
    return read_frames(Schema.of(resolved, dimensions), given, name, ages, positions)


def is_table(given: Any) -> bool:
    """Whether it is a table with columns of traits, and of ages, positions or loci beside them."""
    columns = set(given.columns) if isinstance(given, pd.DataFrame) else set()
    has_loci = any(is_locus(str(name)) for name in columns)
    return "trait_0" in columns and (has_loci or bool(columns & {AGE, *POSITIONS}))


def _parts(given: Any) -> tuple[Any, Any, Any]:
    """The traits, and any ages and positions that come with them."""
    if not is_table(given):
        return given, None, None
    positions = given.filter(POSITIONS)
    return given[trait_columns(given)], given.get(AGE), positions if positions.shape[1] else None


def _ages(resolved: ResolvedModel, population_index: int, given: Any, count: int) -> Floats:
    name = _label(resolved, population_index, "ages")
    ages = checks.array(name, 0.0 if given is None else given, ndim=(0, 1))
    if ages.shape not in ((), (count,)):
        raise ValueError(f"{name} has {len(ages)} values, but there are {count} individuals")
    oldest = resolved.members[population_index].ecology.max_age or np.inf
    if (wrong := (ages < 0) | (ages > oldest)).any():
        limit = f"from 0 to max_age={oldest:g}" if oldest < np.inf else "0 or more"
        raise ValueError(f"An age must be {limit}, but {name} has {ages[wrong].flat[0]:g}")
    return np.broadcast_to(ages, count)


def _genotypes(loci: tuple[int, ...], given: Any) -> Any:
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


def positions_of(resolved: ResolvedModel, population_index: int, given: Any, count: int) -> Floats:
    """(count, 2), checked to lie in the space. NaN if none are given."""
    positions = np.full((count, len(POSITIONS)), np.nan)
    if given is not None:
        if resolved.body.space is None:
            raise ValueError("Positions are given, but the ecology has no Space")
        name = _label(resolved, population_index, "positions")
        positions[:, : resolved.body.axes] = resolved.body.space.checked_positions(
            name, given, count
        )
    return positions


def _label(resolved: ResolvedModel, population_index: int, name: str) -> str:
    return f"{name}[{resolved.names[population_index]!r}]" if resolved.is_community else name


def dimensions_of(resolved: ResolvedModel, given: Any, name: str = "traits") -> tuple[int, ...]:
    """Each population's number of traits: its species' founders', or its ecology's, or 1."""
    tables = {
        population_index: _parts(each)[0]
        for population_index, each in _by_population(resolved, given, name).items()
    }
    if not resolved.is_community:
        return (checks.trait_table(name, tables[0]).shape[1],)
    found = {}
    for number, species in enumerate(resolved.species):
        implied = (
            max(
                resolved.members[population_index].ecology.dimension or 0
                for population_index in species
            )
            or None
        )
        widths: dict[str, int | None] = {}
        for population_index in (
            population_index for population_index in species if population_index in tables
        ):
            label = _label(resolved, population_index, name)
            table = checks.trait_table(label, tables[population_index], implied)
            if len(table) or np.ndim(tables[population_index]) == 2:
                widths[label] = table.shape[1]
        found[number] = common_dimension(widths) or implied or 1
    return tuple(found[member.species] for member in resolved.members)


def newcomers(
    resolved: ResolvedModel,
    dimensions: tuple[int, ...],
    given: Any,
    name: str = "traits",
    ages: Any = None,
    positions: Any = None,
) -> Newcomers:
    """Population by population. A wrapped trait is brought within its bounds."""
    tables = _by_population(resolved, given, name)
    extras = []
    for word, values in (("ages", ages), ("positions", positions)):
        is_shared = not isinstance(values, Mapping) and (len(tables) == 1 or np.ndim(values) == 0)
        extras.append(
            dict.fromkeys(tables, values) if is_shared else _by_population(resolved, values, word)
        )
    nobody = np.zeros((0, max(dimensions))), np.zeros(0, np.int64), np.zeros(0)
    groups = [(*nobody, np.zeros((0, len(POSITIONS))))]
    genotypes = {}
    for population_index, each in sorted(tables.items()):
        traits, *own = _parts(each)
        age, position = (
            a if b.get(population_index) is None else b[population_index]
            for a, b in zip(own, extras, strict=True)
        )
        table = checks.trait_table(
            _label(resolved, population_index, name), traits, dimensions[population_index]
        )
        table = on_circles(table, resolved.members[population_index].ecology.traits)
        gaps = max(dimensions) - dimensions[population_index]
        table = np.pad(table, [(0, 0), (0, gaps)], constant_values=np.nan)
        n = len(table)
        body = (
            _ages(resolved, population_index, age, n),
            positions_of(resolved, population_index, position, n),
        )
        groups.append((table, np.full(n, population_index), *body))
        loci = resolved.loci_of(
            resolved.members[population_index].species, dimensions[population_index]
        )
        if loci:
            require_fit(
                resolved.members[population_index].ecology, table[:, : dimensions[population_index]]
            )
            genotypes[population_index] = _genotypes(loci, each)
    columns: Any = map(np.concatenate, zip(*groups, strict=True))
    return Newcomers._make([*columns, genotypes])
