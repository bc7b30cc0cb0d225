"""Make each population's founders from the numbers in a table whose columns have their roles."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ad_mesa.recording.tables import AGE, POSITIONS, trait_names
from ad_mesa.simulation.founders.headers import is_locus, matches, normalised
from ad_mesa.simulation.founders.query import POPULATION, PopulationName, Query
from ad_mesa.simulation.founders.roles import Roles, first_missing, missing_column
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

Mask = NDArray[np.bool_]


class TableSource(Protocol):
    """A table as its user knows it, so that an error can point into it."""

    @property
    def title(self) -> str:
        """The name of the file or of the argument."""

    @property
    def populations(self) -> Sequence[str]:
        """Each row's population, as it is written; empty if the rows are not to be sorted by it."""

    def place(self, row: int) -> str:
        """Where a row is."""

    def cell_error(self, row: int, column: int, fault: str) -> ValueError:
        """An error that shows one cell. `column` counts among the numeric columns."""

    def gap_error(self, row: int, column: int, incomplete: Mask) -> ValueError:
        """The error for a cell with no value. `incomplete` marks all the rows that have one."""


class FounderGroup(NamedTuple):
    """One population's founders.

    Attributes:
        founders: The (N, d) traits; or with ages, positions or loci, a table under standard names.
        rows: Which rows of the source they are.
        headings: The source's name for each of their columns.
    """

    founders: Floats | pd.DataFrame
    rows: Mask
    headings: list[str]


def split_by_population(
    source: TableSource, numbers: Floats, roles: Roles, query: Query, drop_missing: bool = False
) -> dict[PopulationName, FounderGroup]:
    """The founders by population. `numbers` has the numeric columns, with NaN for a gap."""
    members = _rows_by_population(source, len(numbers), roles, query)
    place_of = {column: place for place, column in enumerate(roles.numeric)}
    gaps = np.isnan(numbers)
    needed = np.zeros(numbers.shape, bool)
    chosen = {}
    for population, rows in members.items():
        filled = {k: rows & ~gaps[:, place] for k, place in place_of.items()}
        traits = _trait_columns(source, population, rows, filled, roles, query)
        others = {
            role: k
            for role, k in roles.others.items()
            if not is_locus(role) or (population in query.schema.with_loci and filled[k].any())
        }
        columns = dict(zip(trait_names(len(traits)), traits, strict=True)) | others
        needed[:, [place_of[k] for k in columns.values()]] |= rows[:, None]
        chosen[population] = columns, bool(others)
    incomplete = np.asarray((gaps & needed).any(axis=1))
    if incomplete.any() and (incomplete.all() or not drop_missing):
        row, place = np.argwhere(gaps & needed)[0].tolist()
        raise source.gap_error(row, place, incomplete)
    groups = {}
    for population, (columns, is_table) in chosen.items():
        rows = members[population] & ~incomplete
        values = numbers[rows].take([place_of[k] for k in columns.values()], axis=1)
        founders = pd.DataFrame(values, columns=list(columns)) if is_table else values
        groups[population] = FounderGroup(
            founders, rows, [roles.header[k] for k in columns.values()]
        )
    return groups


def _is_sorted_by_population(source: TableSource, roles: Roles, query: Query) -> bool:
    """A community of one checks a column of populations, but may call its species what it likes."""
    if len(query.schema.traits) > 1:
        return True
    if not query.schema.is_community or roles.population is None or not source.populations:
        return False
    is_chosen = POPULATION in query.choice_in(roles.header).others
    return is_chosen or normalised(roles.header[roles.population]) == POPULATION


def _rows_by_population(
    source: TableSource, count: int, roles: Roles, query: Query
) -> dict[PopulationName, Mask]:
    """The rows of each population that has any. Case matters only where it tells names apart."""
    populations = list(query.schema.traits)
    if not _is_sorted_by_population(source, roles, query):
        return {populations[0]: np.ones(count, bool)}
    names = [str(name) for name in populations]
    if roles.population is None:
        raise ValueError(
            f"{source.title} does not say which rows are {', '.join(map(repr, names))}: add a "
            f"column named population or species, or {query.advice(POPULATION)}"
        )
    folded = {name.casefold(): name for name in names}
    known = folded if len(folded) == len(names) else {}
    codes, texts = pd.factorize(np.asarray(source.populations, object))
    members: dict[PopulationName, Mask] = {}
    for code, text in enumerate(texts):
        name = text if text in names else known.get(text.removeprefix("'").casefold(), text)
        try:
            checks.choice(POPULATION, name, names)
        except ValueError as error:
            raise ValueError(
                f"{source.place(int(np.argmax(codes == code)))}: {error}. If the populations are "
                f"not in the column {roles.header[roles.population]}, {query.advice(POPULATION)}"
            ) from None
        members[name] = members.get(name, False) | (codes == code)
    return {name: members[name] for name in populations if name in members}


def _trait_columns(
    source: TableSource,
    population: PopulationName,
    rows: Mask,
    filled: dict[int, Mask],
    roles: Roles,
    query: Query,
) -> list[int]:
    """A population's, less the last ones if they are empty because only other species have them."""
    if name := first_missing(roles.traits[population]):
        error = missing_column(name, roles.header, query)
        raise ValueError(f"{source.place(int(rows.argmax()))}: for {population}, {error}")
    columns = [int(k) for k in roles.traits[population]]
    d = len(query.schema.traits[population])
    is_mixed = query.schema.is_community or roles.population is not None
    while is_mixed and len(columns) > max(d, 1) and not filled[columns[-1]].any():
        columns.pop()
    if query.schema.is_community and 0 < d < len(columns):
        row = int(filled[columns[-1]].argmax())
        fault = f"is one trait too many: {population} has {d}"
        raise source.cell_error(row, roles.numeric.index(columns[-1]), fault)
    return columns


def warn_of_ambiguities(title: str, roles: Roles, query: Query) -> None:
    """Warn where the table may hold more than was read, or may have been read out of order."""
    unused = ", ".join(repr(roles.header[k]) for k in roles.unused[:12])
    unused += ", …" * (len(roles.unused) > 12)
    consequences = {
        AGE: "has no column of ages, so all its individuals are newborn",
        POSITIONS[0]: "has no columns of positions, so its individuals are placed at random",
    }
    unfilled = {*query.schema.state_roles} - {*roles.others, *roles.declined}
    for role, fact in consequences.items():
        if unused and role in unfilled:
            likewise = f", and likewise {POSITIONS[1]}" * (role != AGE and query.schema.axes > 1)
            warnings.warn(
                f"{title} {fact}. Its unused columns are {unused}. To read one, "
                f"{query.advice(role)}{likewise}. If none is wanted, {query.advice(role, None)}.",
                stacklevel=2,
            )
    for name, heading in _swapped_traits(roles, query):
        warnings.warn(
            f"{title}: the column {heading!r} is read as the trait {name!r}, since listed columns "
            f"are taken in order. If that is meant, {query.advice(name, heading)}.",
            stacklevel=2,
        )


def _swapped_traits(roles: Roles, query: Query) -> list[tuple[str, str]]:
    """The first trait, if any, whose listed column has the name of another trait; and that name."""
    choice = query.choice_in(roles.header)
    swapped = []
    for population, names in query.schema.traits.items() if choice.listed else ():
        for name, column in zip(names, roles.traits[population], strict=False):
            if name is None or isinstance(column, str) or name in choice.traits:
                continue
            heading = roles.header[column]
            namesakes = [other for other in names if other and matches(other, [heading])]
            if namesakes and name not in namesakes:
                swapped.append((name, heading))
    return swapped[:1]
