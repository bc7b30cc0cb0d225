"""Take individuals and an ecology into the arrays, once they have been checked."""

import math
from collections.abc import Mapping

import numpy as np

from ad_mesa.ecology import TIME
from ad_mesa.engine import admitting, choosing, direct, thinning
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import comparisons, faults
from ad_mesa.engine.diagnostics.notices import Notices
from ad_mesa.engine.indexes import ancestry
from ad_mesa.engine.indexes.partition import NO_PARTITION
from ad_mesa.engine.methods import MethodLayer
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.engine.state import arrays, schema, storage, tables
from ad_mesa.engine.state.packed import Arguments, Packed
from ad_mesa.engine.state.status import Pending, Status
from ad_mesa.engine.state.storage import Carried, Contents, slots_in
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.types import Floats

_SCANNED = 2**13  # moments of the time to come, at which each rate is looked at for a fault
_MOST_SUSPECTS = 16
_AUDITED = 8  # partners for each individual


class IntakeLayer(MethodLayer):
    """The second of the `Engine`'s layers: it takes individuals in, and checks their functions."""

    def __init__(self, packed: Packed, options: Options, seed: int | list[int]):
        super().__init__(packed, options, seed)
        self._notices = Notices()
        self._checked = True  # whether the rates have been looked at since the last edit
        # Machine code has been compared with plain Python for the times up to `_compared_until`.
        # `_unused_at` is the clock at which it was compiled.
        self._pacing = comparisons.ComparisonPacing()
        self._compared_until = -math.inf
        self._suspect_times: list[float] = []  # at which a run stops to look at its rates
        self._unused_at: tuple[float, int] | None = None

    @property
    def _cache(self) -> Floats | None:
        """The rate cache, if it is in use and holds the sums as they now are."""
        is_fresh = not (self["stale"] or self.packed.resolved.has_age_dependent_kernels)
        sampler = self._sampler
        return sampler.per_slot if isinstance(sampler, direct.RateCache) and is_fresh else None

    @property
    def reading(self) -> Reading:
        """The living, their rates and their environment as they stand."""
        if self._reading is None:
            self._reading = Reading(self.packed, self._state, self._cache)
        return self._reading

    def _error(self, cause: str) -> SimulationError:
        now, events = self.counters[["time", "events"]].item()
        return SimulationError(f"Stopped at time {now:g}, event {events}: {cause}.")

    def reseed(self, seed: int | list[int]) -> None:
        """Draw from new random streams, from the next `reset` on."""
        self._set_streams(new_streams(seed))

    def fields_of(self, traits: Floats, metadata: Floats, packed: Packed | None = None) -> Floats:
        """The fields of these individuals. Raises ValueError if any is unusable."""
        state = self._state if packed in (None, self.packed) else None
        return admitting.fields_of(packed or self.packed, traits, metadata, self["time"], state)

    def _contents(self, traits: Floats, metadata: Floats, packed: Packed) -> Contents:
        """Individuals in order of id, sorted into their populations, with their fields."""
        if len(self.dimensions) > 1:
            order = np.argsort(metadata[:, schema.POPULATION_INDEX], kind="stable")
            traits, metadata = traits[order], metadata[order]
        fields = self.fields_of(traits, metadata, packed)
        return Contents(fields, metadata.copy(), self._state.nodes[: self["node_count"]])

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
            is_another = packed is not self.packed
            self.packed, self._box = packed, box
            self._partition = NO_PARTITION
            if is_another:  # it may have other channels
                self._set_streams(self._streams())
            self._pacing, self._compared_until = comparisons.ComparisonPacing(), -math.inf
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
        latest = self._state.metadata[slots_in(self._state), schema.ID].max(initial=0)
        is_new = metadata[:, schema.ID] > latest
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
            inputs = {key: levels.get(key, each.declaration.initial) for key, each in resources}
            inputs[TIME] = self["time"]
            samples = comparisons.of_newcomers(packed, traits, metadata, inputs)
            for sentence in packed.periodicity_warnings(samples):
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
            return dict(zip(keys, state.environment[arrays.AT_LAST_EVENT, 1:], strict=False))

    def resume_from(
        self,
        traits: Floats,
        metadata: Floats,
        tree: ancestry.FamilyTree | None,
        clock: tuple[float, int],
        levels: Mapping[str, float],
    ) -> None:
        """Go on from a saved state. Any individual that is not in `tree` founds a lineage."""
        self.counters[["time", "events"]] = clock
        contents = self._contents(traits, metadata, self.packed)
        nodes = contents.nodes[:0] if tree is None else ancestry.grafted(tree, contents.metadata)
        self.counters["halted_time"] = self["time"]
        self.counters["mid_pair"] = self["events"] % 2  # under "paired", every odd event is a birth
        self._populate(contents._replace(nodes=nodes), levels)

    def _populate(self, contents: Contents, levels: Mapping[str, float]) -> None:
        packed = self.packed
        fields, metadata, nodes = contents
        now = self["time"]
        if self.options.ancestry:
            traits = storage.traits_in(contents, self.dimensions)
            contents = contents._replace(nodes=ancestry.with_founders(nodes, traits, metadata, now))
        groups = contents.groups(len(self.dimensions))
        counters, populations = map(tables.copy_of, (self.counters, self._state.populations))
        carried = Carried(counters, populations, packed.environment.copy(), self._rng)
        # Waiting times have no memory, so the event drawn on the old rates can be forgotten.
        counters["pending"] = Pending.NOTHING
        counters["pending_time"] = counters["last_event"] = now
        counters["halted"], counters["fault_place"] = Status.OK, tables.NONE
        counters["forced_steps"] = counters["idle_turns"] = 0
        counters["window"] = min(self["window"], 1.0)
        counters["halted_time"] = math.inf if len(fields) else min(self["halted_time"], now)
        is_empty = np.array([not len(each) for each in groups])
        populations["emptied"][is_empty & (populations["n"] > 0)] = now
        rows = [arrays.VALUE, arrays.INTEGRATED, arrays.AT_LAST_EVENT, arrays.PLANNED]
        carried.environment[rows, 0] = now
        for key in levels.keys() & packed.resolved.resources.keys():
            carried.environment[rows, packed.keys.index(key)] = levels[key]
        if self._may_thin:
            if not self._box.serves(groups):
                self._box = thinning.box_round(packed, groups)
            partition = choosing.partition_for(packed, groups[0], self._box, self._partition)
            self._partition = partition.numbers
        self._lay_out(contents, self._may_thin and not self._box.obstacle, carried)
        if self._may_mesh and len(fields) >= choosing.SLOW_FROM:  # else the first review will do
            self._fit_mesh(0.0)
        self._checked = not packed.features.community
        if self.thinning and packed.settings[0]["audited"]:
            self._audit()

    def _audit(self) -> None:
        """Check the kernels' bounds for everyone, in pieces so that Ctrl-C is heard."""
        for index, n in enumerate(self._state.populations["n"].tolist()):
            for start in range(0, n, 1024):
                with self.packed.guard():
                    thinning.audit(self._state, index, start, min(start + 1024, n), _AUDITED)

    # Comparing machine code with plain Python

    def _times_of_faults(self, now: float, horizon: float) -> list[float]:
        """When a traced rate looks as if it will turn NaN or negative, as at a gap in a table.

        Thinning could pass over such a stretch without proposing anything within it.
        """
        state = self._state
        is_alive = state.populations["n"][state.rates["population"]] > 0
        trial = state._replace(scratch=state.scratch.copy())
        found = set()
        for index in np.flatnonzero(is_alive & (state.rates["estimate"]["stop"] != 0)).tolist():
            times = np.linspace(now, horizon, _SCANNED + 2)[1:-1]
            values = np.zeros(_SCANNED)
            direct.rates_through_time(trial, index, times, values)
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
        changes = resolved.reads_time or resolved.state_layout.has_age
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

    def _look_ahead(self, present: list[Arguments], horizon: float) -> dict[str, str]:
        """Note where a rate may go wrong before the horizon. Returns any mismatches by then."""
        now = self["time"]
        self._compared_until = horizon
        self._suspect_times = self._times_of_faults(now, horizon)
        return self.packed.mismatches(comparisons.of_future(self.packed, present, now, horizon))
