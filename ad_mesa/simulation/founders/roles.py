"""Say what each column of a table is for: a trait, an age, a position, a locus or a population."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ad_mesa.recording.tables import AGE, POSITIONS
from ad_mesa.simulation.founders.headers import (
    is_locus,
    is_nameless,
    matches,
    normalised,
    trait_number,
)
from ad_mesa.simulation.founders.query import (
    HEADINGS,
    POPULATION,
    ColumnChoice,
    PopulationName,
    Query,
)

MAX_TRAITS = 1000

# For each population, the column of each trait. A name stands for a column that is missing.
TraitColumns = dict[PopulationName, list[int | str]]


class Roles(NamedTuple):
    """What a table's columns are for. Each column is given by its index in the header.

    Attributes:
        traits: Numbered or listed columns beyond a population's number of traits are included.
        others: The columns for the age, the position and the loci, under their standard names.
        declined: The roles that the user wants no column to fill.
        remedies: For the column of an age or a position, a sentence on how to leave it unread.
    """

    header: list[str]
    traits: TraitColumns
    others: dict[str, int]
    population: int | None
    declined: frozenset[str]
    hints: dict[int, str]

    @property
    def trait_columns(self) -> list[int]:
        """The columns that hold a trait of any population."""
        return _found(self.traits)

    @property
    def numeric(self) -> list[int]:
        """The columns that are read as numbers, those of traits first."""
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
        """The same, with no column for these roles."""
        others = {role: k for role, k in self.others.items() if role not in roles}
        return self._replace(others=others, declined=self.declined | {*roles})


def _found(traits: TraitColumns) -> list[int]:
    return list(dict.fromkeys(k for own in traits.values() for k in own if isinstance(k, int)))


def is_any_found(traits: TraitColumns) -> bool:
    """Whether any trait has a column."""
    return bool(_found(traits))


def first_missing(columns: Sequence[int | str]) -> str | None:
    """The name of the first of a population's trait columns that the table lacks."""
    return next((each for each in columns if isinstance(each, str)), None)


def missing_column(name: str, header: Sequence[str], query: Query) -> ValueError:
    """The error for a table that lacks a trait."""
    return ValueError(f"the column {name} is missing in {header[:20]}. {query.advice_on_traits}")


def _column(name: str, header: Sequence[str], taken: Collection[int] = ()) -> int | str:
    """The index of the column of this name; or the name again, if there is none."""
    found = matches(name, header, taken)
    if len(found) > 1:
        raise ValueError(
            f"the column {name} appears twice, as {header[found[0]]!r} and {header[found[1]]!r}. "
            "Rename one, or ask for one by its whole name"
        )
    return found[0] if found else name


def in_order(columns: Sequence[int | str], query: Query) -> TraitColumns:
    """These columns as every population's first trait, second trait and so on."""
    return {
        population: [*columns, *(f"trait_{k}" for k in range(len(columns), len(names)))]
        if query.schema.is_community
        else [*columns]
        for population, names in query.schema.traits.items()
    }


def find_traits(header: Sequence[str], query: Query) -> TraitColumns:
    """The columns that the user named; or else trait_0, …; or else those with the traits' names."""
    choice = query.choice_in(header)
    named = [*choice.traits.values(), *filter(None, choice.others.values())]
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


def _numbered(
    number: int, names: Sequence[str | None], header: Sequence[str], taken: Collection[int]
) -> int | str:
    column = _column(f"trait_{number}", header, taken)
    name = names[number] if number < len(names) else None
    by_name = _column(name, header, taken) if name and isinstance(column, str) else column
    return by_name if isinstance(by_name, int) else column


def _among_listed(
    names: Sequence[str | None], listed: list[str], header: Sequence[str], is_community: bool
) -> list[int | str]:
    """A list serves all of a community, so each population first looks there for its own names."""
    columns = [_column(name, header) for name in listed]
    if not is_community:
        return columns
    unlisted = set(range(len(header))).difference(columns)
    by_name = [_column(name, header, unlisted) for name in names if name]
    if by_name and first_missing(by_name) is None:
        return by_name
    return columns + [names[k] or f"trait_{k}" for k in range(len(columns), len(names))]


def _with_chosen(
    columns: list[int | str],
    names: Sequence[str | None],
    choice: ColumnChoice,
    header: Sequence[str],
) -> list[int | str]:
    """A population's columns, with those put in that the user has given to single traits."""
    chosen = {key: name for key, name in choice.traits.items() if isinstance(key, int)}
    chosen.update({k: choice.traits[name] for k, name in enumerate(names) if name in choice.traits})
    count = max(len(columns), max(chosen, default=-1) + 1)
    padded = columns + [f"trait_{k}" for k in range(len(columns), count)]
    return [_column(chosen[k], header) if k in chosen else padded[k] for k in range(count)]


def require_traits(header: Sequence[str], query: Query, traits: TraitColumns) -> None:
    """Raise if a column that the user named is missing, or if no population has all its traits."""
    choice = query.choice_in(header)
    for name in [*choice.listed, *choice.traits.values()]:
        if not matches(name, header):
            raise missing_column(name, header, query)
    missing = [first_missing(own) for own in traits.values()]
    if None not in missing:
        raise missing_column(str(missing[0]), header, query)


def other_roles(header: Sequence[str], query: Query, traits: TraitColumns) -> Roles:
    """The roles of the columns, given those of the traits, which need not be complete."""
    schema = query.schema
    chosen = query.choice_in(header).others
    found = {}
    for role, name in chosen.items():
        column = None if name is None else _column(name, header)
        if isinstance(column, str):
            raise ValueError(f"the column {name}, for {role}, is missing in {header[:20]}")
        if column is not None:
            found[role] = column
    for role in [*schema.state_roles, POPULATION]:
        taken = {*_found(traits), *found.values()}
        if (
            role not in chosen
            and (column := _column_by_usual_heading(role, header, taken, query)) is not None
        ):
            found[role] = column
    loci = [name for name in map(normalised, header) if is_locus(name) and name not in chosen]
    found.update({name: int(_column(name, header)) for name in loci if schema.with_loci})
    declined = frozenset(role for role, name in chosen.items() if name is None)
    order = [AGE, *POSITIONS, *filter(is_locus, found)]
    others = {role: found[role] for role in order if role in found}
    hints = {
        column: f". To leave that column unread, {query.advice(role, None)}"
        for role, column in others.items()
        if not is_locus(role)
    }
    names = [name.strip() for name in header]
    roles = Roles(names, traits, others, found.get(POPULATION), declined, hints)
    return _with_complete_positions(roles, query, chosen)


def _column_by_usual_heading(
    role: str, header: Sequence[str], taken: set[int], query: Query
) -> int | None:
    """The first of the role's usual headings that the table has."""
    headings = HEADINGS[role]
    if role == POPULATION and len(query.schema.traits) == 1:  # it decides nothing, so any will do
        return next((k for name in headings for k in matches(name, header, taken)), None)
    columns = (_column(name, header, taken) for name in headings)
    return next((column for column in columns if isinstance(column, int)), None)


def _with_complete_positions(roles: Roles, query: Query, chosen: Collection[str]) -> Roles:
    """A position needs all its coordinates. A lone x or y may be anything, and is left unused."""
    axes = POSITIONS[: query.schema.axes]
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
            f"{query.advice(lacking)}"
        )
    return roles.without(axes)._replace(declined=roles.declined)


def assign_roles(header: Sequence[str], query: Query, traits: TraitColumns) -> Roles:
    """The roles of all the columns. Raises ValueError if one is missing or ambiguous."""
    require_traits(header, query, traits)
    return other_roles(header, query, traits)
