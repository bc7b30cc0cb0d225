"""Decide what each column of a table holds: a trait, age, coordinate, locus or population."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ad_mesa.recording.tables import AGE, POSITIONS
from ad_mesa.simulation.founders.headers import (
    is_locus,
    is_nameless,
    matches,
    normalised,
    trait_number,
)
from ad_mesa.simulation.founders.query import HEADINGS, POPULATION, ColumnChoice, Query, TraitNames
from ad_mesa.support.types import PopulationName

MAX_TRAITS = 1000

# For each population, the column index of each trait, or the expected name of a missing column.
TraitColumns = dict[PopulationName, list[int | str]]


class Roles(NamedTuple):
    """What each of a table's columns holds. Columns are given by their index in the header.

    Attributes:
        traits: The trait columns. A population's list may be longer than its number of traits, if
            the columns are numbered or were listed by the user.
        others: The columns for the age, the coordinates and the loci, by their standard names.
        population: The column that names each row's population, if there is one.
        declined: The roles for which the user wants no column to be read.
        query: What was looked for in the table.
    """

    header: list[str]
    traits: TraitColumns
    others: dict[str, int]
    population: int | None
    declined: frozenset[str]
    query: Query

    @property
    def trait_columns(self) -> list[int]:
        """The columns that hold a trait of any population."""
        return _found(self.traits)

    @property
    def numeric(self) -> list[int]:
        """The columns that are read as numbers, beginning with the trait columns."""
        return [*self.trait_columns, *self.others.values()]

    @property
    def unused(self) -> list[int]:
        """The columns that have a heading and no role."""
        used = {*self.numeric, self.population}
        return [k for k, name in enumerate(self.header) if k not in used and not is_nameless(name)]

    @property
    def step(self) -> int | None:
        """The column that says at which step of a run each row was recorded."""
        return next((k for k in self.unused if normalised(self.header[k]) == "step"), None)

    def without(self, roles: Collection[str]) -> "Roles":
        """Return a copy in which these roles are declined."""
        others = {role: k for role, k in self.others.items() if role not in roles}
        return self._replace(others=others, declined=self.declined | {*roles})


@contextlib.contextmanager
def errors_located_in(place: str) -> Iterator[None]:
    """Prefix the message of any ValueError from the block with a place, such as a file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _found(traits: TraitColumns) -> list[int]:
    return list(dict.fromkeys(k for own in traits.values() for k in own if isinstance(k, int)))


def is_any_found(traits: TraitColumns) -> bool:
    """Return whether any trait has a column."""
    return bool(_found(traits))


def first_missing(columns: Sequence[int | str]) -> str | None:
    """Return the name of the first of a population's trait columns that the table lacks."""
    return next((each for each in columns if isinstance(each, str)), None)


def missing_column(name: str, header: Sequence[str], query: Query) -> ValueError:
    """Return the error for a table that lacks a trait's column."""
    return ValueError(f"the column {name} is missing in {header[:20]}. {query.advice_on_traits}")


def _column(name: str, header: Sequence[str], taken: Collection[int] = ()) -> int | str:
    """Return the index of the column with this name, or the name itself if there is none."""
    found = matches(name, header, taken)
    if len(found) > 1:
        raise ValueError(
            f"the column {name} appears twice, as {header[found[0]]!r} and {header[found[1]]!r}. "
            "Rename one, or ask for one by its whole name"
        )
    return found[0] if found else name


def _in_order(columns: Sequence[int | str], query: Query) -> TraitColumns:
    """Assign these columns to every population's first trait, second trait and so on."""
    return {
        population: [*columns, *(f"trait_{k}" for k in range(len(columns), len(names)))]
        if query.schema.is_community
        else [*columns]
        for population, names in query.schema.traits.items()
    }


