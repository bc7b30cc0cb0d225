"""Decide whether a run that has long been without an event will ever have another."""

import math

import numpy as np

from ad_mesa.ecology import TIME
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.user_function import AGE, POSITION
from ad_mesa.engine.events.mating import can_any_mate
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Arguments, Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.support.types import Integers

# A loop reports each round of over a thousand turns without an event. A run with no `until` is
# given up after so many rounds of births that found no father; or of anything, if no rate is
# above zero then.
_MOST_FATHERLESS_ROUNDS = 2**10
_MOST_IDLE_ROUNDS = 2**14
_ANY_VALUE = 1e100


class Stagnation:
    """One look at a state in which there has been no event for some rounds."""

    def __init__(self, packed: Packed, state: State, reading: Reading):
        self._packed = packed
        self._state = state
        self._reading = reading
        rates = state.rates
        is_alive = state.populations["n"][rates["population"]] > 0
        is_move = rates["is_counted"] == 0
        self._has_moves = bool((is_alive & is_move).any())
        self._event_rates = np.flatnonzero(is_alive & ~is_move).tolist()

    def verdict(self, rounds: int, until: float) -> Status | None:
        """Why the run is to end after this many rounds, or None if it is to go on."""
        if rounds & (rounds - 1):  # a look may cost O(N²), so it is taken at powers of two
            return None
        if self._has_moves and until < math.inf:  # the positions at that time are still wanted
            return None
        if stop := self._certain_stop():
            return stop
        if until < math.inf:
            return None
        if self._packed.resolved.has_sex and not self._has_moves:
            return Status.STALLED if rounds >= _MOST_FATHERLESS_ROUNDS else None
        is_hopeless = rounds >= _MOST_IDLE_ROUNDS and not self._can_happen_now()
        return Status.STALLED if is_hopeless else None

    def _certain_stop(self) -> Status | None:
        """The status to stop with, if it is certain that no event will ever come."""
        populations = self._state.populations
        if np.isfinite(populations["max_age"][populations["n"] > 0]).any():
            return None
        mothers = {}
        for index in self._event_rates:
            places = self._may_have_event(index)
            if len(places) and not self._needs_father(index):
                return None
            if len(places):
                mothers[int(self._state.rates[index]["population"])] = places
        if any(self._may_find_father(index, places) for index, places in mothers.items()):
            return None
        if self._has_moves:
            return Status.ONLY_MOVES
        return Status.NO_MATES if mothers else Status.ZERO_TOTAL_RATE

    def _can_happen_now(self) -> bool:
        rates = (index for index in self._event_rates if not self._needs_father(index))
        return any(self._reading.rates_of(index).any() for index in rates)

    def _needs_father(self, index: int) -> bool:
        rate = self._state.rates[index]
        is_sexual = self._state.populations[rate["population"]]["sexual"]
        return bool(rate["kind"] == tables.BIRTH_RATE and is_sexual)

    def _may_change(self, kernel: int) -> bool:
        """Whether a kernel has any partners, and they may come to matter more than they do."""
        over, focal = self._state.kernels[["over", "population"]][kernel].tolist()
        partners = self._state.populations[over]["n"] - (over == focal)
        feels_moves = self._has_moves and self._packed.resolved.state_layout.in_kernels
        return partners > 0 and (self._packed.resolved.has_age_dependent_kernels or feels_moves)

    def _may_have_event(self, index: int) -> Integers:
        """The places of those whose rate is above zero, or may come to be with no other event."""
        rate = self._state.rates[index]
        places = np.arange(self._state.populations[rate["population"]]["n"])
        if rate["kernel"] != tables.NONE and self._may_change(rate["kernel"]):
            return places
        is_positive = self._reading.rates_of(index) > 0
        may_rise = self._packed.may_be_positive(index, *self._bracket(rate["population"], places))
        return np.flatnonzero(is_positive | may_rise)

    def _bracket(self, index: int, places: Integers) -> tuple[Arguments, Arguments]:
        """The lowest and the highest values that some individuals' functions will ever read."""
        resolved = self._packed.resolved
        states, inputs = self._reading.arguments(index, places)
        low = Arguments(states.copy(), dict(inputs))
        high = Arguments(states.copy(), dict(inputs))
        d = self._packed.dimensions[index]
        if resolved.state_layout.has_age:
            high.states[:, d] = _ANY_VALUE
        if resolved.state_layout.space and self._has_moves:
            low.states[:, -resolved.state_layout.axes :] = 0.0
            high.states[:, -resolved.state_layout.axes :] = resolved.state_layout.space.size
        high.inputs[TIME] = _ANY_VALUE
        groups = self._reading.kernel_groups(index)
        changing = [key for key, group in groups.items() if any(map(self._may_change, group))]
        for key in (*resolved.resources, *changing):
            low.inputs[key] = -_ANY_VALUE
            high.inputs[key] = _ANY_VALUE
        return low, high

    def _may_find_father(self, index: int, mothers: Integers) -> bool:
        state = self._state
        if state.populations[index]["n"] < 2:
            return False
        sex = self._packed.resolved.members[index].sex
        senses = state_read_by(sex and sex.preference)
        is_local = bool(state.populations[index]["preference"]["local"])
        if AGE in senses or (self._has_moves and (is_local or POSITION in senses)):
            return True
        trial = state._replace(rng=state.rng.copy(), counters=state.counters.copy())
        with self._packed.guard():
            return bool(can_any_mate(trial, index, mothers))
