"""The Python side of the engine: it runs the event loops, and saves its state."""

import copy
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numba import typeof

from ad_mesa.engine import choosing, direct, snapshots, thinning
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import causes, slowness
from ad_mesa.engine.diagnostics.slowness import Stopwatch, Work
from ad_mesa.engine.diagnostics.stagnation import Stagnation
from ad_mesa.engine.environment.brackets import JUST_BEFORE, is_at_or_after
from ad_mesa.engine.indexes import ancestry
from ad_mesa.engine.populating import IntakeLayer
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.snapshots import Snapshot
from ad_mesa.engine.state import arrays, schema, storage, tables
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.storage import slots_in, with_gaps
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.compiling import cpu_seconds
from ad_mesa.support.errors import SimulationError, SpeedWarning
from ad_mesa.support.types import Integers

FOREVER = tables.NEVER
# Add one whenever most seeds come to give other histories. Run folders record it, so `resume` need
# not find that out by replay.
DRAW_ORDER = 1

# Compiled code returns to Python about this often, so that Ctrl-C is heard.
_SLICE_SECONDS = 0.02
# In a run with no `until`, rates that are zero for this long are taken to be zero for ever.
_LONGEST_DORMANCY = 1e30
_FAULTS = (Status.BAD_KERNEL, Status.BAD_RATES, Status.BAD_RESOURCE)  # that a draw may meet
_PROPOSAL_KEYS = {"reals": "reals", "integers": "wholes", "planned": "planned"}  # in snapshots


