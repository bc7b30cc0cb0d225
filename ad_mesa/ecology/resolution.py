"""The resolved model, which is how the compiler, the theory and the analysis see a description."""

import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ad_mesa.ecology.ecology import Ecology, Transition, limits, require_fit
from ad_mesa.ecology.effects import Effect, EffectKind
from ad_mesa.ecology.environment import TIME, EnvironmentEntries, Resource, Sum
from ad_mesa.ecology.functions import composing, individual_state
from ad_mesa.ecology.functions.trait_functions import TraitFunction
from ad_mesa.ecology.functions.user_function import FOCAL_STATE, UserFunction
from ad_mesa.ecology.inheritance import Sexual, as_kernel, equivalent_mutation
from ad_mesa.ecology.kernels import Kernel
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, PopulationName

BIRTH = "birth"
MORTALITY = "mortality"
TRANSITION = "transition"
MOVE = "move"

# The key in the resolved model for each name that a function may read.
Scope = dict[str, str]


class Rate(NamedTuple):
    """The rate of one kind of event in one population, without the terms from its two kernels.

    Attributes:
        kind: BIRTH, MORTALITY, TRANSITION or MOVE.
        effects: What its event does, in order.
        function: The rate for one individual.
        keys: The key in the resolved model of each name that the function reads.
        title: What messages call the rate.
    """

    kind: str
    effects: tuple[Effect, ...]
    function: TraitFunction
    keys: tuple[str, ...]
    title: str


class ResolvedPopulation(NamedTuple):
    """One population of a resolved model.

    Attributes:
        name: The population's name, which is None for an `Ecology` alone.
        ecology: The user's ecology, rewritten. It has the traits of its species, its kernels
            respect wrapped traits, and functions that ask for an age or a position take individual
            states. It is always clonal: for a sexual population, its mutation is the
            `equivalent_mutation`.
        species: The index of the population's species.
        rates: Birth, mortality, and then any transitions and movement.
        scope: The key of each name that the population's functions may read.
        sex: The population's sexual reproduction, or None.
    """

    name: str | None
    ecology: Ecology
    species: int
    rates: tuple[Rate, ...]
    scope: Scope
    sex: Sexual | None


class ResolvedSum(NamedTuple):
    """A `Sum`, with the indices of the populations that it runs over."""

    declaration: Sum
    over: tuple[int, ...]


class ResolvedResource(NamedTuple):
    """A `Resource`, with the key of each name that its rate reads."""

    declaration: Resource
    keys: tuple[str, ...]


class WrappedAxis(NamedTuple):
    """A wrapped trait or a wrapped axis of space that two interacting individuals share.

    Attributes:
        name: What messages call it.
        other, focal: Its index in each individual's vector. An axis has a negative index, since the
            position comes last.
        low, period: Its lower bound and its length.
    """

    name: str
    other: int
    focal: int
    low: float
    period: float


