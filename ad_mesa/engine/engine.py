"""The Python side of the engine: it owns the arrays, grows them, and calls the event loops."""

import copy
import math
import time
import warnings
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
from ad_mesa.errors import SimulationError, SpeedWarning

ALGORITHMS = ("gillespie", "max-death", "paired")
FOREVER = 2**62
# Add one whenever a snapshot comes to mean something else. Run folders record it, and `resume`
# restores no other. That a seed gives another history in another release, it finds out by replay.
DRAW_ORDER = 1

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
# Where the direct method stands in for thinning, the choice is reviewed after this many events.
_REVIEW_EVENTS = 4096
# A population may shrink within its box. So bounds are derived again after this many events, and
# under thinning after this many more for each individual.
_BOX_EVENTS = 2**17
_BOX_EVENTS_EACH = 32
_FOUNDERS_VERIFIED = 16
_SLOW_FROM = 2000  # individuals, for the direct method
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
        self._said: set[str] = set()
        self._budget = 2**14
        self._box = thinning.everywhere(packed)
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
        obstacle = thinning.obstacle(packed)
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
        if thin:
            thinning.impose(self._box, state)
        index = thinning.new_bins(state, kept) if thin else direct.new_cache(state, kept)
        if thin and kept is None:
            tally["credit"] = thinning.opening_credit(state)
            tally["settled"] = tally["events"]
            tally["tried"] = tally["proposed"] = 0
        if kept is None:
            wait = _BOX_EVENTS + _BOX_EVENTS_EACH * n if thin else _REVIEW_EVENTS
            tally["review"] = tally["events"] + wait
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
            with packed.guard():
                row = describe_all(state, people[start : start + 4096])
            if row >= 0:
                raise ValueError(faults.unusable(ecology, traits[start + row]))
        return people

    def reset(self, traits: Floats, life: Floats, packed: Packed | None = None) -> None:
        """Go on from now with these individuals, and perhaps another ecology."""
        if packed is None:
            people = self.describe(traits)
        else:
            require_fit(packed.ecology, traits)
            if len(traits):
                some = traits[:: -(-len(traits) // _FOUNDERS_VERIFIED)]
                packed.verify(np.vstack([probes(packed.ecology, traits), some]))
            people = self.describe(traits, self._with_options(packed))
            box = self._box_round(people, packed)
            self.packed, self._box = packed, box
            for sentence in packed.slow_functions():
                self._say_once(sentence)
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
        if self._may_thin(packed) and not self._box.serves(people):
            self._box = thinning.box_round(packed, people)
        thin = self._may_thin(packed) and self._box.is_bounded
        self._lay_out(people, life, nodes, thin)
        if thin and lay.USER in packed.parts["kind"][lay.COMPETITION : lay.CHANNELS]:
            for start in range(0, len(people), 1024):
                with packed.guard():
                    thinning.audit(self._state, start, min(start + 1024, len(people)), 8)

    # Choosing the method

    def _may_thin(self, packed: Packed) -> bool:
        return self.options.method == "thinning" or bool(packed.rules[0]["adaptive"])

    def _box_round(self, people: Floats, packed: Packed) -> thinning.Box:
        if not self._may_thin(packed):
            return thinning.everywhere(packed)
        box = thinning.box_round(packed, people)
        if self.options.method == "thinning" and not box.is_bounded:
            raise ValueError(f"method='thinning' cannot be used: {box.obstacle}")
        return box

    @property
    def _reviewing(self) -> bool:
        """Whether the loop is to stop when the events reach the tally's `review`."""
        if self.thinning:
            return bool(self.packed.rules[0]["boxed"])
        return self._may_thin(self.packed)

    def _review(self) -> None:
        """Derive the bounds again if that is due, and take the method that is now the cheaper."""
        people = self._contents()[0]
        events = self["events"]
        if self.thinning:
            self._box = thinning.box_round(self.packed, people)
            if self._box.is_bounded:
                thinning.impose(self._box, self._state)
                self.tally["tried"] = self["proposed"]  # the batch was drawn on the old bounds
                self.tally["review"] = events + _BOX_EVENTS + _BOX_EVENTS_EACH * len(people)
            else:
                self._lay_out(*self._contents(), thin=False)
            return
        # Deriving costs little beside the events of a large population, and much beside a small.
        is_due = len(people) >= _SLOW_FROM or events % _BOX_EVENTS < _REVIEW_EVENTS
        if is_due or (self._box.is_bounded and not self._box.serves(people)):
            self._box = thinning.box_round(self.packed, people)
        cost = thinning.proposals_per_event(self._state, people, self._box)
        if self._box.is_bounded and 2 * cost < thinning.allowance(self._state):
            self._lay_out(*self._contents(), thin=True)
        else:
            self.tally["review"] = events + _REVIEW_EVENTS

    def _say_once(self, sentence: str) -> None:
        """Warn of something that makes the run slow."""
        if sentence not in self._said:
            self._said.add(sentence)
            warnings.warn(sentence, SpeedWarning, stacklevel=2)

    def _explain_direct(self) -> None:
        """Refuse the direct method if thinning was asked for; else say why a large run is slow."""
        options = self.options
        if options.method == "thinning" and self["n"]:
            raise SimulationError(
                f"Stopped at time {self['time']:g}, event {self['events']}: {self._box.obstacle}. "
                "Use method='auto'."
            )
        if self["n"] >= _SLOW_FROM and (options.algorithm, options.method) == ("gillespie", "auto"):
            reason = thinning.obstacle(self.packed) or self._box.obstacle
            reason = reason or (
                "the kernel is far below its bound for nearly all pairs. If you know a closer "
                "bound, declare it with Kernel(function, bound=...)"
            )
            self._say_once(f"The cost of an event grows with the population, since {reason}.")

    # Running

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `faults.STOPS`."""
        while True:
            self._reading = None
            if not self.thinning:
                self._explain_direct()
            reviewing = self._reviewing
            stop = min(goal, self["review"]) if reviewing else goal
            self._state.rules["limit"] = self.limit
            began = time.perf_counter()
            limits = (stop, until, self._budget)
            with self.packed.guard():
                if self.thinning:
                    outcome = thinning.run(self._state, self._index, self._proposals, *limits)
                else:
                    outcome = direct.run(self._state, self._index, *limits)
            status = Status(outcome)
            if status == Status.PAUSED:
                factor = _SLICE_SECONDS / (time.perf_counter() - began)
                self._budget = max(1, int(self._budget * min(factor, 4.0)))
                self.between_slices()
            elif status == Status.NEEDS_ROOM:
                self._lay_out(*self._contents(), self.thinning, self._kept())
                self.between_slices()  # a growing family tree can end every slice this way
            elif status == Status.WASTEFUL:
                self._lay_out(*self._contents(), thin=False)
            elif status == Status.OK and reviewing and self["events"] >= self["review"]:
                self._review()
                self.between_slices()  # a population that keeps leaving its box is never paused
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
            "box": self._box.edges,
            "bounds": self._box.bounds,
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
        if "box" in snapshot:
            self._box = thinning.Box(np.array(snapshot["box"]), np.array(snapshot["bounds"]))
        kept = snapshot["bins" if thin else "cache"]
        self._lay_out(people, snapshot["life"], np.array(snapshot["nodes"]), thin, kept)
        self._state.people[:, lay.TRAITS : lay.TRAITS + self.d] = snapshot["scratch"]

    def twin(self) -> "Engine":
        """A copy with the same future, which warns of nothing that this one has warned of."""
        twin = copy.copy(self)
        twin._said = self._said  # noqa: SLF001
        return twin

    def __getstate__(self) -> tuple:
        return self.packed, self.options, self.limit, self.snapshot()

    def __setstate__(self, saved: tuple) -> None:
        packed, options, limit, snapshot = saved
        self.__init__(packed, options, 0, limit)  # type: ignore[misc]
        self.restore(snapshot)