class Engine(IntakeLayer):
    """The populations of one model, on one clock. Looking at them never changes their future.

    Attributes:
        between_slices: Is called between calls of a loop. It may look, and may not edit.
    """

    def __init__(self, packed: Packed, options: Options, seed: int | list[int], limit: int):
        super().__init__(packed, options, seed)
        self.limit = limit
        self.between_slices: Callable[[], None] = lambda: None
        self._budget = 2**14
        self._stopwatch = Stopwatch()

    # Running

    def _check_rates(self, rates: Iterable[int], reading: Reading | None = None) -> None:
        if cause := causes.first_bad_rate(self.packed, reading or self.reading, rates):
            raise self._error(cause)

    def _cheap_rates(self) -> Integers:
        """The rates that may change, and whose values take no sum over the population."""
        rates = self.packed.rates
        is_cheap = (rates["kernel"] == tables.NONE) & (rates["reads_kernels"] == 0)
        return np.flatnonzero(is_cheap & (rates["row_address"] != 0))

    def _refuse_direct(self) -> SimulationError:
        """Why a run that must use thinning cannot go on."""
        if self.packed.settings[0]["timed"]:  # what has no bound may be about to go wrong
            twin = self.twin()
            twin.options = replace(self.options, method="direct")
            with ignoring_warnings(SpeedWarning):
                twin.advance(self["events"] + 1, self["time"] + 1e3 * self["window"])
        self._check_rates(range(len(self.packed.rates)))
        return self._error(f"{self._box.obstacle}. Use method='auto'")

    def compile_loop(self) -> None:
        """Compile the event loop that is in use, or load it from disk, without running it."""
        loop: Any = thinning.run if self.thinning else direct.run
        loop.compile(tuple(map(typeof, (self._state, self._sampler, 0, 0.0, 0))))

    def advance(self, goal: int = FOREVER, until: float = math.inf) -> Status:
        """Run to `goal` events in all, or to time `until`. Returns OK or one of `causes.STOPS`."""
        self._compare(until)
        if not self._checked:  # thinning would find a bad rate only when it proposes it
            self._check_rates(self._cheap_rates())
            self._checked = True
        start = self["time"]
        keeps_moving = self["halted"] == Status.ONLY_MOVES and until < math.inf
        if keeps_moving:
            self.counters["halted"] = Status.OK
        status = self._run(goal, until)
        if keeps_moving and status == Status.OK:
            status = Status.ONLY_MOVES
        return self._finish(status, start, until)

    def _run(self, goal: int, until: float) -> Status:
        """Call the event loop, and do what it asks for, until it is done or cannot go on."""
        rounds: Counter[int] = Counter()  # how often it has stalled, by the events so far
        last_round = math.nan  # the time of the latest
        while True:
            if self.options.method == "thinning" and not self.thinning and self["n"]:
                if not is_at_or_after(self["time"], until):
                    raise self._refuse_direct()
                self.counters["time"] = until
                return Status.OK
            while self._suspect_times and self._suspect_times[0] < self["time"]:
                self._suspect_times.pop(0)
            pause = min([until, *self._suspect_times[:1]])
            began, events = cpu_seconds(), self["events"]
            status = self._run_slice(min(goal, self["next_review"]), pause, until)
            monitor = self._state.monitor[0]
            work = Work(self["events"] - events + monitor["moves"], monitor["proposals"])
            is_review_due = self["events"] >= self["next_review"]
            if status == Status.NEEDS_ROOM:
                self._make_room()
            elif status == Status.STALLED and self.options.algorithm != "paired":
                self.counters["idle_turns"] = 0
                rounds[self["events"]] += 1
                self._state.monitor["is_coarse"] |= self["time"] == last_round
                last_round = self["time"]
                stagnation = Stagnation(self.packed, self._state, self.reading)
                if stop := stagnation.verdict(rounds[self["events"]], until):
                    return stop
            elif status in (Status.LOW_ACCEPTANCE, Status.UNBOUNDED):
                self._give_way(status)
            elif status == Status.NEEDS_REVIEW and self.thinning:  # an epoch has ended
                self._switch(thin=True)
            elif status == Status.NEEDS_REVIEW or (status == Status.OK and is_review_due):
                self._review()
            elif status == Status.OK and self["time"] == pause < until:
                self._check_rates(np.flatnonzero(self.packed.rates["estimate"]["stop"]))
                self._suspect_times.pop(0)
            elif status != Status.PAUSED:
                self._time(began, work)
                return status
            self._time(began, work)
            self._compare(until)
            self.between_slices()

    def _give_way(self, status: Status) -> None:
        """Give individuals bounds of their own if that may help; or else stop thinning for now."""
        if self["n"] >= self._state.settings[0]["own_bounds_from"]:
            traits, metadata, _ = self.reading.living
            self.reset(traits, metadata, self.packed.with_own_bounds(True))
        else:
            self._fall_back(status)

    def _time(self, began: float, work: Work) -> None:
        """Count the time since a call of the loop began, and warn if the run has become slow."""
        self._stopwatch.add(cpu_seconds() - began, work)
        if self._stopwatch.has_wasted_time(self.options):
            thinned = self._stopwatch.work if self.thinning else None
            reason = slowness.why_slow(
                self.packed, self.options, self._box, self._proposals, thinned
            )
            self._notices.of_cost(self._stopwatch.cost, reason)
            self._stopwatch = Stopwatch()

    def _run_slice(self, goal: int, pause: float, until: float) -> Status:
        """One call of the compiled loop, whose budget is fitted to the time that it takes.

        Args:
            pause, until: The time at which this call is to end at the latest, and the whole run.
        """
        state = self._state
        self._reading = None
        if not self.thinning:
            self._notices.of_direct_method(
                self.packed, self.options, state, self._box, self._proposals, self.meshed
            )
        state.settings["limit"] = self.limit
        state.settings["longest_window"] = _LONGEST_DORMANCY if until == math.inf else math.inf
        monitor = state.monitor[0]
        monitor["effort"] = monitor["moves"] = monitor["proposals"] = 0
        began = time.perf_counter()
        with self.packed.guard():
            if isinstance(self._sampler, thinning.Thinning):
                outcome = thinning.run(state, self._sampler, goal, pause, self._budget)
            else:
                outcome = direct.run(state, self._sampler, goal, pause, self._budget)
        self._reading = None
        if outcome == Status.PAUSED:
            factor = _SLICE_SECONDS / (time.perf_counter() - began)
            self._budget = max(1, int(self._budget * min(factor, 4.0)))
        if outcome not in _FAULTS:
            self._notices.of_monitor(self.packed, state)
        return Status(outcome)

    def _finish(self, status: Status, start: float, until: float) -> Status:
        state = self._state
        if status in (Status.NO_MATES, Status.ZERO_TOTAL_RATE) and state.features.community:
            # The wait that found this out is undone.
            self.counters["time"] = max(start, state.environment[arrays.AT_LAST_EVENT, 0])
        if status >= Status.EXTINCT:
            self.counters["halted"] = status
            since = self["last_event" if status == Status.ONLY_MOVES else "time"]
            self.counters["halted_time"] = min(self["halted_time"], since)
        if status in (Status.EXTINCT, Status.ZERO_TOTAL_RATE, Status.NO_MATES) and until < math.inf:
            self.counters["time"] = until
        self._reading = None
        if status == Status.OK or status in causes.STOPS:
            return status
        if self._lies_ahead(status, until):
            self._wait_before_fault(until)
            return Status.OK
        reading = Reading(self.packed, state, self._cache, ahead=True)
        raise self._error(causes.cause_of(status, self.packed, state, reading))

    def _lies_ahead(self, status: Status, until: float) -> bool:
        """Whether a fault was met only in drawing the next event, at a time beyond this run."""
        settings = self._state.settings[0]
        changes = settings["timed"] or settings["kernels_read_age"] or status == Status.BAD_RESOURCE
        return status in _FAULTS and changes and is_at_or_after(self["pending_time"], until)

    def _wait_before_fault(self, until: float) -> None:
        """Move the clock to `until`, unless a rate has gone wrong unseen on the way there.

        The run stays halted, so the fault is raised by the first run that goes beyond it.
        """
        state = self._state
        earlier = state._replace(counters=state.counters.copy())
        earlier.counters["time"] = max(self["time"], until * JUST_BEFORE)
        if not is_at_or_after(self["time"], until):
            self._check_rates(self._cheap_rates(), Reading(self.packed, earlier, None))
        self.counters["time"] = until

    # Reading the state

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
        """Note that every living individual has an agent, from which its descendants inherit."""
        metadata = self._state.metadata
        slots = slots_in(self._state)
        metadata[slots, schema.ANCHOR] = metadata[slots, schema.ID]
        self._reading = None

    def family_tree(self) -> ancestry.FamilyTree:
        """The family tree of the living."""
        nodes = self._state.nodes[: self["node_count"]]
        tree = ancestry.tree_of(nodes, self.reading.living.metadata)
        traits = with_gaps(tree.traits, tree.population_indices, self.dimensions)
        return tree._replace(traits=traits)

    # Saving

    def snapshot(self) -> Snapshot:
        """All that the future depends on, beside the ecology and the options, as plain arrays."""
        return {
            **snapshots.snapshot_of(self.packed, self._state, self._derived(), self.thinning),
            "rng": self._streams(),
            **{key: getattr(self._proposals, name) for name, key in _PROPOSAL_KEYS.items()},
            "box": self._box.edges,
            "bounds": self._box.bounds,
            "obstacle": np.array(self._box.obstacle or ""),
            "sum_cells": np.array(self._box.sum_cells),
            "own_bounds": np.array(self.packed.own_bounds),
            "checked": np.array(self._checked),
            "distrusted": np.array(sorted(self.packed.distrusted), str),
            "partition": self._partition,
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a `snapshot`."""
        if distrusted := set(snapshot.get("distrusted", ())) - self.packed.distrusted:
            packed = self.packed.distrusting(map(str, distrusted))
            self.packed = choosing.with_options(packed, self.options)
        if (own_bounds := bool(snapshot.get("own_bounds", False))) != self.packed.own_bounds:
            self.packed = choosing.with_options(
                self.packed.with_own_bounds(own_bounds), self.options
            )
        self._unused_at = None
        self._state = storage.empty_state(self.packed, self.counters, self._rng)
        self.counters = self._state.counters
        self.counters["time"] = snapshot["time"]
        contents = self._contents(snapshot["traits"], snapshot["life"], self.packed)
        self._set_streams(snapshot["rng"])
        for name, key in _PROPOSAL_KEYS.items():
            getattr(self._proposals, name)[:] = snapshot[key]
        edges = np.array(snapshot["box"]).reshape(self._state.box.shape)
        obstacle = str(snapshot["obstacle"]) or None
        sum_cells = int(snapshot.get("sum_cells", 0))
        self._box = thinning.Box(edges, np.array(snapshot["bounds"]), obstacle, sum_cells)
        self._partition = np.array(snapshot["partition"])
        self._checked = bool(snapshot["checked"])
        carried = snapshots.carried_in(snapshot, self.packed, self._rng)
        contents = contents._replace(nodes=np.array(snapshot["nodes"]))
        derived = snapshots.derived_in(snapshot, self.packed)
        self._lay_out(contents, "bins" in snapshot, carried, derived)
        self.counters["focal_slot"] += self._state.populations[self["focal_population"]]["first"]
        scratch = snapshot["scratch"]
        self._state.scratch[:, schema.TRAITS : schema.TRAITS + scratch.shape[1]] = scratch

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