class ResolvedModel:
    """A community in which populations have indices, and sums and resources have unique keys.

    A key is normally the name that the user gave. If a name in one population's own environment is
    also declared elsewhere, its key is "population.name".

    Attributes:
        names, members: The name and the description of each population.
        species: For each species, the indices of its populations.
        sums, kernel_sums: The sums without a kernel and those with one, by key.
        resources: The resources by key.
        period: The length of a season, or None.
        state_layout: The layout of an individual state.
        has_age_dependent_kernels: Whether any kernel changes as individuals grow older.
    """

    def __init__(
        self,
        populations: Mapping[PopulationName, Ecology],
        environment: EnvironmentEntries,
        transitions: Sequence[Transition],
        period: float | None,
    ):
        self.names: list[Any] = list(populations)
        self._populations = populations
        self._kernels: dict[tuple[str, int, int], Kernel] = {}
        ecologies = list(populations.values())
        self.period = _common_period(period, ecologies)
        self.sums: dict[str, ResolvedSum] = {}
        self.kernel_sums: dict[str, ResolvedSum] = {}
        self.resources: dict[str, ResolvedResource] = {}
        shared = {TIME: TIME, **{name: name for name in environment}}
        scopes = [{**shared, **self._own_keys(name, environment)} for name in self.names]
        everyone = tuple(range(len(scopes)))
        declarations = [(environment, shared, everyone)]
        for index, ecology in enumerate(ecologies):
            declarations.append((ecology.environment or {}, scopes[index], (index,)))
        for declaration in declarations:
            self._declare_sums(*declaration)
        for entries, scope, _ in declarations:
            self._declare_resources(entries, scope)
        sums = [total.declaration for total in self.kernel_sums.values()]
        rates = [self._rates_of(index, scopes[index], transitions) for index in everyone]
        functions = [rate.function for own in rates for rate in own]
        self.state_layout = individual_state.layout_of(ecologies, sums, functions)
        self.has_age_dependent_kernels = self.state_layout.has_age_dependent_kernels
        self.species = _species_among(rates)
        self._loci = [_common_loci(self._populations_of(k)) for k in range(len(self.species))]
        self.members = [self._member(index, rates[index], scopes[index]) for index in everyone]
        for indices in self.species:
            _warn_of_idle_mutation([self.members[index] for index in indices])

    @property
    def is_community(self) -> bool:
        """Whether the user gave a `Community`, so that the populations have names."""
        return self.names != [None]

    @property
    def is_plain(self) -> bool:
        """Whether the only events are one population's births and deaths, set by traits alone."""
        rates = self.rates
        kinds = [effect.kind for rate in rates for effect in rate.effects]
        reads = any(rate.keys for rate in rates) or self.state_layout.extra
        return kinds == [EffectKind.GIVE_BIRTH, EffectKind.DIE] and not reads

    @property
    def rates(self) -> list[Rate]:
        """The rates of all populations, in the order of the populations."""
        return [rate for member in self.members for rate in member.rates]

    @property
    def has_sex(self) -> bool:
        """Whether any population reproduces sexually."""
        return any(member.sex for member in self.members)

    def is_sexual(self, species: int) -> bool:
        """Whether any population of this species reproduces sexually."""
        return any(self.members[index].sex for index in self.species[species])

    @property
    def reads_time(self) -> bool:
        """Whether any rate or resource reads `t`."""
        readers: list[Rate | ResolvedResource] = [*self.rates, *self.resources.values()]
        return any(TIME in each.keys for each in readers)

    @property
    def species_names(self) -> list[Any]:
        """For each species, the names of its populations, joined by plus signs."""
        if not self.is_community:
            return [None]
        return ["+".join(self.names[index] for index in each) for each in self.species]

    def index_of(self, name: object) -> int:
        """Return the index of the population with this name."""
        if not self.is_community:
            raise ValueError(
                f"There is no population {name!r}: an Ecology alone is one population, with no "
                "name. Put it in a Community"
            )
        return self.names.index(checks.choice("population", name, self.names))

    def require_fit(self, dimensions: tuple[int, ...]) -> None:
        """Raise unless each population's ecology allows the number of traits given for it."""
        for member, d in zip(self.members, dimensions, strict=True):
            require_fit(member.ecology, np.zeros((0, d)))
            require_fit(self._populations[member.name], np.zeros((0, d)))

    def ecology_of(self, species: int) -> Ecology:
        """Return the ecology of a species' first population, for its traits and bounds."""
        return self.members[self.species[species][0]].ecology

    def of(self, index: int) -> str:
        """Return " of 'name'" for use in a message, or "" for an `Ecology` alone."""
        return f" of {self.names[index]!r}" if self.is_community else ""

    def kernel_of(self, key: str, over: int, focal: int) -> Kernel:
        """Return one term of a kernel sum: from a member of `over`, for a member of `focal`."""
        if (key, over, focal) not in self._kernels:
            declaration = self.kernel_sums[key].declaration
            ecologies = self.members[over].ecology, self.members[focal].ecology
            extra = self.state_layout.extra * self.state_layout.in_kernels
            assert declaration.kernel is not None
            kernel = self.state_layout.kernel(declaration.kernel)
            kernel = composing.kernel_between(kernel, *ecologies, declaration.weight, extra)
            self._kernels[key, over, focal] = kernel
        return self._kernels[key, over, focal]

    def circles_between(self, over: int, focal: int, with_space: bool) -> list[WrappedAxis]:
        """List the wrapped traits that two populations share, and if asked the wrapped axes."""
        others, own = self.members[over].ecology, self.members[focal].ecology
        traits = own.traits or ()
        circles = []
        for k, j, period in composing.shared_wrapped_traits(others, own):
            low = limits(own, len(traits))[0, j]
            circles.append(WrappedAxis(f"the wrapped trait {traits[j].name!r}", k, j, low, period))
        periods = self.state_layout.space.periods if with_space and self.state_layout.space else ()
        for axis, period in enumerate(periods, -len(periods)):
            if period:
                circles.append(WrappedAxis("the wrapped space", axis, axis, 0.0, period))
        return circles

    def loci_of(self, species: int, d: int) -> tuple[int, ...]:
        """Return the number of loci for each of a species' `d` traits, or () if it has none."""
        loci = self._loci[species]
        return () if loci is None else tuple(np.broadcast_to(loci, d).astype(int).tolist())

    def preference_of(self, population_index: int) -> Kernel | None:
        """Return a population's mate preference as a kernel of (father, mother), or None."""
        member = self.members[population_index]
        if not (member.sex and member.sex.preference):
            return None
        layout = self.state_layout._replace(in_kernels=self.state_layout.extra > 0)
        kernel = layout.kernel(as_kernel(member.sex.preference))
        return composing.kernel_between(kernel, member.ecology, member.ecology)

    def weight_of(self, key: str, over: int) -> TraitFunction:
        """Return one term of a sum without a kernel, from a member of population `over`."""
        weight = self.sums[key].declaration.weight
        if weight is None:
            return 1.0
        return composing.with_wrapped_optimum(weight, self.members[over].ecology)

    def _populations_of(self, species: int) -> dict[PopulationName, Ecology]:
        names = [self.names[index] for index in self.species[species]]
        return {name: self._populations[name] for name in names}

    def _member(self, index: int, rates: list[Rate], scope: Scope) -> ResolvedPopulation:
        name = self.names[index]
        species = next(k for k, indices in enumerate(self.species) if index in indices)
        ecology = _with_species_traits(self._populations[name], self._populations_of(species))
        if reproduction := ecology.reproduction:
            mutation = equivalent_mutation(reproduction, ecology.bounds)
            ecology = ecology.replace(reproduction=None, mutation=mutation)
        ecology = composing.with_wrapped_traits(self.state_layout.ecology(ecology))

        def rewritten(rate: Rate) -> Rate:
            function = self.state_layout.function(rate.function)
            return rate._replace(function=composing.with_wrapped_optimum(function, ecology))

        own = tuple(map(rewritten, rates))
        return ResolvedPopulation(name, ecology, species, own, scope, reproduction)

    def _own_keys(self, population: PopulationName, shared: EnvironmentEntries) -> Scope:
        """Give a key to each name in a population's own environment."""
        others = [each for name, each in self._populations.items() if name != population]
        taken = {*shared, *(name for each in others for name in each.environment or ())}
        own = self._populations[population].environment or ()
        return {name: f"{population}.{name}" if name in taken else name for name in own}

    def _declare_sums(self, entries: EnvironmentEntries, scope: Scope, default: tuple) -> None:
        """Register the sums of one environment. `default` holds the populations that declare it."""
        for name, entry in entries.items():
            if isinstance(entry, Sum):
                over = default if entry.over is None else tuple(map(self.index_of, entry.over))
                table = self.sums if entry.kernel is None else self.kernel_sums
                table[scope[name]] = ResolvedSum(entry, over)

    def _declare_resources(self, entries: EnvironmentEntries, scope: Scope) -> None:
        for name, entry in entries.items():
            if not isinstance(entry, Resource):
                continue
            title = f"the resource {scope[name]!r}"
            keys = self._keys(entry.rate, scope, title)
            if wrong := [key for key in keys if key in self.kernel_sums]:
                raise ValueError(
                    f"The resource {scope[name]!r} may not read {wrong[0]!r}: a sum with a kernel "
                    "has another value for each focal individual, and a resource is none. Use "
                    "Sum(weight=...)"
                )
            self.resources[scope[name]] = ResolvedResource(entry, keys)

    def _rates_of(self, index: int, scope: Scope, transitions: Sequence[Transition]) -> list[Rate]:
        ecology = self._populations[self.names[index]]
        if getattr(ecology.capacity, "first_parameter", None) == TIME:
            warnings.warn(
                f"The capacity{self.of(index)} is given the traits as its parameter t, and cannot "
                "read the time. For a seasonal capacity, write mortality=f(x, t, n) with n a Sum",
                stacklevel=2,
            )
        offspring = index if ecology.offspring is None else self.index_of(ecology.offspring)

        def rate(kind: str, function: TraitFunction, title: str, *effects: Effect) -> Rate:
            return Rate(kind, effects, function, self._keys(function, scope, title), title)

        of_whom = self.of(index)
        give_birth, die = Effect(EffectKind.GIVE_BIRTH, offspring), Effect(EffectKind.DIE, index)
        rates = [rate(BIRTH, ecology.birth, f"birth{of_whom}", give_birth)]
        rates.append(rate(MORTALITY, ecology.mortality, f"mortality{of_whom}", die))
        for each in transitions:
            source, target = self.index_of(each.source), self.index_of(each.target)
            if source == index:
                title = f"the transition from {each.source!r} to {each.target!r}"
                rates.append(rate(TRANSITION, each.rate, title, Effect(EffectKind.BECOME, target)))
        if ecology.space and ecology.space.move:
            move = Effect(EffectKind.MOVE, index)
            rates.append(rate(MOVE, ecology.space.move_rate, f"movement{of_whom}", move))
        return rates

    def _keys(self, function: TraitFunction, scope: Scope, title: str) -> tuple[str, ...]:
        """Look up the key of each name that a function reads."""
        if not isinstance(function, UserFunction):
            return ()
        _check_parameter_names(function, scope, title)
        if unknown := [name for name in function.reads if name not in scope]:
            raise ValueError(self._unknown_name_message(unknown[0], scope, title))
        return tuple(scope[name] for name in function.reads)

    def _unknown_name_message(self, name: str, scope: Scope, title: str) -> str:
        start = f"The function for {title} asks for {name!r}, which"
        for owner, ecology in self._populations.items():
            if name in (ecology.environment or ()):
                return (
                    f"{start} only {owner!r} may read. To share it, declare it in the Community's "
                    "environment"
                )
        close = [TIME] if name.lower() == "time" else difflib.get_close_matches(name, scope, 1, 0.5)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        return (
            f"{start} is not in the environment.{hint} It may read: {', '.join(scope)}. Any other "
            "parameter needs a default"
        )


