"""Check individuals before they enter the engine, and derive their fields."""

import math

import numpy as np
from numba import typeof
from numpy.typing import ArrayLike

from ad_mesa.ecology import limits, require_fit
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.events.fields import derive_all
from ad_mesa.engine.indexes import partition
from ad_mesa.engine.state import schema, storage, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.packed import Packed
from ad_mesa.support.types import Floats

_AT_A_TIME = 4096  # so that Ctrl-C is heard


def _work_space(packed: Packed) -> State:
    """A state with nobody in it, in which fields can be derived."""
    return storage.empty_state(packed, np.zeros(1, tables.Counters.dtype), np.zeros(4, np.uint64))


class QuickCheck:
    """Passes one individual at a time, in a hundredth of the time that `fields_of` would take."""

    def __init__(self, packed: Packed, population_index: int):
        self.packed = packed
        population = packed.populations[population_index]
        d, position, axes = (
            int(population["d"]),
            int(population["position"]),
            packed.settings[0]["axes"],
        )
        member = packed.resolved.members[population_index]
        self._limits = limits(member.ecology, d).T.tolist()
        self._has_circles = any(trait.period for trait in member.ecology.traits or ())
        fields = np.zeros((1, packed.settings[0]["width"]))
        self._traits = fields[0, schema.TRAITS : schema.TRAITS + d]
        self._position = fields[0, position : position + axes]
        self._arguments = _work_space(packed), np.array([population_index]), fields
        self._derive = derive_all.compile(tuple(map(typeof, self._arguments)))  # type: ignore[attr-defined]

    def passes(self, traits: list[float], position: ArrayLike) -> bool:
        """Whether an individual is surely usable as it is. If not, `fields_of` is to decide."""
        for value, (low, high) in zip(traits, self._limits, strict=True):
            if not (low <= value <= high and math.isfinite(value)) or (
                value == high and self._has_circles
            ):
                return False
        self._traits[:] = traits
        self._position[:] = position
        with self.packed.guard():
            return self._derive(*self._arguments) < 0


def fields_of(
    packed: Packed, traits: Floats, metadata: Floats, now: float, state: State | None = None
) -> Floats:
    """The fields of these individuals. Raises ValueError if any is unusable.

    Args:
        state: Any state of this model, to work in. By default a new one is made.
    """
    indices = metadata[:, schema.POPULATION_INDEX].astype(np.int64)
    axes = packed.settings[0]["axes"]
    fields = np.zeros((len(traits), packed.settings[0]["width"]))
    for index in np.flatnonzero(np.bincount(indices)):
        population = packed.populations[index]
        d, age, born, position = (population[k] for k in ("d", "age", "born", "position"))
        rows = indices == index if len(packed.populations) > 1 else slice(None)
        require_fit(packed.resolved.members[index].ecology, traits[rows, :d])
        fields[rows, schema.TRAITS : schema.TRAITS + d] = traits[rows, :d]
        fields[rows, position : position + axes] = metadata[rows, schema.POSITION :][:, :axes]
        if age:
            fields[rows, born] = metadata[rows, schema.BORN]
            fields[rows, age] = np.minimum(now - fields[rows, born], population["last_age"])
    state = state or _work_space(packed)
    for start in range(0, len(fields), _AT_A_TIME):
        piece = slice(start, start + _AT_A_TIME)
        with packed.guard():
            row = derive_all(state, indices[piece].copy(), fields[piece])
        if row >= 0:
            raise ValueError(faults.unusable(packed, indices[start + row], fields[start + row]))
    return fields


def require_fit_for(packed: Packed, traits: Floats, metadata: Floats) -> None:
    """Raise unless each individual's traits suit every population of its species."""
    indices = metadata[:, schema.POPULATION_INDEX]
    for member, d in zip(packed.resolved.members, packed.dimensions, strict=True):
        is_kin = (indices[:, None] == packed.resolved.species[member.species]).any(axis=1)
        require_fit(member.ecology, traits[is_kin, :d])


def verify(packed: Packed, state: State) -> None:
    """The counts agree, and every field is what the individual's traits and metadata give."""
    now = state.counters[0]["time"]
    populations = state.populations
    require_equal(state.counters[0]["n"], populations["n"].sum(), "The total number")
    require(populations["n"] <= populations["capacity"], "each population fits its slots")
    contents = storage.contents_of(state)
    fields, metadata, _ = contents
    indices = np.repeat(np.arange(len(populations)), populations["n"])
    require_equal(contents.population_indices, indices, "The individuals' populations")
    require(len(np.unique(metadata[:, schema.ID])) == len(metadata), "no two share an id")
    require(metadata[:, schema.BORN] <= now, "nobody is born in the future")
    last_moments = metadata[:, schema.BORN] + populations["max_age"][indices]
    may_arrive_old = len(np.unique(populations["max_age"])) > 1  # and then dies at once
    require(may_arrive_old or last_moments >= now, "nobody has outlived max_age")
    traits = storage.traits_in(contents, packed.dimensions)
    rebuilt = fields_of(packed, traits, metadata, now)
    if state.settings[0]["partition"]:
        envelopes = partition.cells_and_envelopes(partition.partition_in(state), rebuilt)[1]
        rebuilt[:, schema.COMPETITION_WEIGHT] = rebuilt[:, schema.INVERSE_CAPACITY] * envelopes
    for index, population in enumerate(populations):
        rows = indices == index
        of_whom = packed.resolved.of(index)
        # An age and a kernel sum are written just before they are read. A 0 stands for neither.
        sums = state.kernels["sum_field"][slice(*population["kernels"])]
        channels = state.channels[slice(*population["channels"])]
        weights = channels["field"][channels["own_bound"]["stop"] != 0]  # the sampler checks these
        unkept = {population["age"], *sums, *weights} - {0}
        own = np.ix_(rows, [k for k in range(population["fields"]) if k not in unkept])
        require_equal(fields[own], rebuilt[own], f"The fields{of_whom}", 1e-14 * abs(rebuilt[own]))
        if genome := packed.genomes[index]:
            implied = genome.traits_of(genome.alleles_in(metadata[rows]))
            subject = f"The traits that follow from loci{of_whom}"
            require_equal(traits[rows, : population["d"]], implied, subject)
