"""What Python sees of the engine between runs. Each thing is worked out when first asked for."""

import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ad_mesa.checks import Floats, Integers
from ad_mesa.engine import direct, faults
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import Packed, State, Status
from ad_mesa.engine.storage import new_state, people_in
from ad_mesa.errors import SimulationError


class Population(NamedTuple):
    """The living, in order of id."""

    traits: Floats
    life: Floats
    slots: Integers

    @property
    def ids(self) -> Integers:
        """Each individual's id."""
        return self.life[:, lay.ID].astype(np.int64)

    @property
    def parent_ids(self) -> Integers:
        """The id of each one's parent, or −1."""
        return self.life[:, lay.PARENT].astype(np.int64)

    @property
    def birth_times(self) -> Floats:
        """When each was born."""
        return self.life[:, lay.BORN].copy()


class Reading:
    """Valid until the population next changes. It writes to nothing that the engine uses.

    Args:
        cache: The rate cache if there is one and it is fresh; else rates are summed afresh.
    """

    def __init__(self, packed: Packed, state: State, cache: Floats | None):
        self._ecology = packed.ecology
        self._packed = packed
        self._state = state
        self._cache = cache
        self._rates: dict[int, Floats] = {}

    @cached_property
    def population(self) -> Population:
        """A read-only copy of the living."""
        people = people_in(self._state)
        slots = np.argsort(self._state.life[: len(people), lay.ID])
        traits = people[:, lay.TRAITS : lay.TRAITS + self._packed.d].take(slots, axis=0)
        population = Population(traits, self._state.life.take(slots, axis=0), slots)
        for table in population:
            table.flags.writeable = False
        return population

    def rates(self, side: int) -> Floats:
        """Everyone's rates of BIRTH or of MORTALITY, kernels included, in order of id."""
        if side not in self._rates:
            self._rates[side] = self._rates_in(self.population.slots, side)
            self._rates[side].flags.writeable = False
        return self._rates[side]

    def rate_of(self, identity: int, side: int) -> float:
        """One individual's rate, for at most O(N) work."""
        _, life, slots = self.population
        row = bisect.bisect_left(life[:, lay.ID], identity)
        if side in self._rates or self._cache is not None:
            return float(self.rates(side)[row])
        return float(self._rates_in(slots[row : row + 1], side)[0])

    def _rates_in(self, slots: Integers, side: int) -> Floats:
        base = people_in(self._state)[slots, side]
        with np.errstate(all="ignore"):
            if side == lay.BIRTH:
                return base + self._loads(lay.BIRTH_KERNEL, slots)
            return base + self._loads(lay.COMPETITION, slots) ** self._ecology.exponent

    @cached_property
    def _in_rows(self) -> tuple[State, Floats]:
        """A copy laid out for the direct method, and room for it to work in."""
        state = new_state(
            self._packed, people_in(self._state), False, self._state.tally, self._state.rng
        )
        return state, direct.new_cache(state)

    def _loads(self, kernel: int, slots: Integers) -> Floats:
        if self._state.parts[kernel]["kind"] == lay.ABSENT:
            return np.zeros(len(slots))
        if self._cache is not None:
            return direct.cached_loads(self._cache, kernel)[slots]
        state, room = self._in_rows
        state.tally["halted"] = Status.OK
        densities = np.zeros(len(slots))
        step = max(1, 2**18 // max(state.tally[0]["n"], 1))
        for start in range(0, len(slots), step):  # in pieces, so that Ctrl-C is heard
            piece = slice(start, start + step)
            with self._packed.guard():
                direct.densities_of(state, room, kernel, slots[piece].copy(), densities[piece])
        if state.tally[0]["halted"]:
            raise SimulationError(f"No rates: {faults.bad_kernel(self._ecology, state)}.")
        return densities * people_in(state)[slots, lay.SCARCITY]
