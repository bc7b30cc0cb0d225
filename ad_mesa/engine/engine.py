"""The Python side of the engine: it owns the arrays, grows them, and calls the event loops."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology, probes, require_fit
from ad_mesa.engine import ancestry, direct, faults, thinning
from ad_mesa.engine import layout as lay
from ad_mesa.engine.individuals import describe_all
from ad_mesa.engine.layout import Packed, State, Status
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.snapshots import Snapshot, stored_name
from ad_mesa.engine.storage import new_state, people_in
from ad_mesa.errors import SimulationError

ALGORITHMS = ("gillespie", "max-death", "paired")
FOREVER = 2**62
# Add one whenever a seed comes to give another history, or a snapshot to mean something else.
# Run folders record it, and by it `resume` knows what it can make again.
DRAW_ORDER = 1

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
# Where the direct method stands in for thinning, the choice is reviewed after this many events.
_REVIEW_EVENTS = 4096
_PROPOSAL_STATE = ("reals", "wholes", "planned")


@dataclass(frozen=True)
class Options:
    """How to simulate. The scheduler has checked them."""

    algorithm: str
    rank: str
    method: str
    ancestry: bool


class Engine:
    """One population under one ecology. Looking at it never changes its future."""

    def __init__(self, packed: Packed, options: Options, seed: Any, limit: int):
        self.d = packed.d
        self.options = options
        self.limit = limit
        self.packed = self._with_options(packed)
        self.tally = np.zeros(1, lay.TALLY)
        self.reseed(seed)
        self.between_slices: Callable[[], None] = lambda: None  # may look, and may not edit
        self._budget = 2**14
        self._reading: Reading | None = None
        # These are set by `_lay_out`. The index is the bins under thinning, and else the cache.
        self._state: State
        self._index: Any
        self.thinning = False
        nobody = self.describe(np.zeros((0, self.d)))
        self._lay_out(nobody, np.zeros((0, lay.LIFE)), self._no_nodes(), thin=False)

    @property
    def ecology(self) -> Ecology:
        """The rules in force."""
        return self.packed.ecology

    def __getitem__(self, name: str) -> Any:
        """One of the counters in `layout.TALLY`."""
        return self.tally[name].item()

    def reseed(self, seed: Any) -> None:
        """Draw from new random streams, from the next `reset` on."""
        self._set_streams(new_streams(seed))

    def _set_streams(self, streams: np.ndarray) -> None:
        self._rng = streams[:, 0].copy()
        self._proposals = thinning.new_proposals(streams[:, 1:].flatten())

    def _streams(self) -> np.ndarray:
        lanes = self._proposals.streams.view(np.uint64).reshape(4, -1)
        return np.column_stack([self._rng, lanes])

    # Building the arrays

    def _with_options(self, packed: Packed) -> Packed:
        options = self.options
        obstacle = thinning.obstacle(packed.ecology)
        if options.method == "thinning" and obstacle:
            raise ValueError(f"method='thinning' cannot be used: {obstacle}")
        rules = packed.rules[0]
        rules["algorithm"] = ALGORITHMS.index(options.algorithm)
        rules["by_growth"] = options.rank == "growth"
        rules["tracing"] = options.ancestry
        free_to_choose = options.algorithm == "gillespie" and options.method == "auto"
        rules["adaptive"] = free_to_choose and not obstacle
        return packed

    def _no_nodes(self) -> Floats:
        return np.zeros((0, lay.NODE_TRAITS + self.d))

    def _lay_out(
        self, people: Floats, life: Floats, nodes: Floats, thin: bool, kept: Any = None
    ) -> None:
        """Move the population into new arrays. `kept` carries over the cache or the bins."""
        n = len(people)
        state = new_state(self.packed, people, thin, self.tally, self._rng)
        state = state._replace(life=np.zeros((state.rules[0]["capacity"], lay.LIFE)), nodes=nodes)
        state.life[:n] = life
        if self.options.ancestry:
            nodes, state.life[:n, lay.NODE] = ancestry.pruned(nodes, life[:, lay.NODE])
            state = state._replace(nodes=np.pad(nodes, [(0, 8 * n + 2**14), (0, 0)]))
        tally = state.tally
        tally["node_count"] = len(nodes)
        index = thinning.new_bins(state, kept) if thin else direct.new_cache(state, kept)
        if thin and kept is None:
            tally["credit"] = thinning.opening_credit(state)
            tally["settled"] = tally["events"]
            tally["tried"] = tally["proposed"] = 0
        # One statement, so that Ctrl-C leaves either the old state or the new.
        vars(self).update(tally=tally, _state=state, _index=index, thinning=thin, _reading=None)

    def _contents(self) -> tuple[Floats, Floats, Floats]:
        return (
            people_in(self._state),
            self._state.life[: self["n"]],
            self._state.nodes[: self["node_count"]],
        )

    def _kept(self) -> np.ndarray:
        return (self._index.place if self.thinning else self._index)[:, : self["n"]]

    def describe(self, traits: Floats, packed: Packed | None = None) -> Floats:
        """The fields of individuals with these traits. Raises ValueError if any is unusable."""
        packed = packed or self.packed
        ecology = packed.ecology
        require_fit(ecology, traits)
        people = np.zeros((len(traits), packed.rules[0]["fields"]))
        people[:, lay.TRAITS : lay.TRAITS + self.d] = traits
        state = new_state(packed, people[:0], True, self.tally, self._rng)
        for start in range(0, len(people), 4096):
            if (row := describe_all(state, people[start : start + 4096])) >= 0:
                raise ValueError(faults.unusable(ecology, traits[start + row]))
        return people

    def reset(self, traits: Floats, life: Floats, packed: Packed | None = None) -> None:
        """Go on from now with these individuals, and perhaps another ecology."""
        if packed is None:
            people = self.describe(traits)
        else:
            people = self.describe(traits, self._with_options(packed))
            if len(traits):
                packed.verify(probes(packed.ecology, traits))
            self.packed = packed
        life = life.copy()
        self._populate(people, life, self._contents()[2])

    def resettle(
        self,
        traits: Floats,
        life: Floats,
        tree: ancestry.FamilyTree | None,
        time: float,
        events: int,
    ) -> None:
        """Go on from a saved population and clock. Whoever is not in `tree` founds a new line."""
        people = self.describe(traits)
        life = life.copy()
        nodes = self._no_nodes() if tree is None else ancestry.grafted(tree, life)
        self.tally["time"] = self.tally["halted_time"] = time
        self.tally["events"] = events
        self.tally["mid_pair"] = events % 2  # under "paired", every odd event is a birth
        self._populate(people, life, nodes)

    def _populate(self, people: Floats, life: Floats, nodes: Floats) -> None:
        packed = self.packed
        traits = people[:, lay.TRAITS : lay.TRAITS + self.d]
        if self.options.ancestry:
            nodes = ancestry.with_founders(nodes, traits, life, self["time"])
        # Waiting times have no memory, so the event drawn on the old rates can be forgotten.
        self.tally["pending"] = lay.NOTHING
        self.tally["halted"] = Status.OK
        if len(traits):
            self.tally["halted_time"] = math.inf
        else:
            self.tally["halted_time"] = min(self["halted_time"], self["time"])
        thin = self.options.method == "thinning" or bool(packed.rules[0]["adaptive"])
        self._lay_out(people, life, nodes, thin)
        if thin and lay.USER in packed.parts["kind"][lay.COMPETITION : lay.CHANNELS]:
            for start in range(0, len(people), 1024):
                thinning.audit(self._state, start, min(start + 1024, len(people)), 8)

    # Running

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `faults.STOPS`."""
        while True:
            self._reading = None
            reviewing = not self.thinning and self._state.rules[0]["adaptive"]
            stop = min(goal, self["review"]) if reviewing else goal
            self._state.rules["limit"] = self.limit
            began = time.perf_counter()
            limits = (stop, until, self._budget)
            if self.thinning:
                status = Status(thinning.run(self._state, self._index, self._proposals, *limits))
            else:
                status = Status(direct.run(self._state, self._index, *limits))
            if status == Status.PAUSED:
                factor = _SLICE_SECONDS / (time.perf_counter() - began)
                self._budget = max(1, int(self._budget * min(factor, 4.0)))
                self.between_slices()
            elif status == Status.NEEDS_ROOM:
                self._lay_out(*self._contents(), self.thinning, self._kept())
                self.between_slices()  # a growing family tree can end every slice this way
            elif status == Status.WASTEFUL:
                self.tally["review"] = self["events"] + _REVIEW_EVENTS
                self._lay_out(*self._contents(), thin=False)
            elif status == Status.OK and reviewing and self["events"] == self["review"]:
                self.tally["review"] += _REVIEW_EVENTS
                cost = thinning.proposals_per_event(self._state, self._contents()[0])
                if 2 * cost < thinning.allowance(self._state):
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
            mutant = self._state.people[lay.ACTOR, lay.TRAITS : lay.TRAITS + self.d]
            cause = f"for a mutant, {faults.unusable(self.ecology, mutant)}"
        elif status == Status.BAD_KERNEL:
            cause = faults.bad_kernel(self.ecology, self._state)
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
            self._reading = Reading(self.packed, self._state, cache)
        return self._reading

    def anchor(self) -> None:
        """Make each living individual the anchor of its future descendants."""
        life = self._contents()[1]
        life[:, lay.ANCHOR] = life[:, lay.ID]
        self._reading = None

    def family_tree(self) -> ancestry.FamilyTree:
        """The family tree of the living."""
        return ancestry.tree_of(self._contents()[2], self.reading.population.life)

    # Saving

    def snapshot(self) -> Snapshot:
        """All that the future depends on, beside the ecology and the options, as plain arrays."""
        people, life, nodes = self._contents()
        counters = {stored_name(name): self.tally[name][0] for name in lay.TALLY.names or ()}
        return {
            "traits": people[:, lay.TRAITS : lay.TRAITS + self.d],
            "life": life,
            "nodes": nodes,
            "rng": self._streams(),
            **{name: getattr(self._proposals, name) for name in _PROPOSAL_STATE},
            "scratch": self._state.people[:, lay.TRAITS : lay.TRAITS + self.d],
            "bins" if self.thinning else "cache": self._kept(),
            **counters,
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Take up a `snapshot`."""
        people = self.describe(snapshot["traits"])
        thin = "bins" in snapshot
        for name in lay.TALLY.names or ():
            self.tally[name] = snapshot[stored_name(name)]
        self._set_streams(snapshot["rng"])
        for name in _PROPOSAL_STATE:
            getattr(self._proposals, name)[:] = snapshot[name]
        kept = snapshot["bins" if thin else "cache"]
        self._lay_out(people, snapshot["life"], np.array(snapshot["nodes"]), thin, kept)
        self._state.people[:, lay.TRAITS : lay.TRAITS + self.d] = snapshot["scratch"]

    def __getstate__(self) -> tuple:
        return self.packed, self.options, self.limit, self.snapshot()

    def __setstate__(self, saved: tuple) -> None:
        packed, options, limit, snapshot = saved
        self.__init__(packed, options, 0, limit)  # type: ignore[misc]
        self.restore(snapshot)