def _with_species_traits(ecology: Ecology, species: Mapping[PopulationName, Ecology]) -> Ecology:
    """Give an ecology the traits or the bounds that any population of its species declares."""
    bounded = [each for each in species.values() if each.bounds is not None]
    named = [each for each in species.values() if each.traits is not None]
    dimensions = {each.dimension for each in species.values()} - {None}
    pairs = [np.array(each.bounds or (-np.inf, np.inf)) for each in bounded + named]
    agree = len(dimensions) <= 1 and all(np.all(each == pairs[0]) for each in pairs)
    if not agree or len({repr(each.traits) for each in named}) > 1:
        raise ValueError(
            f"The populations {list(species)} are one species, since offspring or transitions join "
            "them. So they must agree in their number of traits, and in any names and bounds"
        )
    if named and ecology.traits is None:
        return ecology.replace(traits=named[0].traits, bounds=None)
    if bounded and ecology.bounds is None:
        return ecology.replace(bounds=bounded[0].bounds)
    return ecology


def _common_loci(species: Mapping[PopulationName, Ecology]) -> float | Floats | None:
    """Check that the populations of a species agree on their loci, and return the number."""
    names = list(species)
    ecology = _with_species_traits(species[names[0]], species)
    given = [each.reproduction.loci for each in species.values() if each.reproduction]
    if all(each is None for each in given):
        return None
    if any(each is None or np.any(each != given[0]) for each in given):
        raise ValueError(f"The populations {names} are one species, so they need the same loci")
    if any(each.mutation.probability != 0 for each in species.values()):
        raise ValueError(
            f"The populations {names} are one species, whose traits follow from its loci. So "
            "none may have a mutation: alleles mutate by Sexual(mutation_rate=...)"
        )
    if ecology.bounds is None or not np.isfinite(ecology.bounds).all():
        raise ValueError(
            "Loci span a trait's bounds, so every trait needs finite ones: give "
            "Ecology(bounds=(low, high)), or bounds to each Trait"
        )
    for trait in ecology.traits or ():
        if trait.period:
            raise ValueError(
                f"The trait {trait.name!r} wraps, and loci that add up cannot span a circle. Use "
                "Sexual(segregation=...)"
            )
    return given[0]


