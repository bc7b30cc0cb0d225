"""Turn the traits that users give, for one population or by name for several, into one table.

Users' own tables pass through `reader` first, so any that comes here has the standard columns.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.ecology import Web, common_dimension, on_circles, require_fit
from ad_mesa.recording.tables import AGE, POSITIONS, locus_names, trait_columns
from ad_mesa.simulation.founders import (
    Arguments,
    GivenFounders,
    GivenValues,
    Schema,
    has_names,
    is_locus,
    read_frames,
)
from ad_mesa.support import checks
from ad_mesa.support.checks import Floats, Integers


class Newcomers(NamedTuple):
    """Rows of traits, with NaN where a population has fewer than another, and their populations."""

    traits: Floats
    homes: Integers
    ages: Floats
    positions: Floats  # (n, 2), and NaN where none was given
    genotypes: dict[int, Any]  # by population, the number of 1s at each locus, where it was given


def _by_home(web: Web, given: Any, name: str) -> dict[int, Any]:
    if isinstance(given, Mapping):
        if not web.is_community:
            raise TypeError(f"{name} is a dictionary, which is for a Community. Give an array")
        for population, traits in given.items():
            if isinstance(traits, int | np.integer) and name in ("traits", "initial"):
                raise TypeError(
                    f"{population!r} is given the number {traits}, but needs each individual's "
                    f"traits. For so many founders, write [x] * {traits}; for one, [{traits}]"
                )
        return {web.index_of(population): traits for population, traits in given.items()}
    if len(web.members) > 1:
        raise TypeError(
            f"For a Community, {name} must be a dictionary with traits for each population: "
            f"{', '.join(map(repr, web.names))}. Or give a table, and add a column named population"
        )
    return {0: given}


def read_given(
    web: Web,
    given: GivenFounders,
    name: str = "traits",
    dimensions: tuple[int, ...] | None = None,
    ages: GivenValues = None,
    positions: GivenValues = None,
) -> Arguments:
    """A user's founders, ages and positions, with every table among them read by name."""
    if not has_names(given) and not has_names(positions):
        return Arguments(given, ages, positions)
    return read_frames(Schema.of(web, dimensions), given, name, ages, positions)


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


def _ages(web: Web, home: int, given: Any, count: int) -> Floats:
    name = _label(web, home, "ages")
    ages = checks.array(name, 0.0 if given is None else given, ndim=(0, 1))
    if ages.shape not in ((), (count,)):
        raise ValueError(f"{name} has {len(ages)} values, but there are {count} individuals")
    oldest = web.members[home].ecology.max_age or np.inf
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


def positions_of(web: Web, home: int, given: Any, count: int) -> Floats:
    """(count, 2), checked to lie in the space. NaN if none are given."""
    positions = np.full((count, len(POSITIONS)), np.nan)
    if given is not None:
        if web.body.space is None:
            raise ValueError("Positions are given, but the ecology has no Space")
        name = _label(web, home, "positions")
        positions[:, : web.body.axes] = web.body.space.checked_positions(name, given, count)
    return positions


def _label(web: Web, home: int, name: str) -> str:
    return f"{name}[{web.names[home]!r}]" if web.is_community else name


def dimensions_of(web: Web, given: Any, name: str = "traits") -> tuple[int, ...]:
    """Each population's number of traits: its species' founders', or its ecology's, or 1."""
    tables = {home: _parts(each)[0] for home, each in _by_home(web, given, name).items()}
    if not web.is_community:
        return (checks.trait_table(name, tables[0]).shape[1],)
    found = {}
    for number, species in enumerate(web.species):
        implied = max(web.members[home].ecology.dimension or 0 for home in species) or None
        widths: dict[str, int | None] = {}
        for home in (home for home in species if home in tables):
            label = _label(web, home, name)
            table = checks.trait_table(label, tables[home], implied)
            if len(table) or np.ndim(tables[home]) == 2:
                widths[label] = table.shape[1]
        found[number] = common_dimension(widths) or implied or 1
    return tuple(found[member.species] for member in web.members)


def newcomers(
    web: Web,
    dimensions: tuple[int, ...],
    given: Any,
    name: str = "traits",
    ages: Any = None,
    positions: Any = None,
) -> Newcomers:
    """Population by population. A wrapped trait is brought within its bounds."""
    tables = _by_home(web, given, name)
    extras = []
    for word, values in (("ages", ages), ("positions", positions)):
        is_shared = not isinstance(values, Mapping) and (len(tables) == 1 or np.ndim(values) == 0)
        extras.append(dict.fromkeys(tables, values) if is_shared else _by_home(web, values, word))
    nobody = np.zeros((0, max(dimensions))), np.zeros(0, np.int64), np.zeros(0)
    groups = [(*nobody, np.zeros((0, len(POSITIONS))))]
    genotypes = {}
    for home, each in sorted(tables.items()):
        traits, *own = _parts(each)
        age, position = (
            a if b.get(home) is None else b[home] for a, b in zip(own, extras, strict=True)
        )
        table = checks.trait_table(_label(web, home, name), traits, dimensions[home])
        table = on_circles(table, web.members[home].ecology.traits)
        gaps = max(dimensions) - dimensions[home]
        table = np.pad(table, [(0, 0), (0, gaps)], constant_values=np.nan)
        n = len(table)
        body = _ages(web, home, age, n), positions_of(web, home, position, n)
        groups.append((table, np.full(n, home), *body))
        loci = web.loci_of(web.members[home].species, dimensions[home])
        if loci:
            require_fit(web.members[home].ecology, table[:, : dimensions[home]])
            genotypes[home] = _genotypes(loci, each)
    columns: Any = map(np.concatenate, zip(*groups, strict=True))
    return Newcomers._make([*columns, genotypes])
