"""A community with every name resolved: what the compiler, the theory and the analysis read."""

import difflib
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ad_mesa.ecology import sex
from ad_mesa.ecology.ecology import Ecology, limits, require_fit
from ad_mesa.ecology.environment import TIME, Resource, Sum
from ad_mesa.ecology.functions import composing, individual_state
from ad_mesa.ecology.functions.trait_functions import TraitFunction, reads_of
from ad_mesa.ecology.functions.user_function import FOCAL_STATE, UserFunction
from ad_mesa.ecology.kernels import Kernel
from ad_mesa.support import checks

BIRTH = "birth"
MORTALITY = "mortality"
TRANSITION = "transition"
MOVE = "move"


class Rate(NamedTuple):
    """One kind of event, apart from what `competition` and `birth_kernel` add to it.

    Attributes:
        target: The population that the newborn or the individual enters. For a death, its own.
        keys: For each name that the function reads, its key in the web.
        title: What messages call it.
    """

    kind: str
    target: int
    function: TraitFunction
    keys: tuple[str, ...]
    title: str


class Member(NamedTuple):
    """One population.

    Attributes:
        name: None for an `Ecology` alone.
        ecology: With the traits of its species, with kernels that measure round any circle, and
            with functions of bodies where they ask for an age or a position. It is clonal: if the
            population has `sex`, its mutation is the `equivalent_mutation`.
        rates: Birth, mortality, and then any transitions and movement.
        scope: The key of each name that its functions may read.
    """

    name: str | None
    ecology: Ecology
    species: int
    rates: tuple[Rate, ...]
    scope: dict[str, str]
    sex: sex.Sexual | None


class Total(NamedTuple):
    """A `Sum`, and the populations that it is over."""

    described: Sum
    over: tuple[int, ...]


class Stock(NamedTuple):
    """A `Resource`, and the key of each name that its rate reads."""

    described: Resource
    keys: tuple[str, ...]


class Circle(NamedTuple):
    """A wrapped trait or axis that two individuals share.

    Attributes:
        name: What messages call it.
        other, focal: Its place in each one's vector. That of an axis counts from the end.
    """

    name: str
    other: int
    focal: int
    low: float
    period: float