def _check_parameter_names(function: UserFunction, scope: Scope, title: str) -> None:
    """Raise or warn where a parameter would not be given the value that its name suggests."""
    for name in (scope.keys() - {TIME}) & function.arguments.keys():
        raise ValueError(
            f"The function for {title} gives {name!r} a default, so it would not read the "
            "environment's value. Remove the default, or rename one of the two"
        )
    if function.catch_all and (unread := scope.keys() - {TIME, *function.reads}):
        raise ValueError(
            f"The function for {title} takes {function.catch_all}, which would be given nothing. "
            f"Give each thing that it reads a parameter of its own, such as {min(unread)}"
        )
    first = function.first_parameter
    start = f"The function for {title} is given the traits as its first parameter, {first}."
    if first in FOCAL_STATE and function.accepts_a_number():
        warnings.warn(f"{start} Did you mean f(x, {first})?", stacklevel=2)
    if TIME in function.arguments:
        warnings.warn(
            f"The function for {title} gives t a default, so t is always "
            f"{function.arguments[TIME]!r}. If you meant the time, remove the default",
            stacklevel=2,
        )
    if first in scope and first != TIME:
        raise ValueError(
            f"The function for {title} must take the traits first, even if it does not use them: "
            f"write f(x, {first})"
        )
    if first == TIME and function.accepts_a_number():
        warnings.warn(f"{start} If you meant the time, write f(x, t)", stacklevel=2)


