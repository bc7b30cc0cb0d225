"""Split a table's numbers into each population's founders, once its columns have their roles."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.recording.tables import AGE, POSITIONS, trait_names
from ad_mesa.simulation.founders.headers import is_locus, matches, normalised
from ad_mesa.simulation.founders.query import POPULATION, Query
from ad_mesa.simulation.founders.roles import Roles, first_missing, missing_column
from ad_mesa.support import checks
from ad_mesa.support.types import Booleans, Floats, PopulationName


class TableSource(ABC):
    """The file or DataFrame that founders come from, so that errors can point to its cells.

    In the methods, `column` is an index into `roles.numeric`.

    Attributes:
        title: The name of the file or of the argument.
        populations: Each row's population as it is written, or empty if rows are not to be split.
    """

    title: str
    roles: Roles
    populations: Sequence[str]

    @abstractmethod
    def place(self, row: int) -> str:
        """Describe where a row is."""

    @abstractmethod
    def text(self, row: int, column: int) -> str:
        """Return one cell as text."""

    @abstractmethod
    def gap_error(self, row: int, column: int, incomplete: Booleans) -> ValueError:
        """Return the error for a missing value. `incomplete` marks all rows that lack a value."""

    def cell_error(self, row: int, column: int, fault: str) -> ValueError:
        """Return an error that quotes one cell."""
        k = self.roles.numeric[column]
        role = {index: role for role, index in self.roles.others.items()}.get(k)
        if role and not is_locus(role):
            fault += f". To leave that column unread, {self.roles.query.advice(role, None)}"
        place = f"{self.place(row)}, column {self.roles.header[k]}"
        return ValueError(f"{place}: {self.text(row, column)[:40]!r} {fault}")


class FounderGroup(NamedTuple):
    """One population's founders.

    Attributes:
        founders: The (N, d) traits, or a table with standard column names if there are also ages,
            positions or loci.
        rows: A mask of the source's rows that belong to this population.
        headings: The source's name for each column of `founders`.
    """

    founders: Floats | pd.DataFrame
    rows: Booleans
    headings: list[str]


def split_by_population(
    source: TableSource, numbers: Floats, drop_missing: bool = False
) -> dict[PopulationName, FounderGroup]:
    """Return the founders by population. `numbers` holds the numeric columns, NaN if missing."""
    roles, schema = source.roles, source.roles.query.schema
    members = _rows_by_population(source, len(numbers))
    place_of = {column: place for place, column in enumerate(roles.numeric)}
    gaps = np.isnan(numbers)
    needed = np.zeros(numbers.shape, bool)
    chosen = {}
    for population, rows in members.items():
        filled = {k: rows & ~gaps[:, place] for k, place in place_of.items()}
        traits = _trait_columns(source, population, rows, filled)
        others = {
            role: k
            for role, k in roles.others.items()
            if not is_locus(role) or (population in schema.with_loci and filled[k].any())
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
        headings = [roles.header[k] for k in columns.values()]
        groups[population] = FounderGroup(founders, rows, headings)
    return groups


def _is_sorted_by_population(source: TableSource) -> bool:
    """Return whether rows are assigned to populations by a column.

    A community of one population checks a column called "population" or chosen by the user. It
    ignores one called "species", whose values need not be the population's name.
    """
    roles, query = source.roles, source.roles.query
    if len(query.schema.traits) > 1:
        return True
    if not query.schema.is_community or roles.population is None or not source.populations:
        return False
    is_chosen = POPULATION in query.choice_in(roles.header).others
    return is_chosen or normalised(roles.header[roles.population]) == POPULATION


def _rows_by_population(source: TableSource, count: int) -> dict[PopulationName, Booleans]:
    """Return a mask of each population's rows. Case is ignored, unless it tells names apart."""
    roles, query = source.roles, source.roles.query
    populations = list(query.schema.traits)
    if not _is_sorted_by_population(source):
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
    members: dict[PopulationName, Booleans] = {}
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
    source: TableSource, population: PopulationName, rows: Booleans, filled: dict[int, Booleans]
) -> list[int]:
    """Return a population's trait columns, without trailing ones that only other species fill."""
    roles, query = source.roles, source.roles.query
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


def warn_of_ambiguities(source: TableSource) -> None:
    """Warn if unused columns may hold ages or positions, or if traits may have been swapped."""
    title, roles, query = source.title, source.roles, source.roles.query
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
    if swapped := _first_swapped_trait(roles, query):
        name, heading = swapped
        warnings.warn(
            f"{title}: the column {heading!r} is read as the trait {name!r}, since listed columns "
            f"are taken in order. If that is meant, {query.advice(name, heading)}.",
            stacklevel=2,
        )


def _first_swapped_trait(roles: Roles, query: Query) -> tuple[str, str] | None:
    """Find a trait whose listed column is named after another trait. Return it and that heading."""
    choice = query.choice_in(roles.header)
    for population, names in query.schema.traits.items() if choice.listed else ():
        for name, column in zip(names, roles.traits[population], strict=False):
            if name is None or isinstance(column, str) or name in choice.traits:
                continue
            heading = roles.header[column]
            namesakes = [other for other in names if other and matches(other, [heading])]
            if namesakes and name not in namesakes:
                return name, heading
    return None
