"""What Python sees of the engine between runs. Each thing is worked out when first asked for."""

import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ad_mesa.engine import direct
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.environment import resources
from ad_mesa.engine.environment.brackets import is_at_or_after
from ad_mesa.engine.state import arrays, schema, storage, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Arguments, Packed
from ad_mesa.engine.state.status import Status
from ad_mesa.engine.state.storage import carried_by, contents_of, groups_in, new_state, set_ages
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
        return self.metadata[:, schema.ID].astype(np.int64)

    @property
    def parent_ids(self) -> Integers:
        """The id of each one's parent, or −1."""
        return self.metadata[:, schema.PARENT].astype(np.int64)

    @property
    def birth_times(self) -> Floats:
        """When each was born."""
        return self.metadata[:, schema.BORN].copy()

    @property
    def positions(self) -> Floats:
        """Two columns of positions, of which only the space's own axes have a meaning."""
        return self.metadata[:, schema.POSITION : schema.BASE_WIDTH]

    @property
    def population_indices(self) -> Integers:
        """The index of each one's population."""
        return self.metadata[:, schema.POPULATION_INDEX].astype(np.int64)


class Reading:
    """The state as Python reads it, until that next changes. It writes to nothing of the engine's.

    Args:
        cache: The rate cache if there is one and it is fresh; else rates are summed afresh.
        ahead: Whether to read the environment as the loop left it, and not at the clock's time.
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
        contents = contents_of(self._state)
        metadata = contents.metadata
        places = np.argsort(metadata[:, schema.ID])
        traits = storage.traits_in(contents, self._packed.dimensions)
        living = Living(traits.take(places, axis=0), metadata.take(places, axis=0), places)
        for table in living:
            table.flags.writeable = False
        return living

    @cached_property
    def traits_by_population(self) -> list[Floats]:
        """The (N, d) traits of each population, in order of id."""
        living = self.living
        population_indices = living.population_indices
        dimensions = self._packed.dimensions
        ends = np.cumsum(np.bincount(population_indices, minlength=len(dimensions)))
        pieces = np.split(living.traits[np.argsort(population_indices, kind="stable")], ends[:-1])
        return [piece[:, :d] for piece, d in zip(pieces, dimensions, strict=True)]

    @cached_property
    def _environment(self) -> Floats:
        """A copy of the environment, with the resources integrated from the last event to now."""
        state = self._state
        environment = state.environment.copy()
        if self._ahead:
            return environment
        time = environment[arrays.VALUE, 0] = state.counters[0]["time"]
        levels = slice(0, 1 + state.settings[0]["resources"])
        if levels.stop > 1:
            at_last_event = environment[arrays.AT_LAST_EVENT, levels]
            environment[[arrays.VALUE, arrays.INTEGRATED], levels] = at_last_event
            environment[[arrays.LOW, arrays.HIGH]] = [[-np.inf], [np.inf]]
            written = ("counters", "monitor", "intervals", "solver")
            blanks = {name: np.zeros_like(getattr(state, name)) for name in written}
            self._integrate(state._replace(environment=environment, **blanks), time)
        return environment

    def _integrate(self, state: State, time: float) -> None:
        """Integrate in pieces, so that Ctrl-C is heard. A resource may be undefined at `time`."""
        has_arrived = False
        while not (has_arrived or state.counters[0]["halted"]):
            with self._packed.guard():
                has_arrived = resources.integrate_to(state, time)
        environment = state.environment
        if not (has_arrived or is_at_or_after(environment[arrays.INTEGRATED, 0], time)):
            raise SimulationError(f"{faults.bad_resource(self._packed, environment)}.")
        levels = slice(1, 1 + state.settings[0]["resources"])
        environment[arrays.VALUE, levels] = environment[arrays.INTEGRATED, levels]
        environment[arrays.VALUE, 0] = time

    @cached_property
    def environment(self) -> dict[str, float]:
        """The time, each resource and each sum without a kernel, by key."""
        return dict(zip(self._packed.keys, self._environment[arrays.VALUE].tolist(), strict=False))

    def rates(self, kind: int) -> Floats:
        """Everyone's BIRTH_RATE or DEATH_RATE, kernels included, in order of id."""
        if kind not in self._rates:
            own = [self.rates_of(each["rates"]["start"] + kind) for each in self._state.populations]
            self._rates[kind] = np.concatenate(own)[self.living.places]
            self._rates[kind].flags.writeable = False
        return self._rates[kind]

    def rate_of(self, identity: int, kind: int) -> float:
        """One individual's rate, for at most O(N) work."""
        _, metadata, places = self.living
        row = bisect.bisect_left(metadata[:, schema.ID], identity)
        index = int(metadata[row, schema.POPULATION_INDEX])
        populations = self._state.populations
        rate = self._state.rates[populations[index]["rates"]["start"] + kind]
        has_sums = rate["kernel"] != tables.NONE or rate["reads_kernels"]
        is_cheap = len(populations) == 1 and not has_sums
        if kind in self._rates or self._cache is not None or is_cheap:
            return float(self.rates(kind)[row])
        place = places[row : row + 1] - populations["n"][:index].sum()
        return float(self.rates_of(populations[index]["rates"]["start"] + kind, place)[0])

    def rates_of(self, index: int, places: Integers | None = None) -> Floats:
        """Evaluate one of the rates for some places of its population; by default for all."""
        rate = self._state.rates[index]
        population = self._state.populations[rate["population"]]
        fields = groups_in(self._state)[rate["population"]]
        places = np.arange(len(fields)) if places is None else places
        is_death = rate["kind"] == tables.DEATH_RATE
        if rate["row_address"]:
            base = self._own_function(index, places)
        else:
            base = fields[places, schema.MORTALITY if is_death else schema.BIRTH]
        if rate["kernel"] == tables.NONE:
            return base
        with np.errstate(all="ignore"):
            densities = self._densities(rate["kernel"], places)
            loads = densities * fields[places, schema.INVERSE_CAPACITY]
            return base + (loads ** population["exponent"] if is_death else loads)

    def arguments(self, index: int, places: Integers) -> Arguments:
        """What the functions of a population read for some of its places."""
        population = self._state.populations[index]
        fields = groups_in(self._state)[index][places]
        set_ages(population, fields, self._environment[arrays.VALUE, 0])
        groups = self.kernel_groups(index)
        sums = {key: self._densities(group.start, places) for key, group in groups.items()}
        states = fields[:, schema.TRAITS : schema.TRAITS + population["state_width"]]
        return Arguments(states, {**self.environment, **sums})

    def kernel_groups(self, index: int) -> dict[str, range]:
        """By key, the kernels of each kernel sum that a population's rates read."""
        resolved = self._packed.resolved
        read = (key for rate in resolved.members[index].rates for key in rate.keys)
        keys = [key for key in dict.fromkeys(read) if key in resolved.kernel_sums]
        if not keys:
            return {}
        own = self._state.kernels[slice(*self._state.populations[index]["kernels"])]
        groups = dict.fromkeys(range(*ends) for ends in own["group"][own["sum_field"] > 0].tolist())
        return dict(zip(keys, groups, strict=True))

    def _own_function(self, index: int, places: Integers) -> Floats:
        state, _ = self._in_rows
        rate = state.rates[index]
        fields = groups_in(state)[rate["population"]]
        if rate["reads_kernels"]:
            for group in self.kernel_groups(rate["population"]).values():
                column = state.kernels[group.start]["sum_field"]
                fields[places, column] = self._densities(group.start, places)
        values = np.zeros(len(fields) + 1)
        with self._packed.guard():
            direct.evaluate(state._replace(environment=self._environment), index, values)
        return values[places]

    @cached_property
    def _in_rows(self) -> tuple[State, Floats]:
        """A copy laid out for the direct method, and room for it to work in."""
        state = new_state(self._packed, groups_in(self._state), False, carried_by(self._state))
        storage.update_ages(state)
        return state, direct.new_cache(state).per_slot

    def _densities(self, kernel: int, places: Integers) -> Floats:
        if self._cache is not None:
            record = self._state.kernels[kernel]
            first = self._state.populations[record["population"]]["first"]
            return self._cache[record["cache_row"] + direct.DENSITY, first + places]
        state, spare = self._in_rows
        state.counters["halted"] = Status.OK
        densities = np.zeros(len(places))
        step = max(1, 2**18 // max(state.counters[0]["n"], 1))
        for start in range(0, len(places), step):  # in pieces, so that Ctrl-C is heard
            piece = slice(start, start + step)
            with self._packed.guard():
                direct.densities_of(state, spare, kernel, places[piece].copy(), densities[piece])
        if state.counters[0]["halted"]:
            raise SimulationError(f"No rates: {faults.bad_kernel(self._packed, state)}.")
        return densities
