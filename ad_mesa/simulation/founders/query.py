"""What to look for in a table: the roles that a model has, and the columns that a user named.

A *role* is what a column holds: a trait, the age, a coordinate, a locus or the population.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ad_mesa.ecology import ResolvedModel
from ad_mesa.recording.tables import AGE, POSITIONS
from ad_mesa.simulation.founders.headers import is_locus, matches, normalised, trait_number
from ad_mesa.support.types import PopulationName

POPULATION = "population"
_MAX_NAME_PIECES = 10  # a name that contains commas arrives split into this many pieces at most
# The usual headings for each role. If a table has several of them, the first is read.
HEADINGS = {
    AGE: (AGE,),
    POPULATION: (POPULATION, "species"),
    **{
        role: (role, axis, f"position_{axis}", f"pos_{axis}", f"{axis}_position", f"{axis}_coord")
        for role, axis in zip(POSITIONS, "xy", strict=True)
    },
}

TraitNames = Sequence[str | None]  # None stands for a trait that has no name.
# Either the column for each role, or a list of the trait columns and of "role=column" entries.
Columns = Sequence[str | int] | Mapping[str, str | int | None]


@dataclass(frozen=True)
class Schema:
    """The traits and other state that a model's individuals have.

    Attributes:
        traits: For each population, the name of each trait, or None for an unnamed one. The list is
            empty if the founders determine the number of traits.
        axes: The number of coordinates in a position.
        with_loci: The populations that have loci.
    """

    traits: Mapping[PopulationName, TraitNames] = field(default_factory=lambda: {None: []})
    has_age: bool = False
    axes: int = 0
    with_loci: frozenset[PopulationName] = frozenset()

    @classmethod
    def of(cls, resolved: ResolvedModel, dimensions: Sequence[int] | None = None) -> "Schema":
        """Return a model's schema. `dimensions` has any known numbers of traits, by population."""
        traits: dict[PopulationName, TraitNames] = {}
        with_loci = set()
        for index, member in enumerate(resolved.members):
            same_species = [resolved.members[k] for k in resolved.species[member.species]]
            implied = max(each.ecology.dimension or 0 for each in same_species)
            names = [trait.name for trait in member.ecology.traits or ()]
            traits[member.name] = names or [None] * (dimensions[index] if dimensions else implied)
            if any(each.sex and each.sex.loci is not None for each in same_species):
                with_loci.add(member.name)
        layout = resolved.state_layout
        return cls(traits, layout.has_age, layout.axes, frozenset(with_loci))

    def joined(self, other: "Schema") -> "Schema":
        """Return this schema, extended by any ages, positions and loci that `other` has."""
        has_age = self.has_age or other.has_age
        axes = max(self.axes, other.axes)
        return Schema(self.traits, has_age, axes, self.with_loci | other.with_loci)

    @property
    def is_community(self) -> bool:
        """Whether the populations have names, as those of a `Community` do."""
        return None not in self.traits

    @property
    def trait_names(self) -> list[str]:
        """The names of all the traits that have one."""
        return list(dict.fromkeys(name for own in self.traits.values() for name in own if name))

    @property
    def state_roles(self) -> list[str]:
        """The roles for the age and the coordinates, as far as the model has them."""
        return [AGE] * self.has_age + POSITIONS[: self.axes]


class ColumnChoice(NamedTuple):
    """The columns that a user has named.

    Attributes:
        listed: The trait columns, in order.
        traits: The column for a trait, by the trait's name or its number.
        others: The column for each other role, or None if no column is to be read for it.
    """

    listed: list[str]
    traits: dict[str | int, str]
    others: dict[str, str | None]

    @property
    def trait_columns(self) -> list[str]:
        """All the columns that were named for traits."""
        return [*self.listed, *self.traits.values()]

    @property
    def other_columns(self) -> list[str]:
        """All the columns that were named for other roles."""
        return [column for column in self.others.values() if column]


