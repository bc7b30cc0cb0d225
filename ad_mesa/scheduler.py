"""Births and deaths inside any Mesa model."""

import math
import warnings
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet
from numpy.typing import ArrayLike

from ad_mesa import checks, mesa_versions
from ad_mesa.agents import Individual
from ad_mesa.checks import Floats, Integers
from ad_mesa.ecology import Ecology
from ad_mesa.ecology.ecology import require_fit
from ad_mesa.engine import faults
from ad_mesa.engine import layout as lay
from ad_mesa.engine.engine import ALGORITHMS, FOREVER, Engine, Options
from ad_mesa.engine.layout import Status
from ad_mesa.engine.randomness import new_streams
from ad_mesa.engine.reading import Population
from ad_mesa.errors import AlgorithmWarning
from ad_mesa.roster import Roster, new_life

RANKS = ("rate", "growth")
METHODS = ("auto", "thinning", "direct")
MAX_POPULATION = 2_000_000


def schedulers_of(model: mesa.Model) -> list["EventScheduler"]:
    """The model's schedulers, oldest first."""
    return list(getattr(model, "_event_schedulers", ()))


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
        method: For "gillespie". "thinning" costs the same per event at any N but needs bounded
            kernels; "direct" costs O(N). "auto" uses thinning while it is valid and faster.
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
        self.model = model
        self._roster = Roster(self, agent_type)
        self._warned = False
        seed = (model.rng if rng is None else np.random.default_rng(rng)).integers(2**63, size=4)
        self._engine = Engine(ecology, founders.shape[1], options, new_streams(seed.tolist()), 0)
        self.max_population = max_population
        self._require_room(len(founders))
        mesa_versions.prepare(model)
        self._engine.reset(founders, new_life(model.agent_id_counter, len(founders), 0.0), ecology)
        model.agent_id_counter += len(founders)
        model._event_schedulers = [*schedulers_of(model), self]
        self._warn_of_rank()
        self._roster.catch_up(self._engine)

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
        goal, end = self._goal(events, until)
        engine, start = self._current(), self.events
        engine.tally["next_id"] = self.model.agent_id_counter
        try:
            status = engine.advance(goal, end)
        finally:
            self.model.agent_id_counter = self._engine["next_id"]
            self._roster.catch_up(engine)
        if status == Status.COLLAPSED and self.events > start:
            warnings.warn(f"Stopped: {faults.STOPS[status]}.", AlgorithmWarning, stacklevel=2)
        return self.events - start

    def _goal(self, events: int | None, until: float | None) -> tuple[int, float]:
        """The total of events and the time at which a run is to end."""
        if events is None and until is None:
            raise TypeError("run needs events=... or until=...")
        goal = FOREVER if events is None else self.events + checks.count("events", events)
        if until is not None and checks.number("until", until) < self.time:
            raise ValueError(f"until={until} is in the past: the time is already {self.time}")
        return min(goal, FOREVER), math.inf if until is None else float(until)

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
        return self._current()["n"]

    @property
    def algorithm(self) -> str:
        """The algorithm's name."""
        return self._engine.options.algorithm

    @property
    def method(self) -> str:
        """The method now in use: "thinning" or "direct"."""
        return "thinning" if self._current().thinning else "direct"

    @property
    def stop_reason(self) -> str | None:
        """Why nothing more can happen, such as extinction; or None."""
        return faults.STOPS.get(self._current()["halted"] if self.size else Status.EXTINCT)

    @property
    def stop_time(self) -> float | None:
        """When it stopped, if it has. `time` goes on to any `until` that is asked for."""
        return min(self._engine["halted_time"], self.time) if self.stop_reason else None

    @property
    def traits(self) -> Floats:
        """The trait vectors, (N, d)."""
        return self._population().traits

    @property
    def ids(self) -> Integers:
        """Each individual's `unique_id`."""
        return self._population().life[:, lay.ID].astype(np.int64)

    @property
    def birth_rates(self) -> Floats:
        """Each individual's birth rate. Under thinning, a birth kernel makes this O(N²)."""
        return self._current().reading.rates(lay.BIRTH)

    @property
    def death_rates(self) -> Floats:
        """Each individual's death rate. Thinning keeps no rates, so there it costs O(N²)."""
        return self._current().reading.rates(lay.MORTALITY)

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
        traits, life, _ = self._population()
        require_fit(ecology, traits)
        self._engine.reset(traits, life, ecology)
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
        table = self._usable(traits)
        self._require_room(len(self._roster.complete()) + len(table))
        return AgentSet(self._roster.add(table, agent_type, self.time), random=self.model.random)

    def adopt(self, individual: Individual) -> None:
        """Move a living individual here from another scheduler of this model, as the same agent."""
        if not isinstance(individual, Individual):
            raise TypeError(f"adopt takes one Individual, not {individual!r}")
        if individual.scheduler is None or individual.model is not self.model:
            raise ValueError(f"{individual!r} must be alive, and in this scheduler's model")
        if individual.scheduler is not self:
            self._usable(individual.traits[None])
            self._require_room(len(self._roster.complete()) + 1)
            individual.scheduler._release(individual)
            self._roster.enrol(individual)

    # Behind the scenes

    def _usable(self, traits: ArrayLike) -> Floats:
        table = checks.trait_table("traits", traits, self._engine.d)
        self._engine.describe(table)
        return table

    def _require_room(self, size: int) -> None:
        if size > self.max_population:
            raise ValueError(f"{size} individuals exceed max_population={self.max_population}")

    def _change(self, individual: Individual, traits: ArrayLike) -> None:
        table = self._usable(traits)
        if len(table) != 1:
            raise ValueError(f"An individual has {self._engine.d} trait(s), so not {traits!r}")
        individual._traits = table[0]
        self._roster.enrol(individual)

    def _release(self, individual: Individual) -> None:
        self._roster.release(individual)

    def _rate_of(self, individual: Individual, side: int) -> float:
        return self._current().reading.rate_of(individual._id, side)

    def _current(self) -> Engine:
        """The engine, with all edits in effect."""
        self._roster.apply_edits(self._engine)
        return self._engine

    def _population(self) -> Population:
        return self._current().reading.population

    def _caution(self) -> str | None:
        """Why the algorithm does not suit the ecology, if it does not."""
        ecology, options = self.ecology, self._engine.options
        varies = ecology.birth_kernel is not None or not isinstance(ecology.birth, float)
        if not varies or options.algorithm == "gillespie" or options.rank != "rate":
            return None
        return (
            f"The birth rate varies, and {options.algorithm} with rank='rate' can then miss the "
            "singular point. Use rank='growth', or algorithm='gillespie'."
        )

    def _warn_of_rank(self) -> None:
        if not self._warned and (caution := self._caution()):
            self._warned = True
            warnings.warn(caution, AlgorithmWarning, stacklevel=3)
