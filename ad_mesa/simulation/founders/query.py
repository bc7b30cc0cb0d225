"""What is asked of a table: the roles that a model has, and the columns that a user has named."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ad_mesa.ecology import ResolvedModel
from ad_mesa.recording.tables import AGE, POSITIONS
from ad_mesa.simulation.founders.headers import is_locus, matches, normalised, trait_number

POPULATION = "population"
_MAX_NAME_PIECES = 10  # into which commas may cut one name
# The headings that stand for each role, of which the first that a table has is read.
HEADINGS = {
    AGE: (AGE,),
    POPULATION: (POPULATION, "species"),
    **{
        role: (role, axis, f"position_{axis}", f"pos_{axis}", f"{axis}_position", f"{axis}_coord")
        for role, axis in zip(POSITIONS, "xy", strict=True)
    },
}

PopulationName = str | None  # None for an Ecology alone
# The trait columns in order, among which may be "role=column"; or the column for each role.
Columns = Sequence[str | int] | Mapping[str, str | int | None]


@dataclass(frozen=True)
class Schema:
    """What a model's individuals have.

    Attributes:
        traits: For each population, each trait's name or None. The list is empty if the founders
            are to decide the number of traits.
        axes: The number of coordinates in a position.
        with_loci: The populations that have loci.
    """

    traits: Mapping[PopulationName, Sequence[str | None]] = field(
        default_factory=lambda: {None: []}
    )
    has_age: bool = False
    axes: int = 0
    with_loci: frozenset[PopulationName] = frozenset()

    @classmethod
    def of(cls, resolved: ResolvedModel, dimensions: Sequence[int] | None = None) -> "Schema":
        """That of an ecology, whose populations may be known to have these numbers of traits."""
        traits: dict[PopulationName, Sequence[str | None]] = {}
        with_loci = set()
        for population_index, member in enumerate(resolved.members):
            same_species = [resolved.members[k] for k in resolved.species[member.species]]
            implied = max(each.ecology.dimension or 0 for each in same_species)
            names = [trait.name for trait in member.ecology.traits or ()]
            traits[member.name] = names or [None] * (
                dimensions[population_index] if dimensions else implied
            )
            if any(each.sex and each.sex.loci is not None for each in same_species):
                with_loci.add(member.name)
        return cls(traits, resolved.body.has_age, resolved.body.axes, frozenset(with_loci))

    def joined(self, other: "Schema") -> "Schema":
        """The same, with any ages, positions and loci that the other has."""
        has_age = self.has_age or other.has_age
        axes = max(self.axes, other.axes)
        return Schema(self.traits, has_age, axes, self.with_loci | other.with_loci)

    @property
    def is_community(self) -> bool:
        """Whether its populations have names."""
        return None not in self.traits

    @property
    def trait_names(self) -> list[str]:
        """The names of all the traits that have one."""
        return list(dict.fromkeys(name for own in self.traits.values() for name in own if name))

    @property
    def state_roles(self) -> list[str]:
        """Its roles for an age and a position."""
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


@dataclass(frozen=True)
class Query:
    """A model's schema and a user's `columns`, with the way to advise that user."""

    schema: Schema = field(default_factory=Schema)
    columns: Columns = ()
    is_from_python: bool = False

    def advice(self, role: str, column: str | None = "COLUMN") -> str:
        """How to give a role a column, or with None no column, as the end of a sentence."""
        if self.is_from_python:
            return f"give ad.FounderTable(table, columns={ {role: column} })"
        return f"add {role}={column or ''} to --columns"

    @property
    def advice_on_traits(self) -> str:
        """How to name the trait columns, as a sentence."""
        way = "ad.FounderTable(table, columns=[...])" if self.is_from_python else "--columns"
        return f"Name the trait columns with {way}"

    def choice_in(self, header: Sequence[str]) -> ColumnChoice:
        """The user's `columns`. The header shows which commas and = signs are part of a name."""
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
        # A trait may be called x or age. The key trait_k can always stand for it.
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
        """Every individual has an age, even if no rate reads it."""
        schema = self.schema
        others = [AGE, *POSITIONS[: schema.axes], *[POPULATION] * schema.is_community]
        loci = ["locus_0_0, …"] * bool(schema.with_loci)
        return [*schema.trait_names, "trait_0, …", *others, *loci]


def _pairs_in(pieces: list[str], header: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Each entry's role, if it has one, and its column. A name with a comma comes in pieces."""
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
