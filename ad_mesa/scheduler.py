"""Births and deaths inside any Mesa model."""

import math
import warnings
from typing import Any, NamedTuple

import mesa
import numpy as np
from mesa.agent import AgentSet
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.agents import Individual
from ad_mesa.checks import Floats, Integers
from ad_mesa.compiler import PackedEcology
from ad_mesa.ecology import Ecology, require_fit
from ad_mesa.engine import ALGORITHMS, FOREVER, STOPS, Engine, Options, Status
from ad_mesa.engine import layout as lay
from ad_mesa.errors import AlgorithmWarning
from ad_mesa.roster import Roster, checked_type, roster_of, rosters_of

RANKS = ("rate", "growth")
METHODS = ("auto", "thinning", "direct")
MAX_POPULATION = 2_000_000


def schedulers_of(model: mesa.Model) -> list["EventScheduler"]:
    """The model's schedulers, oldest first."""
    return [roster.scheduler for roster in rosters_of(model)]


class Limit(NamedTuple):
    """Where to stop: at so many events in all, or at a time, whichever comes first."""

    events: int
    time: float


def limit_after(scheduler: "EventScheduler", events: int | None, until: float | None) -> Limit:
    """Where a run of `events` more events, or up to time `until`, is to end."""
    if events is None and until is None:
        raise TypeError("run needs events=... or until=...")
    total = FOREVER if events is None else scheduler.events + checks.count("events", events)
    time = math.inf if until is None else checks.number("until", until)
    if time < scheduler.time:
        raise ValueError(f"until={until} is in the past: the time is already {scheduler.time}")
    return Limit(min(total, FOREVER), time)


def is_still(scheduler: "EventScheduler") -> bool:
    """Whether every rate is zero. That ends a run only if nothing will change the ecology."""
    return scheduler.stop_reason == STOPS[Status.STILL]


def caution_about(ecology: Ecology, options: Options) -> str | None:
    """Why the algorithm does not suit the ecology, if it does not."""
    varies = ecology.birth_kernel is not None or not isinstance(ecology.birth, float)
    if not varies or options.algorithm == "gillespie" or options.rank != "rate":
        return None
    return (
        f"The birth rate varies, and {options.algorithm} with rank='rate' can then miss the "
        "singular point. Use rank='growth', or algorithm='gillespie'."
    )