class ResolvedModel:
    """Populations by number, and sums and resources by key.

    A key is the name itself. Where one population's own name is also declared elsewhere, its key
    is "population.name".

    Attributes:
        species: The numbers of the populations in each.
        sums, kernel_sums: Those with one value for everyone, and those with a kernel.
        body: What an individual has beside its traits.
        kernels_age: Whether any kernel changes as individuals grow older.
    """

    def __init__(
        self,
        populations: dict[Any, Ecology],
        environment: Mapping[str, Sum | Resource],
        transitions: tuple[Any, ...],
        period: float | None,
    ):
        self.names: list[Any] = list(populations)
        self._populations = populations
        self._kernels: dict[tuple[str, int, int], Kernel] = {}
        self.period = _common_period(period, populations)
        self.sums: dict[str, Total] = {}
        self.kernel_sums: dict[str, Total] = {}
        self.resources: dict[str, Stock] = {}
        shared = {TIME: TIME, **{name: name for name in environment}}
        scopes = [{**shared, **self._own_keys(name, environment)} for name in self.names]
        everyone = tuple(range(len(scopes)))
        declarations = [(environment, shared, everyone)]
        for index, ecology in enumerate(populations.values()):
            declarations.append((ecology.environment or {}, scopes[index], (index,)))
        for declaration in declarations:
            self._declare_sums(*declaration)
        for entries, scope, _ in declarations:
            self._declare_resources(entries, scope)
        ecologies = list(populations.values())
        sums = [total.described for total in self.kernel_sums.values()]
        self.body = individual_state.body_of(ecologies, sums, transitions)
        self.has_age_dependent_kernels = individual_state.has_age_dependent_kernels(ecologies, sums)
        rates = [self._rates_of(index, scopes[index], transitions) for index in everyone]
        self.species = _species_among(rates)
        self._loci = [self._common_loci(species) for species in range(len(self.species))]
        self.members: list[Member] = []
        for index, name in enumerate(self.names):
            species = next(k for k, each in enumerate(self.species) if index in each)
            ecology = self._with_traits_of(species, populations[name])
            if reproduction := ecology.reproduction:
                mutation = sex.equivalent_mutation(reproduction, ecology.bounds)
                ecology = ecology.replace(reproduction=None, mutation=mutation)
            ecology = composing.with_wrapped_traits(self.body.ecology(ecology))
            own = tuple(
                rate._replace(function=composing.with_wrapped_optimum(rate.function, ecology))
                for rate in rates[index]
            )
            self.members.append(Member(name, ecology, species, own, scopes[index], reproduction))
        for mates in self.species:
            _warn_of_idle_mutation([self.members[index] for index in mates])

    @property
    def is_community(self) -> bool:
        """Whether its populations have names."""
        return self.names != [None]

    @property
    def is_plain(self) -> bool:
        """Whether it is one population whose rates read nothing but traits."""
        reads = any(rate.keys for rate in self.members[0].rates)
        return len(self.members) == 1 and not reads and not self.body.extra

    @property
    def rates(self) -> list[Rate]:
        """Those of all the populations in turn."""
        return [rate for member in self.members for rate in member.rates]

    @property
    def has_sex(self) -> bool:
        """Whether any population reproduces sexually."""
        return any(member.sex for member in self.members)

    def is_sexual(self, species: int) -> bool:
        """Whether any population of this species does."""
        return any(self.members[population_index].sex for population_index in self.species[species])

    @property
    def reads_time(self) -> bool:
        """Whether any rate or resource reads `t`."""
        keys = [rate.keys for rate in self.rates]
        keys += [stock.keys for stock in self.resources.values()]
        return any(TIME in each for each in keys)

    @property
    def species_names(self) -> list[Any]:
        """For each species, the names of its populations, joined by plus signs."""
        if not self.is_community:
            return [None]
        return ["+".join(self.names[index] for index in each) for each in self.species]

    def index_of(self, name: Any) -> int:
        """A population's number."""
        if not self.is_community:
            raise ValueError(
                f"There is no population {name!r}: an Ecology alone is one population, with no "
                "name. Put it in a Community"
            )
        return self.names.index(checks.choice("population", name, self.names))

    def require_fit(self, dimensions: tuple[int, ...]) -> None:
        """Raise unless each population's ecology suits this number of traits."""
        for member, d in zip(self.members, dimensions, strict=True):
            require_fit(member.ecology, np.zeros((0, d)))
            require_fit(self._populations[member.name], np.zeros((0, d)))

    def ecology_of(self, species: int) -> Ecology:
        """That of a species' first population, which has its traits and bounds."""
        return self.members[self.species[species][0]].ecology

    def of(self, index: int) -> str:
        """Words that say whose something is, if there is a choice."""
        return f" of {self.names[index]!r}" if self.is_community else ""

    def kernel_of(self, key: str, over: int, focal: int) -> Kernel:
        """What one individual of population `over` adds to a kernel sum for one of `focal`."""
        if (key, over, focal) not in self._kernels:
            described = self.kernel_sums[key].described
            ecologies = self.members[over].ecology, self.members[focal].ecology
            extra = self.body.extra * self.body.in_kernels
            kernel = self.body.kernel(described.kernel)
            kernel = composing.kernel_between(kernel, *ecologies, described.weight, extra)
            self._kernels[key, over, focal] = kernel
        return self._kernels[key, over, focal]

    def circles_between(self, over: int, focal: int, with_space: bool) -> list[Circle]:
        """Those round which a kernel between two populations measures the shorter way."""
        others, own = self.members[over].ecology, self.members[focal].ecology
        traits = own.traits or ()
        circles = [
            Circle(
                f"the wrapped trait {traits[j].name!r}",
                k,
                j,
                limits(own, len(traits))[0, j],
                period,
            )
            for k, j, period in composing.shared_wrapped_traits(others, own)
        ]
        periods = self.body.space.periods if with_space and self.body.space else ()
        for axis, period in enumerate(periods, -len(periods)):
            circles += [Circle("the wrapped space", axis, axis, 0.0, period)] if period else []
        return circles

    def loci_of(self, species: int, d: int) -> tuple[int, ...]:
        """The number for each of a species' d traits; nothing if it has no loci."""
        loci = self._loci[species]
        return () if loci is None else tuple(np.broadcast_to(loci, d).astype(int).tolist())

    def preference_of(self, population_index: int) -> Kernel | None:
        """A population's, as a kernel of the father's body and the mother's."""
        member = self.members[population_index]
        kernel = sex.as_kernel(member.sex.preference if member.sex else None)
        if kernel is None:
            return None
        body = self.body._replace(in_kernels=self.body.extra > 0)
        ecologies = member.ecology, member.ecology
        return composing.kernel_between(body.kernel(kernel), *ecologies, None, body.extra)

    def weight_of(self, key: str, over: int) -> TraitFunction:
        """What one individual of a population adds to a sum without a kernel."""
        weight = self.sums[key].described.weight
        if weight is None:
            return 1.0
        return composing.with_wrapped_optimum(weight, self.members[over].ecology)

    # Resolving names

    def _own_keys(self, population: Any, shared: Mapping[str, Any]) -> dict[str, str]:
        others = [each for name, each in self._populations.items() if name != population]
        taken = {*shared, *(name for each in others for name in each.environment or ())}
        own = self._populations[population].environment or ()
        return {name: f"{population}.{name}" if name in taken else name for name in own}

    def _declare_sums(self, entries: Mapping, scope: dict[str, str], everyone: tuple) -> None:
        for name, entry in entries.items():
            if isinstance(entry, Sum):
                over = everyone if entry.over is None else tuple(map(self.index_of, entry.over))
                table = self.sums if entry.kernel is None else self.kernel_sums
                table[scope[name]] = Total(entry, over)

    def _declare_resources(self, entries: Mapping, scope: dict[str, str]) -> None:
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
            self.resources[scope[name]] = Stock(entry, keys)

    def _rates_of(self, index: int, scope: dict[str, str], transitions: tuple) -> list[Rate]:
        ecology = self._populations[self.names[index]]
        if getattr(ecology.capacity, "first_parameter", None) == TIME:
            warnings.warn(
                f"The capacity{self.of(index)} is given the traits as its parameter t, and cannot "
                "read the time. For a seasonal capacity, write mortality=f(x, t, n) with n a Sum",
                stacklevel=2,
            )
        nursery = index if ecology.offspring is None else self.index_of(ecology.offspring)
        given = [
            (BIRTH, nursery, ecology.birth, f"birth{self.of(index)}"),
            (MORTALITY, index, ecology.mortality, f"mortality{self.of(index)}"),
        ]
        for each in transitions:
            source, target = self.index_of(each.source), self.index_of(each.target)
            if source == index:
                title = f"the transition from {each.source!r} to {each.target!r}"
                given.append((TRANSITION, target, each.rate, title))
        if ecology.space and ecology.space.move:
            given.append((MOVE, index, ecology.space.move_rate, f"movement{self.of(index)}"))
        return [
            Rate(kind, target, self.body.shape(function), self._keys(function, scope, title), title)
            for kind, target, function, title in given
        ]

    def _keys(self, function: Any, scope: dict[str, str], title: str) -> tuple[str, ...]:
        if isinstance(function, UserFunction):
            _refuse_unread_names(function, scope, title)
        for name in reads_of(function):
            if name not in scope:
                raise ValueError(self._unknown(name, scope, title))
        return tuple(scope[name] for name in reads_of(function))

    def _unknown(self, name: str, scope: dict[str, str], title: str) -> str:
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

    def _common_loci(self, species: int) -> Any:
        names = [self.names[index] for index in self.species[species]]
        ecologies = {name: self._populations[name] for name in names}
        return sex.common_loci(ecologies, self._with_traits_of(species, ecologies[names[0]]))

    def _with_traits_of(self, species: int, ecology: Ecology) -> Ecology:
        """The ecology, with the traits or the bounds that any population of its species gives."""
        names = [self.names[index] for index in self.species[species]]
        mates = [self._populations[name] for name in names]
        bounded = [each for each in mates if each.bounds is not None]
        named = [each for each in mates if each.traits is not None]
        dimensions = {each.dimension for each in mates} - {None}
        pairs = [np.array(each.bounds or (-np.inf, np.inf)) for each in bounded + named]
        agree = len(dimensions) <= 1 and all(np.all(each == pairs[0]) for each in pairs)
        if not agree or len({repr(each.traits) for each in named}) > 1:
            raise ValueError(
                f"The populations {names} are one species, since offspring or transitions join "
                "them. So they must agree in their number of traits, and in any names and bounds"
            )
        if named and ecology.traits is None:
            return ecology.replace(traits=named[0].traits, bounds=None)
        if bounded and ecology.bounds is None:
            return ecology.replace(bounds=bounded[0].bounds)
        return ecology