def find_traits(header: Sequence[str], query: Query) -> TraitColumns:
    """Find the trait columns: by the user's choice, else as trait_0, …, else by trait name."""
    choice = query.choice_in(header)
    named = [*choice.traits.values(), *choice.other_columns]
    taken = {k for name in named for k in matches(name, header)}
    numbers = [trait_number(name) for k, name in enumerate(header) if k not in taken]
    numbers += [key for key in choice.traits if isinstance(key, int)]
    count = max((number + 1 for number in numbers if number is not None), default=0)
    if max(count, len(choice.listed)) > MAX_TRAITS:
        raise ValueError(f"at most {MAX_TRAITS} traits are allowed")
    traits = {}
    for population, names in query.schema.traits.items():
        if choice.listed:
            own = _among_listed(names, choice.listed, header, query.schema.is_community)
        elif any(names) and 0 not in numbers:
            own = [_column(str(name), header, taken) for name in names]
        else:
            least = len(names) if any(names) or query.schema.is_community else 0
            own = [_numbered(k, names, header, taken) for k in range(max(count, least, 1))]
        traits[population] = _with_chosen(own, names, choice, header)
    return traits


def names_traits(header: Sequence[str], query: Query) -> bool:
    """Return whether a header has a column for any trait."""
    return is_any_found(find_traits(header, query))


def _numbered(
    number: int, names: TraitNames, header: Sequence[str], taken: Collection[int]
) -> int | str:
    """Find the column trait_k, or failing that the column with the name of trait k."""
    column = _column(f"trait_{number}", header, taken)
    name = names[number] if number < len(names) else None
    by_name = _column(name, header, taken) if name and isinstance(column, str) else column
    return by_name if isinstance(by_name, int) else column


def _among_listed(
    names: TraitNames, listed: list[str], header: Sequence[str], is_community: bool
) -> list[int | str]:
    """Choose a population's columns from a list.

    One list serves a whole community, so each population first looks in it for its traits' names.
    """
    columns = [_column(name, header) for name in listed]
    if not is_community:
        return columns
    unlisted = set(range(len(header))).difference(columns)
    by_name = [_column(name, header, unlisted) for name in names if name]
    if by_name and first_missing(by_name) is None:
        return by_name
    return columns + [names[k] or f"trait_{k}" for k in range(len(columns), len(names))]


def _with_chosen(
    columns: list[int | str], names: TraitNames, choice: ColumnChoice, header: Sequence[str]
) -> list[int | str]:
    """Override a population's columns with those that the user chose for particular traits."""
    chosen = {key: name for key, name in choice.traits.items() if isinstance(key, int)}
    chosen.update({k: choice.traits[name] for k, name in enumerate(names) if name in choice.traits})
    count = max(len(columns), max(chosen, default=-1) + 1)
    padded = columns + [f"trait_{k}" for k in range(len(columns), count)]
    return [_column(chosen[k], header) if k in chosen else padded[k] for k in range(count)]


def _other_roles(header: Sequence[str], query: Query, traits: TraitColumns) -> Roles:
    """Assign the roles other than traits. The trait columns need not be complete."""
    schema = query.schema
    chosen = query.choice_in(header).others
    found = {}
    for role, name in chosen.items():
        column = None if name is None else _column(name, header)
        if isinstance(column, str):
            raise ValueError(f"the column {name}, for {role}, is missing in {header[:20]}")
        if column is not None:
            found[role] = column
    for role in [each for each in (*schema.state_roles, POPULATION) if each not in chosen]:
        taken = {*_found(traits), *found.values()}
        if (column := _column_by_usual_heading(role, header, taken, query)) is not None:
            found[role] = column
    loci = [name for name in map(normalised, header) if is_locus(name) and name not in chosen]
    found.update({name: int(_column(name, header)) for name in loci if schema.with_loci})
    declined = frozenset(role for role, name in chosen.items() if name is None)
    order = [AGE, *POSITIONS, *filter(is_locus, found)]
    others = {role: found[role] for role in order if role in found}
    names = [name.strip() for name in header]
    roles = Roles(names, traits, others, found.get(POPULATION), declined, query)
    return _with_complete_positions(roles, chosen)


def _column_by_usual_heading(
    role: str, header: Sequence[str], taken: set[int], query: Query
) -> int | None:
    """Find the column that has the first of the role's usual headings."""
    headings = HEADINGS[role]
    if role == POPULATION and len(query.schema.traits) == 1:  # a duplicate is harmless here
        return next((k for name in headings for k in matches(name, header, taken)), None)
    columns = (_column(name, header, taken) for name in headings)
    return next((column for column in columns if isinstance(column, int)), None)