class EventScheduler:
    """An evolving population whose individuals are agents of `model`.

    Args:
        model: Any Mesa model. It may hold other agents, and other schedulers.
        ecology: The rules of birth, death and mutation.
        traits: The founders, (N,) or (N, d).
        algorithm: "gillespie" is exact. "max-death" kills whoever has the largest death rate.
            "paired" does too, and alternates births with deaths so that N stays fixed.
        rank: For the last two. "rate" takes the largest birth rate and the largest death rate.
            "growth" draws the parent in proportion to its birth rate and kills the individual
            with the least birth minus death, which is right where birth rates vary.
        method: For "gillespie". "thinning" costs the same per event at any N but needs kernels
            that have a bound, declared or derived; "direct" costs O(N). "auto" uses
            thinning while it is valid and faster.
        agent_type: `Individual` or a subclass. Offspring are of their parent's class.
        max_population: A birth beyond this raises `SimulationError`.
        ancestry: Whether to keep the survivors' family tree.
        rng: A seed for this scheduler's own random stream. By default it is drawn from `model.rng`.

    Between runs you may add, remove or change individuals and assign another `ecology`. All arrays
    are read-only copies whose rows align with `agents`, in order of `unique_id`.
    """

    def __init__(
        self,
        model: mesa.Model,
        ecology: Ecology,
        traits: ArrayLike,
        *,
        algorithm: str = "gillespie",
        rank: str = "rate",
        method: str = "auto",
        agent_type: type[Individual] = Individual,
        max_population: int = MAX_POPULATION,
        ancestry: bool = False,
        rng: Any = None,
    ):
        if not isinstance(model, mesa.Model) or not hasattr(model, "rng"):
            raise TypeError(f"model must be a mesa.Model whose __init__ has run, not {model!r}")
        options = Options(
            checks.choice("algorithm", algorithm, ALGORITHMS),
            checks.choice("rank", rank, RANKS),
            checks.choice("method", method, METHODS),
            bool(ancestry),
        )
        if method == "thinning" and algorithm != "gillespie":
            raise ValueError(f"method='thinning' is for algorithm='gillespie', not {algorithm!r}")
        founders = checks.trait_table("traits", traits)
        if not len(founders):
            raise ValueError("traits is empty: a population needs at least one founder")
        require_fit(ecology, founders)
        kind = checked_type(agent_type)
        source = model.rng if rng is None else np.random.default_rng(rng)
        seed = source.integers(2**63, size=4).tolist()
        self.model = model
        self._engine = Engine(PackedEcology(ecology, founders.shape[1]), options, seed, 0)
        self._roster = Roster(model, self, self._engine, kind)
        self._warned = False
        self.max_population = max_population
        self._require_room(len(founders))
        self._roster.found(founders)
        self._warn_of_rank()

    def __repr__(self) -> str:
        state = f"N={self.size}, time={self.time:g}, events={self.events}"
        return f"<EventScheduler {self.algorithm}: {state}>"

    def run(self, events: int | None = None, *, until: float | None = None) -> int:
        """Apply `events` more births and deaths, or all up to time `until`, whichever is fewer.

        It ends early if nothing more can happen; `stop_reason` then says why.

        Returns:
            The number of events applied.

        Raises:
            SimulationError: A rate is unusable, or the population has reached its limit.
        """
        start = self.events
        status = self._roster.advance(*limit_after(self, events, until))
        if status == Status.COLLAPSED and self.events > start:
            warnings.warn(f"Stopped: {STOPS[status]}.", AlgorithmWarning, stacklevel=2)
        return self.events - start

    # Looking

    @property
    def time(self) -> float:
        """The population's own clock. It is biological time only under "gillespie"."""
        return self._engine["time"]

    @property
    def events(self) -> int:
        """Births and deaths so far."""
        return self._engine["events"]

    @property
    def size(self) -> int:
        """N, the number of living individuals."""
        return self._roster.current()["n"]

    @property
    def algorithm(self) -> str:
        """The algorithm's name."""
        return self._engine.options.algorithm

    @property
    def method(self) -> str:
        """The method now in use: "thinning" or "direct"."""
        return "thinning" if self._roster.current().thinning else "direct"

    @property
    def stop_reason(self) -> str | None:
        """Why nothing more can happen, such as extinction; or None."""
        status = self._engine["halted"] if self.size else Status.EXTINCT
        return STOPS.get(status)

    @property
    def stop_time(self) -> float | None:
        """When it stopped, if it has. `time` goes on to any `until` that is asked for."""
        return min(self._engine["halted_time"], self.time) if self.stop_reason else None

    @property
    def traits(self) -> Floats:
        """The trait vectors, (N, d)."""
        return self._roster.population.traits

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._roster.population.ids

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a birth kernel makes this O(N²)."""
        return self._roster.current().reading.rates(lay.BIRTH)

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate. Thinning keeps no rates, so there it costs O(N²)."""
        return self._roster.current().reading.rates(lay.MORTALITY)

    @property
    def agents(self) -> AgentSet:
        """The individuals alive at this moment."""
        self._roster.complete()
        living = self._roster.agents
        return AgentSet([living[each] for each in sorted(living)], random=self.model.random)

    # Editing

    @property
    def ecology(self) -> Ecology:
        """The rules in force. Assign another to change them from now on."""
        return self._engine.ecology

    @ecology.setter
    def ecology(self, ecology: Ecology) -> None:
        traits, life, _ = self._roster.population
        require_fit(ecology, traits)
        self._engine.reset(traits, life, PackedEcology(ecology, self._engine.d))
        self._warn_of_rank()

    @property
    def max_population(self) -> int:
        """The limit on N. After reaching it, raise it and run on."""
        return self._engine.limit

    @max_population.setter
    def max_population(self, limit: int) -> None:
        checks.number("max_population", limit, high=2**30)
        self._engine.limit = checks.count("max_population", limit, low=1)

    def add(self, traits: ArrayLike, *, agent_type: type[Individual] | None = None) -> AgentSet:
        """Add individuals with these traits, (n, d), and return them."""
        table = self._roster.usable(traits)
        self._require_room(len(self._roster.complete()) + len(table))
        return AgentSet(self._roster.add(table, agent_type), random=self.model.random)

    def adopt(self, individual: Individual) -> None:
        """Move a living individual here from another scheduler of this model, as the same agent."""
        if not isinstance(individual, Individual):
            raise TypeError(f"adopt takes one Individual, not {individual!r}")
        if individual.scheduler is None or individual.model is not self.model:
            raise ValueError(f"{individual!r} must be alive, and in this scheduler's model")
        if individual.scheduler is not self:
            self._roster.usable(individual.traits[None])
            self._require_room(len(self._roster.complete()) + 1)
            roster_of(individual.scheduler).release(individual.unique_id)
            self._roster.enrol(individual.unique_id, individual)

    def _require_room(self, size: int) -> None:
        if size > self.max_population:
            raise ValueError(f"{size} individuals exceed max_population={self.max_population}")

    def _warn_of_rank(self) -> None:
        caution = caution_about(self.ecology, self._engine.options)
        if caution and not self._warned:
            self._warned = True
            warnings.warn(caution, AlgorithmWarning, stacklevel=3)
