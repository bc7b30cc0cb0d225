"""The Python side of the engine: it owns the arrays, grows them, and calls the event loops."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.ecology.ecology import probes, require_fit
from ad_mesa.engine import ancestry, direct, faults, thinning
from ad_mesa.engine import layout as lay
from ad_mesa.engine.bins import new_bins
from ad_mesa.engine.deck import new_deck
from ad_mesa.engine.individuals import describe_all
from ad_mesa.engine.layout import Arrays, Status
from ad_mesa.engine.packing import Packed
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.storage import new_arrays, people_in
from ad_mesa.errors import SimulationError

ALGORITHMS = ("gillespie", "max-death", "paired")
FOREVER = 2**62

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
# Where the direct method stands in for thinning, the choice is reviewed after this many events.
_REVIEW_EVENTS = 4096
_DECK_STATE = ("reals", "wholes", "planned")


@dataclass(frozen=True)
class Options:
    """How to simulate. The scheduler has checked them."""

    algorithm: str
    rank: str
    method: str
    ancestry: bool


class Engine:
    """One population under one ecology. Looking at it never changes its future."""

    def __init__(self, ecology: Ecology, d: int, options: Options, rng: np.ndarray, limit: int):
        self.d, self.options, self.limit = d, options, limit
        self.ecology, self._packed = ecology, self._pack(ecology)
        self.tally = np.zeros(1, lay.TALLY)
        self._seed(rng)
        self._budget = 2**14
        self.between_slices: Callable[[], None] = lambda: None  # may look, and may not edit
        self._reading: Reading | None = None
        # These are set by `_lay_out`. The index is the bins under thinning, and else the cache.
        self._a: Arrays
        self._index: Any
        self.thinning = False
        people, life = self.describe(np.zeros((0, d))), np.zeros((0, lay.LIFE))
        self._lay_out(people, life, np.zeros((0, lay.NODE_TRAITS + d)), thin=False)

    def __getitem__(self, name: str) -> Any:
        """One of the counters in `layout.TALLY`."""
        return self.tally[name].item()

    def _seed(self, streams: np.ndarray) -> None:
        self._rng, self._deck = streams[:, 0].copy(), new_deck(streams[:, 1:].flatten())

    def _streams(self) -> np.ndarray:
        return np.column_stack([self._rng, self._deck.streams.view(np.uint64).reshape(4, -1)])

    # Building the arrays

    def _pack(self, ecology: Ecology) -> Packed:
        if self.options.method == "thinning" and (reason := thinning.obstacle(ecology)):
            raise ValueError(f"method='thinning' cannot be used: {reason}")
        packed = Packed(ecology, self.d)
        rules = packed.rules[0]
        rules["algorithm"] = ALGORITHMS.index(self.options.algorithm)
        rules["by_growth"], rules["tracing"] = self.options.rank == "growth", self.options.ancestry
        rules["adaptive"] = (
            self.options.algorithm == "gillespie"
            and self.options.method == "auto"
            and not thinning.obstacle(ecology)
        )
        return packed

    def _lay_out(
        self, people: Floats, life: Floats, nodes: Floats, thin: bool, kept: Any = None
    ) -> None:
        """Move the population into new arrays. `kept` carries over the cache or the bins."""
        n = len(people)
        a = new_arrays(self._packed, people, thin, self.tally, self._rng)
        a = a._replace(life=np.zeros((a.rules[0]["capacity"], lay.LIFE)), nodes=nodes)
        a.life[:n] = life
        if self.options.ancestry:
            nodes, a.life[:n, lay.NODE] = ancestry.pruned(nodes, life[:, lay.NODE])
            a = a._replace(nodes=np.pad(nodes, [(0, 8 * n + 2**14), (0, 0)]))
        tally = a.tally
        tally["node_count"] = len(nodes)
        index = new_bins(a, kept) if thin else direct.new_cache(a, kept)
        if thin and kept is None:
            tally["credit"], tally["settled"] = thinning.opening_credit(a), tally["events"]
            tally["card"] = tally["cards"] = 0
        # One statement, so that Ctrl-C leaves either the old state or the new.
        vars(self).update(tally=tally, _a=a, _index=index, thinning=thin, _reading=None)

    def _contents(self) -> tuple[Floats, Floats, Floats]:
        return people_in(self._a), self._a.life[: self["n"]], self._a.nodes[: self["node_count"]]

    def _kept(self) -> np.ndarray:
        return (self._index.place if self.thinning else self._index)[:, : self["n"]]

    def describe(
        self, traits: Floats, packed: Packed | None = None, ecology: Ecology | None = None
    ) -> Floats:
        """The fields of individuals with these traits. Raises ValueError if any is unusable."""
        packed, ecology = packed or self._packed, ecology or self.ecology
        require_fit(ecology, traits)
        people = np.zeros((len(traits), packed.rules[0]["fields"]))
        people[:, lay.TRAITS : lay.TRAITS + self.d] = traits
        a = new_arrays(packed, people[:0], True, self.tally, self._rng)
        for start in range(0, len(people), 4096):
            if (row := describe_all(a, people[start : start + 4096])) >= 0:
                raise ValueError(faults.unusable(ecology, traits[start + row]))
        return people

    def reset(self, traits: Floats, life: Floats, ecology: Ecology | None = None) -> None:
        """Go on from now with these individuals, and perhaps another ecology."""
        packed = self._packed if ecology is None else self._pack(ecology)
        people = self.describe(traits, packed, ecology)
        if ecology is not None and len(traits):
            packed.verify(probes(ecology, traits))
        self._packed, self.ecology = packed, ecology or self.ecology
        life, nodes = life.copy(), self._contents()[2]
        if self.options.ancestry:
            nodes = ancestry.with_founders(nodes, traits, life, self["time"])
        # Waiting times have no memory, so the event drawn on the old rates can be forgotten.
        self.tally["pending"], self.tally["halted"] = lay.NOTHING, Status.OK
        self.tally["halted_time"] = (
            math.inf if len(traits) else min(self["halted_time"], self["time"])
        )
        thin = self.options.method == "thinning" or bool(packed.rules[0]["adaptive"])
        self._lay_out(people, life, nodes, thin)
        if thin and lay.USER in packed.parts["kind"][lay.COMPETITION : lay.CHANNELS]:
            for start in range(0, len(people), 1024):
                thinning.audit(self._a, start, min(start + 1024, len(people)), 8)

    # Running

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `faults.STOPS`."""
        while True:
            self._reading = None
            reviewing = not self.thinning and self._a.rules[0]["adaptive"]
            stop = min(goal, self["review"]) if reviewing else goal
            self._a.rules["limit"] = self.limit
            began, limits = time.perf_counter(), (stop, until, self._budget)
            if self.thinning:
                status = Status(thinning.run(self._a, self._index, self._deck, *limits))
            else:
                status = Status(direct.run(self._a, self._index, *limits))
            if status == Status.PAUSED:
                factor = _SLICE_SECONDS / (time.perf_counter() - began)
                self._budget = max(1, int(self._budget * min(factor, 4.0)))
                self.between_slices()
            elif status == Status.NEEDS_ROOM:
                self._lay_out(*self._contents(), self.thinning, self._kept())
            elif status == Status.WASTEFUL:
                self.tally["review"] = self["events"] + _REVIEW_EVENTS
                self._lay_out(*self._contents(), thin=False)
            elif status == Status.OK and reviewing and self["events"] == self["review"]:
                self.tally["review"] += _REVIEW_EVENTS
                cost = thinning.proposals_per_event(self._a, self._contents()[0])
                if 2 * cost < thinning.allowance(self._a):
                    self._lay_out(*self._contents(), thin=True)
            else:
                return self._finish(status, until)

    def _finish(self, status: Status, until: float) -> Status:
        if status >= Status.EXTINCT:
            self.tally["halted"] = status
            self.tally["halted_time"] = min(self["halted_time"], self["time"])
        if status in (Status.EXTINCT, Status.STILL) and until < math.inf:
            self.tally["time"] = until
        if status == Status.OK or status in faults.STOPS:
            return status
        if status == Status.AT_LIMIT:
            cause = (
                f"the population reached max_population={self.limit}. Check that competition "
                "limits it, or raise max_population and run on"
            )
        elif status == Status.BAD_NEWBORN:
            mutant = self._a.people[lay.ACTOR, lay.TRAITS : lay.TRAITS + self.d]
            cause = f"for a mutant, {faults.unusable(self.ecology, mutant)}"
        elif status == Status.BAD_KERNEL:
            cause = faults.bad_kernel(self.ecology, self._a)
        else:
            rates = map(self.reading.rates, (lay.BIRTH, lay.MORTALITY))
            cause = faults.bad_rates(self.reading.population.traits, *rates)
        raise SimulationError(f"Stopped at time {self['time']:g}, event {self['events']}: {cause}.")

    # Looking

    @property
    def reading(self) -> Reading:
        """The population and its rates as they stand."""
        if self._reading is None:
            cache = None if self.thinning or self["stale"] else self._index
            self._reading = Reading(self.ecology, self._packed, self._a, cache)
        return self._reading

    def anchor(self) -> None:
        """Make each living individual the anchor of its future descendants."""
        life = self._contents()[1]
        life[:, lay.ANCHOR] = life[:, lay.ID]
        self._reading = None

    def family_tree(self) -> tuple[Floats, Floats]:
        """The pruned ancestry nodes, and each living individual's node in order of id."""
        return ancestry.pruned(self._contents()[2], self.reading.population.life[:, lay.NODE])

    # Saving

    def state(self) -> dict[str, Any]:
        """All that the future depends on, beside the ecology and the options, as plain arrays."""
        people, life, nodes = self._contents()
        counters = {name: self.tally[name][0] for name in lay.TALLY.names or ()}
        return {
            "traits": people[:, lay.TRAITS : lay.TRAITS + self.d],
            "life": life,
            "nodes": nodes,
            "rng": self._streams(),
            **{name: getattr(self._deck, name) for name in _DECK_STATE},
            "scratch": self._a.people[:, lay.TRAITS : lay.TRAITS + self.d],
            "bins" if self.thinning else "cache": self._kept(),
            **counters,
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take up a `state`."""
        people, thin = self.describe(state["traits"]), "bins" in state
        for name in lay.TALLY.names or ():
            self.tally[name] = state[name]
        self._seed(state["rng"])
        for name in _DECK_STATE:
            getattr(self._deck, name)[:] = state[name]
        kept = state["bins" if thin else "cache"]
        self._lay_out(people, state["life"], np.array(state["nodes"]), thin, kept)
        self._a.people[:, lay.TRAITS : lay.TRAITS + self.d] = state["scratch"]

    def __getstate__(self) -> tuple:
        # The arrays hold addresses of machine code, which mean nothing in another process.
        return (self.ecology, self.d, self.options, self._streams(), self.limit), self.state()

    def __setstate__(self, saved: tuple) -> None:
        self.__init__(*saved[0])  # type: ignore[misc]
        self.restore(saved[1])
