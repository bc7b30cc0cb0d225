"""A community, which is several populations that are simulated together."""

from collections.abc import Mapping, Sequence

from ad_mesa.ecology.ecology import Ecology, Transition
from ad_mesa.ecology.environment import Resource, Sum, checked_environment
from ad_mesa.ecology.parts import FrozenDict, Part
from ad_mesa.ecology.resolution import ResolvedModel
from ad_mesa.support import checks

MAX_POPULATIONS = 2000


class Community(Part):
    """Populations that share a clock and an environment: species, life stages or patches.

    Populations that are joined by `offspring` or by a transition are one species, and have the same
    traits. `community[name]` gives the `Ecology` of one population.

    Args:
        populations: An `Ecology` for each population's name. Its `competition` and `birth_kernel`
            act only within that population.
        environment: `Sum`s and `Resource`s by name, which every population may read.
        transitions: The `Transition`s by which individuals pass between populations.
        period: The length of a season, if the rates that read `t` repeat. The theory needs it.

    Examples:
        >>> import ad_mesa as ad
        >>> hare = ad.Ecology(birth=1, mortality=lambda x, lynxes: 0.1 * lynxes)
        >>> lynx = ad.Ecology(birth=lambda x, hares: 0.01 * hares, mortality=0.5)
        >>> counts = {"hares": ad.Sum(over="hare"), "lynxes": ad.Sum(over="lynx")}
        >>> community = ad.Community({"hare": hare, "lynx": lynx}, counts)
        >>> model = ad.EvolutionModel(community, {"hare": [0.0] * 40, "lynx": [0.0] * 2}, rng=0)
        >>> model.scheduler["lynx"].birth_rates.round(3).tolist()
        [0.4, 0.4]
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
        if len(populations) > MAX_POPULATIONS:
            raise ValueError(
                f"A Community may have up to {MAX_POPULATIONS:,} populations, not "
                f"{len(populations):,}: the cost of each event grows with their number. For many "
                "species, use one population whose traits tell them apart; for many sites, a Space"
            )
        for name, ecology in populations.items():
            if not isinstance(name, str) or not name:
                raise TypeError(f"A population's name must be text, not {name!r}")
            if not isinstance(ecology, Ecology):
                raise TypeError(f"The population {name!r} must be an Ecology, not {ecology!r}")
        listed = (transitions,) if isinstance(transitions, Transition) else tuple(transitions)
        if not all(isinstance(each, Transition) for each in listed):
            raise TypeError(f"transitions must be a list of Transitions, not {transitions!r}")
        self._set(
            populations=FrozenDict(populations),
            environment=checked_environment({} if environment is None else environment),
            transitions=listed,
            period=None if period is None else checks.positive("period", period),
        )
        resolved = ResolvedModel(dict(populations.items()), self.environment, listed, self.period)
        self._set(_resolved=resolved)

    def __getitem__(self, name: str) -> Ecology:
        return self.populations[checks.choice("population", name, self.populations)]

    @property
    def dimension(self) -> None:
        """Always None, since species may differ in their number of traits."""
        return None

    def replace(self, **changes: object) -> "Community":
        """Return a copy with some arguments changed.

        Args:
            **changes: New values for any arguments of `Community`.
        """
        arguments = self._arguments()
        for name in changes:
            checks.choice("argument of Community", name, arguments)
        arguments.update(changes)
        return Community(**arguments)


def resolve(ecology: Ecology | Community) -> ResolvedModel:
    """Return the resolved model, which is cached. An `Ecology` alone is a community of one."""
    if not isinstance(ecology, Ecology | Community):
        raise TypeError(f"ecology must be an Ecology or a Community, not {ecology!r}")
    # An Ecology is not resolved when it is made, since it may read the names of a later Community.
    if isinstance(ecology, Ecology) and "_resolved" not in vars(ecology):
        vars(ecology)["_resolved"] = ResolvedModel({None: ecology}, {}, (), None)
    return vars(ecology)["_resolved"]
