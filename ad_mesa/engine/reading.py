"""What Python sees of the engine between runs. Each thing is worked out when first asked for."""

import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ad_mesa.checks import Floats, Integers
from ad_mesa.ecology import Ecology
from ad_mesa.engine import direct, faults
from ad_mesa.engine import layout as lay
from ad_mesa.engine.cache import densities_of
from ad_mesa.engine.layout import Arrays, Status
from ad_mesa.engine.packing import Packed
from ad_mesa.engine.storage import new_arrays, people_in
from ad_mesa.errors import SimulationError


class Population(NamedTuple):
    """The living, in order of id."""

    traits: Floats
    life: Floats
    slots: Integers


class Reading:
    """Valid until the population next changes. It writes to nothing that the engine uses.

    Args:
        cache: The rate cache if there is one and it is fresh; else rates are summed afresh.
    """

    def __init__(self, ecology: Ecology, packed: Packed, a: Arrays, cache: Floats | None):
        self._ecology, self._packed, self._a, self._cache = ecology, packed, a, cache
        self._rates: dict[int, Floats] = {}

    @cached_property
    def population(self) -> Population:
        """A read-only copy of the living."""
        people = people_in(self._a)
        slots = np.argsort(self._a.life[: len(people), lay.ID])
        traits = people[:, lay.TRAITS : lay.TRAITS + self._packed.d].take(slots, axis=0)
        population = Population(traits, self._a.life.take(slots, axis=0), slots)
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
        base = people_in(self._a)[slots, side]
        with np.errstate(all="ignore"):
            if side == lay.BIRTH:
                return base + self._loads(lay.BIRTH_KERNEL, slots)
            return base + self._loads(lay.COMPETITION, slots) ** self._ecology.exponent

    @cached_property
    def _in_rows(self) -> tuple[Arrays, Floats]:
        """A copy laid out for the direct method, and room for it to work in."""
        a = new_arrays(self._packed, people_in(self._a), False, self._a.tally, self._a.rng)
        return a, direct.new_cache(a)

    def _loads(self, kernel: int, slots: Integers) -> Floats:
        if self._a.parts[kernel]["kind"] == lay.ABSENT:
            return np.zeros(len(slots))
        if self._cache is not None:
            return direct.cached_loads(self._cache, kernel)[slots]
        a, room = self._in_rows
        a.tally["halted"] = Status.OK
        densities, step = np.zeros(len(slots)), max(1, 2**18 // max(a.tally[0]["n"], 1))
        for start in range(0, len(slots), step):  # in pieces, so that Ctrl-C is heard
            piece = slice(start, start + step)
            densities_of(a, room, kernel, slots[piece].copy(), densities[piece])
        if a.tally[0]["halted"]:
            raise SimulationError(f"No rates: {faults.bad_kernel(self._ecology, a)}.")
        return densities * people_in(a)[slots, lay.SCARCITY]