@dataclass(frozen=True)
class Query:
    """A model's schema and a user's choice of columns.

    Attributes:
        is_from_python: Whether error messages should advise `FounderTable`, and not `--columns`.
    """

    schema: Schema = field(default_factory=Schema)
    columns: Columns = ()
    is_from_python: bool = False

    def advice(self, role: str, column: str | None = "COLUMN") -> str:
        """Return the end of a sentence that says how to give a role a column, or no column."""
        if self.is_from_python:
            return f"give ad.FounderTable(table, columns={ {role: column} })"
        return f"add {role}={column or ''} to --columns"

    @property
    def advice_on_traits(self) -> str:
        """A sentence that says how to name the trait columns."""
        way = "ad.FounderTable(table, columns=[...])" if self.is_from_python else "--columns"
        return f"Name the trait columns with {way}"

    def choice_in(self, header: Sequence[str]) -> ColumnChoice:
        """Parse `columns`. The header shows which commas and = signs are part of a name."""
        if isinstance(self.columns, Mapping):
            pairs: list[tuple[str | None, str | int | None]] = list(self.columns.items())
        else:
            pairs = list(_pairs_in([str(each) for each in self.columns], header))
        choice = ColumnChoice([], {}, {})
        for key, value in pairs:
            column = None if value is None else str(value).strip() or None
            if key is None:
                choice.listed.append(column or "")
            else:
                self._add_choice(choice, str(key), column)
        return choice

    def _add_choice(self, choice: ColumnChoice, key: str, column: str | None) -> None:
        role = self._other_role(key)
        trait = self._trait(key)
        # If a trait is called x or age, the key means the state. Use trait_k to mean the trait.
        is_trait = trait is not None and normalised(key) not in self.schema.state_roles
        if (trait in choice.traits) if is_trait else (role in choice.others):
            raise ValueError(f"the role {key} is given two columns")
        if trait is not None and is_trait:
            if column is None:
                raise ValueError(f"the trait {key} needs a column")
            choice.traits[trait] = column
        elif role is not None and (column is None or self._can_have(role)):
            choice.others[role] = column
        else:
            raise ValueError(
                f"the model has no role {key!r} for the column {column!r}. The role comes first, "
                f"and is one of: {', '.join(self._roles())}"
            )

    def _trait(self, key: str) -> str | int | None:
        names = self.schema.trait_names
        found = matches(key, names)
        return names[found[0]] if found else trait_number(key)

    def _other_role(self, key: str) -> str | None:
        roles = (role for role, headings in HEADINGS.items() if normalised(key) in headings)
        return normalised(key) if is_locus(key) else next(roles, None)

    def _can_have(self, role: str) -> bool:
        return bool(self.schema.with_loci) if is_locus(role) else role in self._roles()

    def _roles(self) -> list[str]:
        """List the model's roles. The age is always among them, even if no rate depends on it."""
        schema = self.schema
        others = [AGE, *POSITIONS[: schema.axes], *[POPULATION] * schema.is_community]
        loci = ["locus_0_0, …"] * bool(schema.with_loci)
        return [*schema.trait_names, "trait_0, …", *others, *loci]


def _pairs_in(pieces: list[str], header: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Yield each entry's role (or None) and column, rejoining names that were split at commas."""
    headings = {*map(normalised, header)}
    first = 0
    while first < len(pieces):
        for stop in range(min(len(pieces), first + _MAX_NAME_PIECES), first, -1):
            role, column = _pair_of(pieces[first:stop], header)
            if normalised(column) in headings:
                break
        yield role, column
        first = stop


def _pair_of(pieces: list[str], header: Sequence[str]) -> tuple[str | None, str]:
    entry = ",".join(pieces)
    if "=" not in pieces[0] or matches(entry, header):
        return None, entry
    role, _, column = entry.partition("=")
    return role.strip(), column
