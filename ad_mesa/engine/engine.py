"""The Python side of the engine: it takes individuals in, runs the loops, and saves its state."""

import copy
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.engine import (
    admitting,
    ancestry,
    choosing,
    direct,
    faults,
    snapshots,
    storage,
    thinning,
)
from ad_mesa.engine import layout as lay
from ad_mesa.engine.barrenness import is_frozen
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.layout import Packed, Status
from ad_mesa.engine.methods import Arrays
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.snapshots import Snapshot
from ad_mesa.engine.storage import Carried, Contents, carried_by, contents_of, slots_in
from ad_mesa.errors import SimulationError, SpeedWarning

FOREVER = 2**62
# Add one whenever most seeds come to give other histories. Run folders record it, so `resume` need
# not find that out by replay.
DRAW_ORDER = 1

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
_MESH_MISSED = 10_000  # individuals, from which a run with no mesh is worth a warning
_MOST_FRUITLESS = 1000
_PROPOSAL_STATE = ("reals", "wholes", "planned")


class Engine(Arrays):
    """The populations of one community, on one clock. Looking at it never changes its future."""

    def __init__(self, packed: Packed, options: Options, seed: Any, limit: int):
        super().__init__(packed, options, seed)
        self.limit = limit
        self.between_slices: Callable[[], None] = lambda: None  # may look, and may not edit
        self._said: set[str] = set()
        self._budget = 2**14
        self._checked = True  # whether the rates have been looked at since the last edit

    def reseed(self, seed: Any) -> None:
        """Draw from new random streams, from the next `reset` on."""
        self._set_streams(new_streams(seed))

    def describe(self, traits: Floats, life: Floats, packed: Packed | None = None) -> Floats:
        """The fields of these individuals. Raises ValueError if any is unusable."""
        return admitting.described(packed or self.packed, traits, life, self["time"])

    def _contents(self, traits: Floats, life: Floats, packed: Packed) -> Contents:
        """Individuals in order of id, sorted into their populations and described."""
        if len(self.dimensions) > 1:
            order = np.argsort(life[:, lay.HOME], kind="stable")
            traits, life = traits[order], life[order]
        people = self.describe(traits, life, packed)
        return Contents(people, life.copy(), self._state.nodes[: self["node_count"]])

    def reset(
        self,
        traits: Floats,
        life: Floats,
        packed: Packed | None = None,
        levels: Mapping[str, float] | None = None,
    ) -> None:
        """Go on from now with these individuals, and perhaps another ecology or other resources."""
        levels = {**self._levels(), **(levels or {})}
        if packed is not None:
            admitting.verify(packed, traits, life[:, lay.HOME])
            choosing.with_options(packed, self.options)
        contents = self._contents(traits, life, packed or self.packed)
        if packed is not None:
            box = thinning.everywhere(packed)
            if choosing.may_thin(packed, self.options):
                box = thinning.box_round(packed, contents.groups(len(self.dimensions)))
            if self.options.method == "thinning" and box.obstacle:
                raise ValueError(f"method='thinning' cannot be used: {box.obstacle}")
            self.packed, self._box = packed, box
            self._partition = thinning.Partition().numbers
            self._set_streams(self._streams())
            for sentence in packed.slow_functions():
                self._say_once(sentence)
        self._populate(contents, levels)

    def _levels(self) -> dict[str, float]:
        """The resources now; or, if they cannot be followed so far, at the last event."""
        state = self._state
        keys = list(self.packed.web.resources)
        try:
            return {key: self.reading.environment[key] for key in keys}
        except SimulationError:
            return dict(zip(keys, state.world[lay.SETTLED, 1:], strict=False))

    def resettle(
        self,
        traits: Floats,
        life: Floats,
        tree: ancestry.FamilyTree | None,
        clock: tuple[float, int],
        levels: Mapping[str, float],
    ) -> None:
        """Go on from a saved state. Any individual that is not in `tree` founds a line."""
        self.tally[["time", "events"]] = clock
        contents = self._contents(traits, life, self.packed)
        nodes = contents.nodes[:0] if tree is None else ancestry.grafted(tree, contents.life)
        self.tally["halted_time"] = self["time"]
        self.tally["mid_pair"] = self["events"] % 2  # under "paired", every odd event is a birth
        self._populate(contents._replace(nodes=nodes), levels)

    def _populate(self, contents: Contents, levels: Mapping[str, float]) -> None:
        packed = self.packed
        people, life, nodes = contents
        now = self["time"]
        if self.options.ancestry:
            traits = storage.traits_in(people, contents.homes, self.dimensions)
            contents = contents._replace(nodes=ancestry.with_founders(nodes, traits, life, now))
        groups = contents.groups(len(self.dimensions))
        carried = Carried(
            self.tally.copy(), self._state.populations.copy(), packed.world.copy(), self._rng
        )
        tally = carried.tally
        # Waiting times have no memory, so the event drawn on the old rates can be forgotten.
        tally[["pending", "halted", "fault_slot", "stalls"]] = lay.NOTHING, Status.OK, lay.NONE, 0
        tally["barren"] = 0
        tally["window"] = min(self["window"], 1.0)
        tally["halted_time"] = math.inf if len(people) else min(self["halted_time"], now)
        is_empty = np.array([not len(each) for each in groups])
        carried.populations["emptied"][is_empty & (carried.populations["n"] > 0)] = now
        known = {
            packed.keys[0]: now,
            **{k: v for k, v in levels.items() if k in packed.web.resources},
        }
        for key, level in known.items():
            carried.world[
                [lay.VALUE, lay.LEVEL, lay.SETTLED, lay.PLANNED], packed.keys.index(key)
            ] = level
        if self._may_thin and not self._box.serves(groups):
            self._box = thinning.box_round(packed, groups)
        if self._may_thin:
            self._partition = choosing.partition_for(
                packed, groups[0], self._box, self._partition
            ).numbers
        self._lay_out(contents, self._may_thin and not self._box.obstacle, carried)
        if self._may_mesh and len(people) >= choosing.SLOW_FROM:  # else the first review will do
            self._fit_mesh(0.0)
        self._checked = not packed.rules[0]["general"]
        for home, own in enumerate(groups if self.thinning and packed.rules[0]["audited"] else ()):
            for start in range(0, len(own), 1024):
                with packed.guard():
                    thinning.audit(self._state, home, start, min(start + 1024, len(own)), 8)

    # Telling of a slow method

    def _say_once(self, sentence: str) -> None:
        """Warn of something that makes the run slow."""
        if sentence not in self._said:
            self._said.add(sentence)
            warnings.warn(sentence, SpeedWarning, stacklevel=2)

    def _explain_direct(self) -> None:
        """Refuse the direct method if thinning was asked for; else say why a large run is slow."""
        options = self.options
        if options.method == "thinning" and self["n"]:
            if self.packed.rules[0]["timed"]:  # what has no bound may be about to go wrong
                self._try_direct()
            self._check_rates(range(len(self.packed.rates)))
            raise self._error(f"{self._box.obstacle}. Use method='auto'")
        is_free = (options.algorithm, options.method) == ("gillespie", "auto")
        if self._may_mesh and not self.meshed and self["n"] >= _MESH_MISSED and self["retreats"]:
            self._say_once(
                "The cost of an event grows with the population, since the rates are not smooth "
                "enough, over its range of traits and a little beyond, to be interpolated. If the "
                "trait spans several powers of ten, use its logarithm."
            )
        power = 1 + self.packed.web.kernels_age
        if self["n"] ** power >= choosing.SLOW_FROM and is_free:
            size = "the square of " * (power > 1) + "the population"
            reason = choosing.why_direct(self.packed, self._box)
            self._say_once(f"The cost of an event grows with {size}, since {reason}.")

    def _try_direct(self) -> None:
        """Raise whatever the direct method would within its next event."""
        twin = self.twin()
        twin.options = replace(self.options, method="direct")
        twin.advance(self["events"] + 1, self["time"] + 1e3 * self["window"])

    # Running

    def _error(self, cause: str) -> SimulationError:
        return SimulationError(
            f"Stopped at time {self['time']:g}, event {self['events']}: {cause}."
        )

    def _check_rates(self, rates: Any) -> None:
        if cause := faults.first_bad_rate(self.packed, self._state, self.reading, rates):
            raise self._error(cause)

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `faults.STOPS`."""
        if not self._checked:  # thinning would find a bad rate only when it proposes it
            rates = self.packed.rates
            is_cheap = (rates["kernel"] == lay.NONE) & (rates["reads_kernels"] == 0)
            self._check_rates(np.flatnonzero(is_cheap & (rates["row_address"] != 0)))
            self._checked = True
        start = self["time"]
        fruitless: Counter[int] = Counter()  # the times that it was BARREN, by the events so far
        while True:
            self._reading = None
            if not self.thinning:
                self._explain_direct()
            self._state.rules["limit"] = self.limit
            began = time.perf_counter()
            limits = (min(goal, self["review"]), until, self._budget)
            with self.packed.guard():
                if self.thinning:
                    outcome = thinning.run(self._state, self._index, self._proposals, *limits)
                else:
                    outcome = direct.run(self._state, self._index, self._mesh, *limits)
            self._reading = None
            status = Status(outcome)
            if status == Status.PAUSED:
                factor = _SLICE_SECONDS / (time.perf_counter() - began)
                self._budget = max(1, int(self._budget * min(factor, 4.0)))
                self.between_slices()
            elif status == Status.NEEDS_ROOM:
                state = self._state
                self._lay_out(contents_of(state), self.thinning, carried_by(state), self._kept())
                self.between_slices()  # a growing family tree can end every slice this way
            elif status == Status.BARREN and self.options.algorithm != "paired":
                self.tally["barren"] = 0
                cells = self._index.grid if self.thinning else self._state.heaps
                if is_frozen(self.packed, self._state, self.reading, cells):
                    return self._finish(Status.UNMATED, start, until)
                fruitless[self["events"]] += until == math.inf
                if fruitless[self["events"]] > _MOST_FRUITLESS:
                    return self._finish(status, start, until)
                self.between_slices()
            elif status in (Status.WASTEFUL, Status.UNBOUNDED):
                self._retreat(status)
            elif status == Status.OK and self["events"] >= self["review"]:
                self._review()
                self.between_slices()  # a population that keeps leaving its box is never paused
            else:
                return self._finish(status, start, until)

    def _finish(self, status: Status, start: float, until: float) -> Status:
        state = self._state
        has_waited = status == Status.UNMATED or (
            status == Status.STILL and state.rules[0]["timed"]
        )
        if has_waited:  # the wait for an event is undone
            self.tally["time"] = max(start, state.world[lay.SETTLED, 0])
        if status >= Status.EXTINCT:
            self.tally["halted"] = status
            self.tally["halted_time"] = min(self["halted_time"], self["time"])
        if status in (Status.EXTINCT, Status.STILL, Status.UNMATED) and until < math.inf:
            self.tally["time"] = until
        if status == Status.OK or status in faults.STOPS:
            return status
        reading = Reading(self.packed, state, self._cache, True)
        raise self._error(faults.cause_of(status, self.packed, state, reading))

    # Looking

    @property
    def _cache(self) -> Floats | None:
        return (
            None if self.thinning or self["stale"] or self.packed.web.kernels_age else self._index
        )

    @property
    def reading(self) -> Reading:
        """The living, their rates and their environment as they stand."""
        if self._reading is None:
            self._reading = Reading(self.packed, self._state, self._cache)
        return self._reading

    @property
    def sizes(self) -> list[int]:
        """The number in each population."""
        return self._state.populations["n"].tolist()

    @property
    def turnovers(self) -> list[int]:
        """Over the populations of a species, these add up to its births and deaths so far."""
        return self._state.populations["turnover"].tolist()

    @property
    def extinctions(self) -> dict[int, float]:
        """When each species died out, of those that have lived and have no members now."""
        groups = (self._state.populations[list(each)] for each in self.packed.web.species)
        times = {k: own["emptied"].max() for k, own in enumerate(groups) if not own["n"].any()}
        return {species: float(time) for species, time in times.items() if time >= 0}

    def anchor(self) -> None:
        """Make each living individual the anchor of its future descendants."""
        life = self._state.life
        slots = slots_in(self._state)
        life[slots, lay.ANCHOR] = life[slots, lay.ID]
        self._reading = None

    def family_tree(self) -> ancestry.FamilyTree:
        """The family tree of the living."""
        tree = ancestry.tree_of(self._state.nodes[: self["node_count"]], self.reading.living.life)
        return tree._replace(traits=storage.with_gaps(tree.traits, tree.homes, self.dimensions))

    # Saving

    def snapshot(self) -> Snapshot:
        """All that the future depends on, beside the ecology and the options, as plain arrays."""
        return {
            **snapshots.snapshot_of(self.packed, self._state),
            "rng": self._streams(),
            **{name: getattr(self._proposals, name) for name in _PROPOSAL_STATE},
            "box": self._box.edges,
            "bounds": self._box.bounds,
            "obstacle": np.array(self._box.obstacle or ""),
            "checked": np.array(self._checked),
            "mesh": self._mesh,
            "partition": self._partition,
            "bins" if self.thinning else "cache": self._kept()[0],
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Take up a `snapshot`."""
        self.tally["time"] = snapshot["time"]
        contents = self._contents(snapshot["traits"], snapshot["life"], self.packed)
        thin = "bins" in snapshot
        self._set_streams(snapshot["rng"])
        for name in _PROPOSAL_STATE:
            getattr(self._proposals, name)[:] = snapshot[name]
        edges = np.array(snapshot["box"]).reshape(self._state.box.shape)
        self._box = thinning.Box(
            edges, np.array(snapshot["bounds"]), str(snapshot["obstacle"]) or None
        )
        self._partition = np.array(snapshot["partition"])
        self._checked = bool(snapshot["checked"])
        carried = snapshots.carried_in(snapshot, self.packed, self._rng)
        kept = snapshot["bins" if thin else "cache"], snapshot["hull"], snapshot["mesh"]
        self._lay_out(contents._replace(nodes=np.array(snapshot["nodes"])), thin, carried, kept)
        self.tally["pending_slot"] += self._state.populations[self["pending_home"]]["first"]
        scratch = snapshot["scratch"]
        self._state.people[:, lay.TRAITS : lay.TRAITS + scratch.shape[1]] = scratch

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