def _refuse_unread_names(function: UserFunction, scope: dict[str, str], title: str) -> None:
    """Raise where a parameter has a name from the environment, but would not be given its value."""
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
    if function.first_parameter in FOCAL_STATE and function.accepts_a_number():
        warnings.warn(
            f"The function for {title} is given the traits as its first parameter, "
            f"{function.first_parameter}. Did you mean f(x, {function.first_parameter})?",
            stacklevel=2,
        )
    if TIME in function.arguments:
        warnings.warn(
            f"The function for {title} gives t a default, so t is always "
            f"{function.arguments[TIME]!r}. If you meant the time, remove the default",
            stacklevel=2,
        )
    first = function.first_parameter
    if first in scope and first != TIME:
        raise ValueError(
            f"The function for {title} must take the traits first, even if it does not use them: "
            f"write f(x, {first})"
        )
    if first == TIME and function.accepts_a_number():
        warnings.warn(
            f"The function for {title} is given the traits as its first parameter, t. If you meant "
            "the time, write f(x, t)",
            stacklevel=2,
        )


def _warn_of_idle_mutation(members: list[Member]) -> None:
    """Where a species' only mutation is given to a stage that has no offspring."""
    mutating = [each for each in members if each.ecology.mutation.probability != 0]
    is_barren = all(k.ecology.birth == 0 and not k.ecology.birth_kernel for k in mutating)
    if len(members) > len(mutating) > 0 and is_barren:
        warnings.warn(
            f"{mutating[0].name!r} gives no births, so its mutation does nothing. Give it, or "
            "any sex, to the population of the parents",
            stacklevel=2,
        )


def _species_among(rates: list[list[Rate]]) -> list[tuple[int, ...]]:
    ways = nx.Graph((index, rate.target) for index, own in enumerate(rates) for rate in own)
    return sorted(tuple(sorted(each)) for each in nx.connected_components(ways))


def _common_period(period: float | None, populations: dict[Any, Ecology]) -> float | None:
    periods = {each.period for each in populations.values() if each.period is not None}
    if period is None and len(periods) > 1:
        raise ValueError(
            f"The populations have the periods {sorted(periods)}. Give the Community one in which "
            "all of them repeat"
        )
    return period or next(iter(periods), None)
