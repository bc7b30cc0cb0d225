"""Turn the traits that users give, for one population or by name for several, into one table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ad_mesa import checks
from ad_mesa.checks import Floats, Integers
from ad_mesa.ecology import Web, common_dimension, on_circles


class Newcomers(NamedTuple):
    """Rows of traits, with NaN where a population has fewer than another, and their populations."""

    traits: Floats
    homes: Integers


def _by_home(web: Web, given: Any, name: str) -> dict[int, Any]:
    if isinstance(given, Mapping):
        if not web.is_community:
            raise TypeError(f"{name} is a dictionary, which is for a Community. Give an array")
        for population, traits in given.items():
            if isinstance(traits, int | np.integer):
                raise TypeError(
                    f"{population!r} is given the number {traits}, but needs each individual's "
                    f"traits. For so many founders, write [x] * {traits}; for one, [{traits}]"
                )
        return {web.index_of(population): traits for population, traits in given.items()}
    if len(web.members) > 1:
        raise TypeError(
            f"For a Community, {name} must be a dictionary with traits for each population: "
            f"{', '.join(map(repr, web.names))}"
            + ". In a file, add a column named population"
            * (name == "initial")
        )
    return {0: given}


def _label(web: Web, home: int, name: str) -> str:
    return f"{name}[{web.names[home]!r}]" if web.is_community else name


def dimensions_of(web: Web, given: Any, name: str = "traits") -> tuple[int, ...]:
    """Each population's number of traits: its species' founders', or its ecology's, or 1."""
    tables = _by_home(web, given, name)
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


def newcomers(web: Web, dimensions: tuple[int, ...], given: Any, name: str = "traits") -> Newcomers:
    """Population by population. A wrapped trait is brought within its bounds."""
    tables = [np.zeros((0, max(dimensions)))]
    homes = [np.zeros(0, np.int64)]
    for home, traits in sorted(_by_home(web, given, name).items()):
        table = checks.trait_table(_label(web, home, name), traits, dimensions[home])
        table = on_circles(table, web.members[home].ecology.traits)
        gaps = max(dimensions) - dimensions[home]
        tables.append(np.pad(table, [(0, 0), (0, gaps)], constant_values=np.nan))
        homes.append(np.full(len(table), home))
    return Newcomers(np.vstack(tables), np.concatenate(homes))
