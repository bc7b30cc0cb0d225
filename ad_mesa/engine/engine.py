"""The Python side of the engine: it runs the event loops, and saves its state."""

import copy
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ad_mesa.engine import choosing, direct, snapshots, thinning
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.diagnostics.stagnation import Stagnation
from ad_mesa.engine.environment.brackets import is_at_or_after
from ad_mesa.engine.indexes import ancestry
from ad_mesa.engine.populating import Populated
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.snapshots import Snapshot
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state import storage
from ad_mesa.engine.state.layout import Packed, Status
from ad_mesa.engine.state.storage import carried_by, contents_of, slots_in
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import SimulationError, SpeedWarning
from ad_mesa.support.types import Integers

FOREVER = 2**62
# Add one whenever most seeds come to give other histories. Run folders record it, so `resume` need
# not find that out by replay.
DRAW_ORDER = 1

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
# In a run with no `until`, rates that are zero for this long are taken to be zero for ever.
_LONGEST_DORMANCY = 1e30
_FAULTS = (Status.BAD_KERNEL, Status.BAD_RATES, Status.BAD_RESOURCE)  # that a draw may meet
_PROPOSAL_STATE = ("reals", "wholes", "planned")


class Engine(Populated):
    """The populations of one community, on one clock. Looking at it never changes its future."""

    def __init__(self, packed: Packed, options: Options, seed: Any, limit: int):
        super().__init__(packed, options, seed)
        self.limit = limit
        self.between_slices: Callable[[], None] = lambda: None  # may look, and may not edit
        self._budget = 2**14

    # Running

    def _check_rates(self, rates: Any) -> None:
        if cause := faults.first_bad_rate(self.packed, self._state, self.reading, rates):
            raise self._error(cause)

    def _cheap_rates(self) -> Integers:
        """The RATEs that may change, and whose values take no sum over the population."""
        rates = self.packed.rates
        is_cheap = (rates["kernel"] == lay.NONE) & (rates["reads_kernels"] == 0)
        return np.flatnonzero(is_cheap & (rates["row_address"] != 0))

    def _refuse_direct(self) -> SimulationError:
        """Why a run that must use thinning cannot go on."""
        if self.packed.rules[0]["timed"]:  # what has no bound may be about to go wrong
            twin = self.twin()
            twin.options = replace(self.options, method="direct")
            with ignoring_warnings(SpeedWarning):
                twin.advance(self["events"] + 1, self["time"] + 1e3 * self["window"])
        self._check_rates(range(len(self.packed.rates)))
        return self._error(f"{self._box.obstacle}. Use method='auto'")

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `faults.STOPS`."""
        self._compare(until)
        if not self._checked:  # thinning would find a bad rate only when it proposes it
            self._check_rates(self._cheap_rates())
            self._checked = True
        start = self["time"]
        keeps_moving = self["halted"] == Status.ONLY_MOVES and until < math.inf
        if keeps_moving:
            self.tally["halted"] = Status.OK
        status = self._run(goal, until)
        if keeps_moving and status == Status.OK:
            status = Status.ONLY_MOVES
        return self._finish(status, start, until)

    def _run(self, goal: int, until: float) -> Status:
        """Call the event loop, and do what it asks for, until it is done or cannot go on."""
        rounds: Counter[int] = Counter()  # the times that it was BARREN, by the events so far
        last_round = math.nan  # the time of the latest
        while True:
            if self.options.method == "thinning" and not self.thinning and self["n"]:
                if not is_at_or_after(self["time"], until):
                    raise self._refuse_direct()
                self.tally["time"] = until
                return Status.OK
            while self._suspect_times and self._suspect_times[0] < self["time"]:
                self._suspect_times.pop(0)
            pause = min([until, *self._suspect_times[:1]])
            status = self._run_slice(min(goal, self["review"]), pause, until)
            if status == Status.NEEDS_ROOM:
                state = self._state
                self._lay_out(contents_of(state), self.thinning, carried_by(state), self._kept())
            elif status == Status.STALLED and self.options.algorithm != "paired":
                self.tally["barren"] = 0
                rounds[self["events"]] += 1
                self._state.monitor["is_coarse"] |= self["time"] == last_round
                last_round = self["time"]
                cells = self._index.grid if self.thinning else self._state.heaps
                stagnation = Stagnation(self.packed, self._state, self.reading, cells)
                if stop := stagnation.verdict(rounds[self["events"]], until):
                    return stop
            elif status in (Status.LOW_ACCEPTANCE, Status.UNBOUNDED):
                self._retreat(status)
            elif status == Status.OK and self["events"] >= self["review"]:
                self._review()
            elif status == Status.OK and self["time"] == pause < until:
                self._check_rates(np.flatnonzero(self.packed.rates["estimate_end"]))
                self._suspect_times.pop(0)
            elif status != Status.PAUSED:
                return status
            self._compare(until)
            self.between_slices()

    def _run_slice(self, goal: int, pause: float, until: float) -> Status:
        """One call of the compiled loop, whose budget is fitted to the time that it takes.

        Args:
            pause, until: The time at which this call is to end at the latest, and the whole run.
        """
        state = self._state
        self._reading = None
        if not self.thinning:
            self._notices.of_direct_method(self.packed, self.options, state, self._box)
        state.rules["limit"] = self.limit
        state.rules["longest_window"] = _LONGEST_DORMANCY if until == math.inf else math.inf
        state.monitor["effort"] = 0
        began = time.perf_counter()
        with self.packed.guard():
            if self.thinning:
                outcome = thinning.run(
                    state, self._index, self._proposals, goal, pause, self._budget
                )
            else:
                outcome = direct.run(state, self._index, self._mesh, goal, pause, self._budget)
        self._reading = None
        if outcome == Status.PAUSED:
            factor = _SLICE_SECONDS / (time.perf_counter() - began)
            self._budget = max(1, int(self._budget * min(factor, 4.0)))
        if outcome not in _FAULTS:
            self._notices.of_monitor(self.packed, state)
        return Status(outcome)

    def _finish(self, status: Status, start: float, until: float) -> Status:
        state = self._state
        rules = state.rules[0]
        if status in (Status.NO_MATES, Status.ZERO_TOTAL_RATE) and rules["general"]:
            self.tally["time"] = max(start, state.world[lay.SETTLED, 0])  # the wait is undone
        if status >= Status.EXTINCT:
            self.tally["halted"] = status
            since = self["last_event" if status == Status.ONLY_MOVES else "time"]
            self.tally["halted_time"] = min(self["halted_time"], since)
        if status in (Status.EXTINCT, Status.ZERO_TOTAL_RATE, Status.NO_MATES) and until < math.inf:
            self.tally["time"] = until
        self._reading = None
        if status == Status.OK or status in faults.STOPS:
            return status
        if self._lies_ahead(status, until):
            self._wait_before_fault(until)
            return Status.OK
        reading = Reading(self.packed, state, self._cache, True)
        raise self._error(faults.cause_of(status, self.packed, state, reading))

    def _lies_ahead(self, status: Status, until: float) -> bool:
        """Whether a fault was met only in drawing the next event, at a time beyond this run."""
        rules = self._state.rules[0]
        changes = rules["timed"] or rules["drifting"] or status == Status.BAD_RESOURCE
        return status in _FAULTS and changes and is_at_or_after(self["pending_time"], until)

    def _wait_before_fault(self, until: float) -> None:
        """Move the clock to `until`, unless a rate has gone wrong unseen on the way there.

        The run stays halted, so the fault is raised by the first run that goes beyond it.
        """
        state = self._state
        earlier = state._replace(tally=state.tally.copy())
        earlier.tally["time"] = max(self["time"], until * lay.LAST_AGE_SHARE)
        reading = Reading(self.packed, earlier, None)
        if not is_at_or_after(self["time"], until) and (
            cause := faults.first_bad_rate(self.packed, earlier, reading, self._cheap_rates())
        ):
            raise self._error(cause)
        self.tally["time"] = until

    # Looking

    @property
    def sizes(self) -> list[int]:
        """The number in each population."""
        return self._state.populations["n"].tolist()

    @property
    def turnovers(self) -> Integers:
        """Over the populations of a species, these add up to its births and deaths so far."""
        return self._state.populations["turnover"].copy()

    @property
    def extinctions(self) -> dict[int, float]:
        """When each species died out, of those that have lived and have no members now."""
        groups = (self._state.populations[list(each)] for each in self.packed.resolved.species)
        times = {k: own["emptied"].max() for k, own in enumerate(groups) if not own["n"].any()}
        return {species: float(time) for species, time in times.items() if time >= 0}

    def anchor(self) -> None:
        """Make each living individual the anchor of its future descendants."""
        metadata = self._state.metadata
        slots = slots_in(self._state)
        metadata[slots, lay.ANCHOR] = metadata[slots, lay.ID]
        self._reading = None

    def family_tree(self) -> ancestry.FamilyTree:
        """The family tree of the living."""
        tree = ancestry.tree_of(
            self._state.nodes[: self["node_count"]], self.reading.living.metadata
        )
        return tree._replace(
            traits=storage.with_gaps(tree.traits, tree.population_indices, self.dimensions)
        )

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
            "distrusted": np.array(sorted(self.packed.distrusted), str),
            "mesh": self._mesh,
            "partition": self._partition,
            "bins" if self.thinning else "cache": self._kept()[0],
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Take up a `snapshot`."""
        if distrusted := set(snapshot.get("distrusted", ())) - self.packed.distrusted:
            packed = self.packed.distrusting(map(str, distrusted))
            self.packed = choosing.with_options(packed, self.options)
        self._unused_at = None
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
        self._state.individuals[:, lay.TRAITS : lay.TRAITS + scratch.shape[1]] = scratch

    def twin(self) -> "Engine":
        """A copy with the same future, which warns of nothing that this one has warned of."""
        twin = copy.copy(self)
        twin._notices = self._notices  # noqa: SLF001
        return twin

    def __getstate__(self) -> tuple:
        return self.packed, self.options, self.limit, self.snapshot()

    def __setstate__(self, saved: tuple) -> None:
        packed, options, limit, snapshot = saved
        self.__init__(packed, options, 0, limit)  # type: ignore[misc]
        self.restore(snapshot)
