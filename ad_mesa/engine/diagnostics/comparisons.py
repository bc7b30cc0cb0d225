"""Say when and where a run's machine code is to be compared with the user's plain Python.

A comparison only reads the state, so it changes no history unless it finds a mismatch.
"""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping

import numpy as np

from ad_mesa.ecology import TIME, probes
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.state import schema
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Arguments, Packed
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.support.types import Floats

_FOUNDERS = 16  # of each species
_MEMBERS = 4  # of each population, during the run, beside the two with the most extreme trait
_MOMENTS = 128  # of the time to come
# The pause after a comparison is so many times as long as it took, and that number then grows.
_PAUSE = 300
_GROWTH = 1.25
_GOLDEN = (math.sqrt(5) - 1) / 2


class ComparisonPacing:
    """When the next comparison is due. It goes by the wall clock, so its cost is a fixed share."""

    def __init__(self) -> None:
        self._factor: float = _PAUSE
        self._due = -math.inf

    @property
    def is_due(self) -> bool:
        """Whether the pause is over."""
        return time.perf_counter() >= self._due

    @contextlib.contextmanager
    def comparing(self) -> Iterator[None]:
        """Time a comparison, and begin the next pause."""
        began = time.perf_counter()
        yield
        cost = time.perf_counter() - began
        self._due = time.perf_counter() + self._factor * cost
        self._factor *= _GROWTH


def of_newcomers(
    packed: Packed, traits: Floats, metadata: Floats, inputs: Mapping[str, float]
) -> list[Arguments]:
    """Some of these individuals and some near them, as members of each population of a species."""
    layout = packed.resolved.state_layout
    samples = []
    for index, member in enumerate(packed.resolved.members):
        d, last_age = packed.populations[["d", "last_age"]][index].tolist()
        species = packed.resolved.species[member.species]
        rows = np.flatnonzero(np.isin(metadata[:, schema.POPULATION_INDEX], species))
        rows = rows[:: max(-(-len(rows) // _FOUNDERS), 1)]
        own = traits[rows, :d] if len(rows) else np.zeros((1, d))
        own_metadata = metadata[rows] if len(rows) else np.zeros((1, schema.BASE_WIDTH))
        ages = np.minimum(inputs[TIME] - own_metadata[:, schema.BORN], last_age)
        positions = own_metadata[:, schema.POSITION :][:, : layout.axes]
        rest = np.column_stack([ages] * layout.has_age + [positions])
        points = np.vstack([own, probes(member.ecology, own)])
        rest = rest[np.arange(len(points)) % len(rest)]
        samples.append(Arguments(np.hstack([points, rest]), dict(inputs)))
    return samples


def of_present(state: State, reading: Reading) -> list[Arguments]:
    """A few of each population as they now are. The extremes show where it is heading."""
    samples = []
    for index, fields in enumerate(groups_in(state)):
        places = np.arange(0, len(fields), max(len(fields) // _MEMBERS, 1))[:_MEMBERS]
        if len(fields) > len(places):
            trait = state.counters[0]["next_id"] % state.populations[index]["d"]
            values = fields[:, schema.TRAITS + trait]
            places = np.append(places, [values.argmin(), values.argmax()])
        samples.append(reading.arguments(index, places))
    return samples


def horizon_for(now: float, until: float) -> float:
    """How far ahead to compare. It at least triples, so that short runs in a row cost little."""
    return max(until, 3 * now) if until < math.inf else max(4 * now, 100.0)


def of_future(
    packed: Packed, present: list[Arguments], now: float, horizon: float
) -> list[Arguments]:
    """The same individuals at times up to the horizon, and at every age that will occur by then."""
    moments = np.arange(_MOMENTS)
    times = now + (moments + _GOLDEN) / _MOMENTS * (horizon - now)
    samples = []
    for index, own in enumerate(present):
        states, inputs = own if len(own.states) else _borrowed(packed, present, index)
        if len(states):
            states = states[moments % len(states)]
        if len(states) and packed.resolved.state_layout.has_age:
            ages = states[:, packed.dimensions[index]]
            oldest = min(ages.max() + horizon - now, packed.populations[index]["last_age"])
            ages[:] = oldest * (moments * _GOLDEN % 1)  # in no step with the times
        samples.append(Arguments(states, {**inputs, TIME: times}))
    return samples


def _borrowed(packed: Packed, present: list[Arguments], index: int) -> Arguments:
    """For a population that is empty: the states of its species, and the inputs that all share."""
    species = packed.resolved.species[packed.resolved.members[index].species]
    shared = {key: each for key, each in present[index].inputs.items() if not np.ndim(each)}
    return Arguments(np.vstack([present[each].states for each in species]), shared)