def _warn_of_idle_mutation(members: list[ResolvedPopulation]) -> None:
    """Warn if the only populations of a species that mutate are those that never give birth."""
    mutating = [each for each in members if each.ecology.mutation.probability != 0]
    has_no_births = all(k.ecology.birth == 0 and not k.ecology.birth_kernel for k in mutating)
    if len(members) > len(mutating) > 0 and has_no_births:
        warnings.warn(
            f"{mutating[0].name!r} gives no births, so its mutation does nothing. Give it, or "
            "any sex, to the population of the parents",
            stacklevel=2,
        )


def _species_among(rates: list[list[Rate]]) -> list[tuple[int, ...]]:
    """Group populations into species, which are connected by births and transitions."""
    effects = [(index, rate.effects) for index, own in enumerate(rates) for rate in own]
    graph = nx.Graph((index, each.target) for index, own in effects for each in own)
    return sorted(tuple(sorted(each)) for each in nx.connected_components(graph))


def _common_period(period: float | None, ecologies: list[Ecology]) -> float | None:
    periods = {each.period for each in ecologies if each.period is not None}
    if period is None and len(periods) > 1:
        raise ValueError(
            f"The populations have the periods {sorted(periods)}. Give the Community one in which "
            "all of them repeat"
        )
    return period or next(iter(periods), None)
