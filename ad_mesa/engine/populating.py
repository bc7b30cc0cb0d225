"""Take individuals and an ecology into the arrays, once they have been checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ad_mesa.ecology import TIME
from ad_mesa.engine import admitting, choosing, direct, thinning
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import comparisons, faults
from ad_mesa.engine.diagnostics.notices import Notices
from ad_mesa.engine.indexes import ancestry
from ad_mesa.engine.methods import Arrays
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state import storage
from ad_mesa.engine.state.layout import Packed, Status
from ad_mesa.engine.state.storage import Carried, Contents, slots_in
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.types import Floats

_SCANNED = 2**13  # moments of the time to come, at which each rate is looked at for a fault
_MOST_SUSPECTS = 16


class Populated(Arrays):
    """Arrays whose individuals and ecology can be replaced, and whose functions are checked."""

    def __init__(self, packed: Packed, options: Options, seed: Any):
        super().__init__(packed, options, seed)
        self._notices = Notices()
        self._checked = True  # whether the rates have been looked at since the last edit
        # Machine code has been compared with plain Python for the times up to `_compared_until`.
        # `_unused_at` is the clock at which it was compiled.
        self._pacing = comparisons.Pacing()
        self._compared_until = -math.inf
        self._suspect_times: list[float] = []  # at which a run stops to look at its rates
        self._unused_at: tuple[float, int] | None = None

    @property
    def _cache(self) -> Floats | None:
        return (
            None
            if self.thinning or self["stale"] or self.packed.resolved.has_age_dependent_kernels
            else self._index
        )

    @property
    def reading(self) -> Reading:
        """The living, their rates and their environment as they stand."""
        if self._reading is None:
            self._reading = Reading(self.packed, self._state, self._cache)
        return self._reading

    def _error(self, cause: str) -> SimulationError:
        return SimulationError(
            f"Stopped at time {self['time']:g}, event {self['events']}: {cause}."
        )

    def reseed(self, seed: Any) -> None:
        """Draw from new random streams, from the next `reset` on."""
        self._set_streams(new_streams(seed))

    def describe(self, traits: Floats, metadata: Floats, packed: Packed | None = None) -> Floats:
        """The fields of these individuals. Raises ValueError if any is unusable."""
        return admitting.described(packed or self.packed, traits, metadata, self["time"])

    def _contents(self, traits: Floats, metadata: Floats, packed: Packed) -> Contents:
        """Individuals in order of id, sorted into their populations and described."""
        if len(self.dimensions) > 1:
            order = np.argsort(metadata[:, lay.POPULATION_INDEX], kind="stable")
            traits, metadata = traits[order], metadata[order]
        individuals = self.describe(traits, metadata, packed)
        return Contents(individuals, metadata.copy(), self._state.nodes[: self["node_count"]])

    def reset(
        self,
        traits: Floats,
        metadata: Floats,
        packed: Packed | None = None,
        levels: Mapping[str, float] | None = None,
    ) -> None:
        """Go on from now with these individuals, and perhaps another ecology or other resources."""
        levels = {**self._levels(), **(levels or {})}
        if packed is not None:
            packed = self._admitted(packed, traits, metadata, levels)
        elif mismatches := self._mismatches_among_newcomers(traits, metadata, levels):
            packed = self._admitted(self.packed.distrusting(mismatches), traits, metadata, levels)
        contents = self._contents(traits, metadata, packed or self.packed)
        if packed is not None:
            box = thinning.everywhere(packed)
            if choosing.may_thin(packed, self.options):
                box = thinning.box_round(packed, contents.groups(len(self.dimensions)))
            if self.options.method == "thinning" and box.obstacle:
                raise ValueError(f"method='thinning' cannot be used: {box.obstacle}")
            self.packed, self._box = packed, box
            self._partition = thinning.Partition().numbers
            self._set_streams(self._streams())
            self._pacing, self._compared_until = comparisons.Pacing(), -math.inf
            self._unused_at = self["time"], self["events"]
            for sentence in packed.slow_functions():
                self._notices.say(sentence)
        self._populate(contents, levels)

    def _mismatches_among_newcomers(
        self, traits: Floats, metadata: Floats, levels: Mapping[str, float]
    ) -> dict[str, str]:
        """Individuals that are added to a run are tried as its founders were."""
        if not self.packed.has_functions:
            return {}
        latest = self._state.metadata[slots_in(self._state), lay.ID].max(initial=0)
        is_new = metadata[:, lay.ID] > latest
        if not is_new.any():
            return {}
        inputs = {TIME: self["time"], **levels}
        samples = comparisons.of_newcomers(self.packed, traits[is_new], metadata[is_new], inputs)
        return self.packed.mismatches(samples)

    def _admitted(
        self, packed: Packed, traits: Floats, metadata: Floats, levels: Mapping[str, float]
    ) -> Packed:
        """A new ecology, in which any function whose machine code is wrong runs through Python."""
        admitting.require_fit_for(packed, traits, metadata)
        if packed.has_functions:
            resources = packed.resolved.resources.items()
            inputs = {key: levels.get(key, each.described.initial) for key, each in resources}
            samples = comparisons.of_newcomers(
                packed, traits, metadata, {TIME: self["time"], **inputs}
            )
            for sentence in packed.seam_warnings(samples):
                self._notices.say(sentence, UserWarning)
            if mismatches := packed.mismatches(samples, explore=True):
                packed = packed.distrusting(mismatches)
        return choosing.with_options(packed, self.options)

    def _levels(self) -> dict[str, float]:
        """The resources now; or, if they cannot be followed so far, at the last event."""
        state = self._state
        keys = list(self.packed.resolved.resources)
        try:
            return {key: self.reading.environment[key] for key in keys}
        except SimulationError:
            return dict(zip(keys, state.world[lay.SETTLED, 1:], strict=False))

    def resettle(
        self,
        traits: Floats,
        metadata: Floats,
        tree: ancestry.FamilyTree | None,
        clock: tuple[float, int],
        levels: Mapping[str, float],
    ) -> None:
        """Go on from a saved state. Any individual that is not in `tree` founds a line."""
        self.tally[["time", "events"]] = clock
        contents = self._contents(traits, metadata, self.packed)
        nodes = contents.nodes[:0] if tree is None else ancestry.grafted(tree, contents.metadata)
        self.tally["halted_time"] = self["time"]
        self.tally["mid_pair"] = self["events"] % 2  # under "paired", every odd event is a birth
        self._populate(contents._replace(nodes=nodes), levels)

    def _populate(self, contents: Contents, levels: Mapping[str, float]) -> None:
        packed = self.packed
        individuals, metadata, nodes = contents
        now = self["time"]
        if self.options.ancestry:
            traits = storage.traits_in(individuals, contents.population_indices, self.dimensions)
            contents = contents._replace(nodes=ancestry.with_founders(nodes, traits, metadata, now))
        groups = contents.groups(len(self.dimensions))
        carried = Carried(
            self.tally.copy(), self._state.populations.copy(), packed.world.copy(), self._rng
        )
        tally = carried.tally
        # Waiting times have no memory, so the event drawn on the old rates can be forgotten.
        tally[["pending", "halted", "fault_slot", "stalls"]] = lay.NOTHING, Status.OK, lay.NONE, 0
        tally[["barren", "pending_time", "last_event"]] = 0, now, now
        tally["window"] = min(self["window"], 1.0)
        tally["halted_time"] = math.inf if len(individuals) else min(self["halted_time"], now)
        is_empty = np.array([not len(each) for each in groups])
        carried.populations["emptied"][is_empty & (carried.populations["n"] > 0)] = now
        known = {
            packed.keys[0]: now,
            **{k: v for k, v in levels.items() if k in packed.resolved.resources},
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
        if (
            self._may_mesh and len(individuals) >= choosing.SLOW_FROM
        ):  # else the first review will do
            self._fit_mesh(0.0)
        self._checked = not packed.rules[0]["general"]
        for home, own in enumerate(groups if self.thinning and packed.rules[0]["audited"] else ()):
            for start in range(0, len(own), 1024):
                with packed.guard():
                    thinning.audit(self._state, home, start, min(start + 1024, len(own)), 8)

    # Comparing machine code with plain Python

    def _times_of_faults(self, now: float, horizon: float) -> list[float]:
        """When a traced rate looks as if it will turn NaN or negative, as at a gap in a table.

        Thinning could pass over such a stretch without proposing anything within it.
        """
        state = self._state
        is_alive = state.populations["n"][state.rates["home"]] > 0
        found = set()
        for index in np.flatnonzero(is_alive & (state.rates["estimate_end"] != 0)).tolist():
            times = np.linspace(now, horizon, _SCANNED + 2)[1:-1]
            values = np.zeros(_SCANNED)
            direct.rates_through_time(
                state._replace(individuals=state.individuals.copy()), index, times, values
            )
            is_bad = ~((values >= 0) & (values < np.inf))
            beginnings = is_bad & ~np.append(False, is_bad[:-1])
            found.update(times[beginnings][:_MOST_SUSPECTS].tolist())
        return sorted(found)

    def _compare(self, until: float) -> None:
        """Compare now if that is due, and for the times up to `until` that have not been tried."""
        if not self.packed.has_functions:
            return
        resolved = self.packed.resolved
        now = self["time"]
        changes = resolved.reads_time or resolved.body.has_age
        is_asked = changes and self._compared_until < until < math.inf
        if not (is_asked or self._pacing.is_due):
            return
        is_unused = self._unused_at == (now, self["events"])
        with self._pacing.comparing():
            try:
                present = comparisons.of_present(self._state, self.reading)
            except SimulationError:  # the event loop will tell of it
                return
            found = self.packed.mismatches(present)
            has_misled = bool(found) and not is_unused
            if not found and (is_asked or (changes and self._compared_until < now)):
                found = self._look_ahead(present, comparisons.horizon_for(now, until))
        if found:
            traits, metadata, _ = self.reading.living
            self.reset(traits, metadata, self.packed.distrusting(found))
        if has_misled:
            raise self._error(faults.misled_by(found))
        if found:
            self._compare(until)

    def _look_ahead(self, present: list[lay.Arguments], horizon: float) -> dict[str, str]:
        """Note where a rate may go wrong before the horizon. Returns any mismatches by then."""
        now = self["time"]
        self._compared_until = horizon
        self._suspect_times = self._times_of_faults(now, horizon)
        return self.packed.mismatches(comparisons.of_future(self.packed, present, now, horizon))
