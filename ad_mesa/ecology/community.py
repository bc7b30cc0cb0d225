"""Several populations on one clock."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ad_mesa.ecology.ecology import Ecology
from ad_mesa.ecology.environment import Resource, Sum, checked_environment
from ad_mesa.ecology.functions.trait_functions import TraitFunction, checked_trait_function
from ad_mesa.ecology.parts import FrozenDict, Part
from ad_mesa.ecology.resolution import ResolvedModel
from ad_mesa.support import checks

MOST_POPULATIONS = 2000


class Transition(Part):
    """Individuals pass from one population to another, as in maturing or migrating.

    They keep their traits, their ids and their agents. Each passage counts as an event.

    Args:
        source, target: The names of the two populations.
        rate: For each individual: a number, or a function like `mortality`.
    """

    source: str
    target: str
    rate: TraitFunction

    def __init__(self, source: str, target: str, rate: float | Callable[..., Any]):
        if not (isinstance(source, str) and isinstance(target, str)):
            raise TypeError(f"A Transition joins two names, not {source!r} and {target!r}")
        if source == target:
            raise ValueError(f"A Transition needs two populations, but both are {source!r}")
        self._set(
            source=source, target=target, rate=checked_trait_function("rate", rate, may_read=True)
        )


class Community(Part):
    """Populations that share a clock and an environment: species, stages or patches.

    Populations that `offspring` or a transition joins are one species, and have the same traits.

    Args:
        populations: An `Ecology` for each name. Its `competition` acts within it alone.
        environment: `Sum`s and `Resource`s by name, which every population may read.
        transitions: Ways from one population to another.
        period: The length of a season, if rates that read `t` repeat. The theory needs it.
    """

    populations: Mapping[str, Ecology]
    environment: Mapping[str, Sum | Resource]
    transitions: tuple[Transition, ...]
    period: float | None

    def __init__(
        self,
        populations: Mapping[str, Ecology],
        environment: Mapping[str, Sum | Resource] | None = None,
        *,
        transitions: Sequence[Transition] = (),
        period: float | None = None,
    ):
        if not isinstance(populations, Mapping) or not populations:
            raise TypeError(
                f"populations must be a dictionary such as {{'prey': Ecology(...)}}, "
                f"not {populations!r}"
            )
        if len(populations) > MOST_POPULATIONS:
            raise ValueError(
                f"A Community may have up to {MOST_POPULATIONS:,} populations, not "
                f"{len(populations):,}: the cost of each event grows with their number. For many "
                "species, use one population whose traits tell them apart; for many sites, a Space"
            )
        for name, ecology in populations.items():
            if not isinstance(name, str) or not name:
                raise TypeError(f"A population's name must be text, not {name!r}")
            if not isinstance(ecology, Ecology):
                raise TypeError(f"The population {name!r} must be an Ecology, not {ecology!r}")
        passages = (transitions,) if isinstance(transitions, Transition) else tuple(transitions)
        if not all(isinstance(each, Transition) for each in passages):
            raise TypeError(f"transitions must be a list of Transitions, not {transitions!r}")
        self._set(
            populations=FrozenDict(populations),
            environment=checked_environment({} if environment is None else environment),
            transitions=passages,
            period=None if period is None else checks.positive("period", period),
        )
        self._set(
            _resolved=ResolvedModel(dict(populations), self.environment, passages, self.period)
        )

    def __getitem__(self, name: str) -> Ecology:
        return self.populations[checks.choice("population", name, self.populations)]

    @property
    def dimension(self) -> None:
        """None, since species may differ in their number of traits."""
        return None

    def replace(self, **changes: Any) -> "Community":
        """A copy with some arguments changed."""
        arguments = {name: value for name, value in vars(self).items() if name[0] != "_"}
        for name in changes:
            checks.choice("argument of Community", name, arguments)
        return Community(**{**arguments, **changes})


def resolve(ecology: Ecology | Community) -> ResolvedModel:
    """The description with every name resolved. An `Ecology` alone is a community of one."""
    if not isinstance(ecology, Ecology | Community):
        raise TypeError(f"ecology must be an Ecology or a Community, not {ecology!r}")
    if "_resolved" not in vars(ecology):  # only now, since in a Community it may read other names
        assert isinstance(ecology, Ecology)
        vars(ecology)["_resolved"] = ResolvedModel({None: ecology}, {}, (), None)
    return vars(ecology)["_resolved"]
