"""What Python sees of the engine between runs. Each thing is worked out when first asked for."""

import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ad_mesa.engine import direct
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.environment import resources
from ad_mesa.engine.environment.brackets import is_at_or_after
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Arguments, Packed, State, Status
from ad_mesa.engine.state.storage import (
    carried_by,
    contents_of,
    groups_in,
    new_state,
    set_ages,
    traits_in,
)
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.types import Floats, Integers


class Living(NamedTuple):
    """The individuals of all the populations, in order of id.

    Attributes:
        traits: With NaN where a population has fewer traits than another.
        places: Where each lies in the engine, counted through the populations in turn.
    """

    traits: Floats
    metadata: Floats
    places: Integers

    @property
    def ids(self) -> Integers:
        """Each individual's id."""
        return self.metadata[:, lay.ID].astype(np.int64)

    @property
    def parent_ids(self) -> Integers:
        """The id of each one's parent, or −1."""
        return self.metadata[:, lay.PARENT].astype(np.int64)

    @property
    def birth_times(self) -> Floats:
        """When each was born."""
        return self.metadata[:, lay.BORN].copy()

    @property
    def positions(self) -> Floats:
        """(N, 2), of which only the space's own axes have a meaning."""
        return self.metadata[:, lay.PLACE : lay.LIFE]

    @property
    def population_indices(self) -> Integers:
        """The number of each one's population."""
        return self.metadata[:, lay.POPULATION_INDEX].astype(np.int64)