def _with_complete_positions(roles: Roles, chosen: Collection[str]) -> Roles:
    """Require all coordinates of a position. A lone x or y could be anything, so it is ignored."""
    axes = POSITIONS[: roles.query.schema.axes]
    if roles.declined.intersection(axes):
        return roles.without(axes)
    present = [axis for axis in axes if axis in roles.others]
    if len(present) in (0, len(axes)):
        return roles
    (axis,) = present
    name = roles.header[roles.others[axis]]
    if axis in chosen or normalised(name) == axis:
        (lacking,) = {*axes} - {axis}
        raise ValueError(
            f"the table has the column {name}, but needs both of {axes}. For the other, "
            f"{roles.query.advice(lacking)}"
        )
    return roles.without(axes)._replace(declined=roles.declined)


def assign_roles(header: Sequence[str], query: Query, traits: TraitColumns) -> Roles:
    """Assign all the roles, and raise ValueError if a needed column is missing or ambiguous."""
    for name in query.choice_in(header).trait_columns:
        if not matches(name, header):
            raise missing_column(name, header, query)
    missing = [first_missing(own) for own in traits.values()]
    if None not in missing:  # no population has all its traits
        raise missing_column(str(missing[0]), header, query)
    return _other_roles(header, query, traits)


def roles_in_frame(header: Sequence[str], query: Query, title: str) -> Roles | None:
    """Assign roles to a DataFrame's columns. Return None if no name is known, so all are traits.

    If only some names are known, the remaining columns are taken as the traits in order, provided
    that there is one for each trait. This is a guess, so it issues a warning.
    """
    traits = find_traits(header, query)
    choice = query.choice_in(header)
    if choice.trait_columns or _is_complete(traits, query):
        return assign_roles(header, query, traits)
    if not is_any_found(traits) and any(map(is_locus, header)):
        raise ValueError("A table with columns for loci needs the columns trait_0, … as well")
    roles = _other_roles(header, query, traits)
    rest = sorted({*roles.unused, *roles.trait_columns})
    is_known = is_any_found(traits) or len(rest) < len(header)
    if not header or not (is_known or all(map(trait_number, header))):
        return None
    d = max(map(len, query.schema.traits.values()))
    numbers = {k: trait_number(header[k]) for k in rest}
    if rest and None not in numbers.values() and d in (0, len(rest)):  # numbered, but not from 0
        return roles._replace(traits=_in_order(sorted(rest, key=lambda k: numbers[k] or 0), query))
    if len(rest) != (d or 1):
        if not _may_all_be_traits(roles, d, query):
            raise _missing_trait_error(header, traits, query)
        rest = list(range(len(header)))
        roles = roles._replace(others={})
    guess = _in_order(rest, query)
    for population, own in traits.items():
        pairs = zip(own, guess[population], strict=False)
        if any(isinstance(known, int) and known != guessed for known, guessed in pairs):
            raise _missing_trait_error(header, traits, query)
    taken = ", ".join(repr(header[k]) for k in rest)
    warnings.warn(
        f"{title} does not name all its traits, so they are read in order from {taken}. "
        f"{query.advice_on_traits}.",
        stacklevel=2,
    )
    return roles._replace(traits=guess)


def _is_complete(traits: TraitColumns, query: Query) -> bool:
    """Return whether some population has a column for each of its traits."""
    unbroken = (population for population, own in traits.items() if first_missing(own) is None)
    return any(len(traits[each]) >= len(query.schema.traits[each]) for each in unbroken)


def _may_all_be_traits(roles: Roles, d: int, query: Query) -> bool:
    """Return whether columns that look like an age or a position (x, y) are needed as traits."""
    if query.columns or roles.population is not None or any(map(is_nameless, roles.header)):
        return False
    return len(roles.header) == d if d else not roles.unused


def _missing_trait_error(header: Sequence[str], traits: TraitColumns, query: Query) -> ValueError:
    own = next(iter(traits.values()))
    return missing_column(first_missing(own) or f"trait_{len(own)}", header, query)