class Reading:
    """Valid until the population next changes. It writes to nothing that the engine uses.

    Args:
        cache: The rate cache if there is one and it is fresh; else rates are summed afresh.
        ahead: Whether to read the world as the loop left it, and not as it is at the clock's time.
    """

    def __init__(self, packed: Packed, state: State, cache: Floats | None, ahead: bool = False):
        self._packed = packed
        self._state = state
        self._cache = cache
        self._ahead = ahead
        self._rates: dict[int, Floats] = {}

    @cached_property
    def living(self) -> Living:
        """A read-only copy of the living."""
        individuals, metadata, _ = contents_of(self._state)
        places = np.argsort(metadata[:, lay.ID])
        traits = traits_in(individuals, metadata[:, lay.POPULATION_INDEX], self._packed.dimensions)
        living = Living(traits.take(places, axis=0), metadata.take(places, axis=0), places)
        for table in living:
            table.flags.writeable = False
        return living

    @cached_property
    def traits_by_population(self) -> list[Floats]:
        """The (N, d) traits of each, in order of id."""
        living = self.living
        population_indices = living.population_indices
        dimensions = self._packed.dimensions
        ends = np.cumsum(np.bincount(population_indices, minlength=len(dimensions)))
        tables = np.split(living.traits[np.argsort(population_indices, kind="stable")], ends[:-1])
        return [table[:, :d] for table, d in zip(tables, dimensions, strict=True)]

    @cached_property
    def _world(self) -> Floats:
        """With the resources integrated from the last event to now."""
        state = self._state
        world = state.world.copy()
        if self._ahead:
            return world
        time = world[lay.VALUE, 0] = state.tally[0]["time"]
        levels = slice(0, 1 + state.rules[0]["resources"])
        if levels.stop > 1:
            world[[lay.VALUE, lay.LEVEL], levels] = world[lay.SETTLED, levels]
            world[[lay.LOW, lay.HIGH]] = [[-np.inf], [np.inf]]
            twin = state._replace(world=world, tally=np.zeros(1, lay.TALLY))
            twin = twin._replace(work=state.work.copy(), spans=state.spans.copy())
            self._integrate(twin._replace(monitor=state.monitor.copy()), time)
        return world

    def _integrate(self, state: State, time: float) -> None:
        """In pieces, so that Ctrl-C is heard. A resource need not be defined at `time` itself."""
        has_arrived = False
        while not (has_arrived or state.tally[0]["halted"]):
            with self._packed.guard():
                has_arrived = resources.integrate_to(state, time)
        world = state.world
        if not (has_arrived or is_at_or_after(world[lay.LEVEL, 0], time)):
            raise SimulationError(f"{faults.bad_resource(self._packed, world)}.")
        levels = slice(1, 1 + state.rules[0]["resources"])
        world[lay.VALUE, levels] = world[lay.LEVEL, levels]
        world[lay.VALUE, 0] = time

    @cached_property
    def environment(self) -> dict[str, float]:
        """The time, each resource and each sum without a kernel, by key."""
        return dict(zip(self._packed.keys, self._world[lay.VALUE].tolist(), strict=False))

    def rates(self, side: int) -> Floats:
        """Everyone's rates of BIRTH or of MORTALITY, kernels included, in order of id."""
        if side not in self._rates:
            own = [self.rates_of(each["rates"] + side) for each in self._state.populations]
            self._rates[side] = np.concatenate(own)[self.living.places]
            self._rates[side].flags.writeable = False
        return self._rates[side]

    def rate_of(self, identity: int, side: int) -> float:
        """One individual's rate, for at most O(N) work."""
        _, metadata, places = self.living
        row = bisect.bisect_left(metadata[:, lay.ID], identity)
        home = int(metadata[row, lay.POPULATION_INDEX])
        populations = self._state.populations
        rate = self._state.rates[populations[home]["rates"] + side]
        is_cheap = (
            len(populations) == 1 and rate["kernel"] == lay.NONE and not rate["reads_kernels"]
        )
        if side in self._rates or self._cache is not None or is_cheap:
            return float(self.rates(side)[row])
        place = places[row : row + 1] - populations["n"][:home].sum()
        return float(self.rates_of(populations[home]["rates"] + side, place)[0])

    def rates_of(self, index: int, places: Integers | None = None) -> Floats:
        """One of the RATEs, for some places of its population; by default for all."""
        rate = self._state.rates[index]
        population = self._state.populations[rate["home"]]
        individuals = groups_in(self._state)[rate["home"]]
        places = np.arange(len(individuals)) if places is None else places
        is_death = rate["event"] == lay.A_DEATH
        if rate["row_address"]:
            base = self._general(index, places)
        else:
            base = individuals[places, lay.MORTALITY if is_death else lay.BIRTH]
        if rate["kernel"] == lay.NONE:
            return base
        with np.errstate(all="ignore"):
            loads = (
                self._densities(rate["kernel"], places) * individuals[places, lay.INVERSE_CAPACITY]
            )
            return base + (loads ** population["exponent"] if is_death else loads)

    def arguments(self, home: int, places: Integers) -> Arguments:
        """What the functions of a population read for some of its places."""
        population = self._state.populations[home]
        individuals = groups_in(self._state)[home][places]
        if population["age"]:
            ages = self._world[lay.VALUE, 0] - individuals[:, population["born"]]
            individuals[:, population["age"]] = np.minimum(ages, population["last_age"])
        groups = self.kernel_groups(home)
        sums = {key: self._densities(group.start, places) for key, group in groups.items()}
        bodies = individuals[:, lay.TRAITS : lay.TRAITS + population["body"]]
        return Arguments(bodies, {**self.environment, **sums})

    def kernel_groups(self, home: int) -> dict[str, range]:
        """By key, the kernels of each kernel sum that a population's rates read."""
        resolved = self._packed.resolved
        read = (key for rate in resolved.members[home].rates for key in rate.keys)
        keys = [key for key in dict.fromkeys(read) if key in resolved.kernel_sums]
        if not keys:
            return {}
        kernels = self._state.kernels
        own = kernels[(kernels["home"] == home) & (kernels["column"] > 0)]
        groups = dict.fromkeys(range(*ends) for ends in own[["group", "group_end"]].tolist())
        return dict(zip(keys, groups, strict=True))

    def _general(self, index: int, places: Integers) -> Floats:
        state, _ = self._in_rows
        rate = state.rates[index]
        individuals = groups_in(state)[rate["home"]]
        if rate["reads_kernels"]:
            for group in self.kernel_groups(rate["home"]).values():
                column = state.kernels[group.start]["column"]
                individuals[places, column] = self._densities(group.start, places)
        values = np.zeros(len(individuals) + 1)
        with self._packed.guard():
            direct.evaluate(state._replace(world=self._world), index, values)
        return values[places]

    @cached_property
    def _in_rows(self) -> tuple[State, Floats]:
        """A copy laid out for the direct method, and room for it to work in."""
        state = new_state(self._packed, groups_in(self._state), False, carried_by(self._state))
        set_ages(state)
        return state, direct.new_cache(state)

    def _densities(self, kernel: int, places: Integers) -> Floats:
        if self._cache is not None:
            part = self._state.kernels[kernel]
            first = self._state.populations[part["home"]]["first"]
            return self._cache[part["row"] + direct.DENSITY, first + places]
        state, room = self._in_rows
        state.tally["halted"] = Status.OK
        densities = np.zeros(len(places))
        step = max(1, 2**18 // max(state.tally[0]["n"], 1))
        for start in range(0, len(places), step):  # in pieces, so that Ctrl-C is heard
            piece = slice(start, start + step)
            with self._packed.guard():
                direct.densities_of(state, room, kernel, places[piece].copy(), densities[piece])
        if state.tally[0]["halted"]:
            raise SimulationError(f"No rates: {faults.bad_kernel(self._packed, state)}.")
        return densities
