"""The sums without a kernel, each of which is a column of the environment."""

import math

from ad_mesa.engine.environment.brackets import end_batch
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.simd.pointers import record
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import State, StateView, environment_row, fields_at, rows_in
from ad_mesa.engine.state.invariants import require_equal
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import PopulationRecord

_ERROR = 1e-12  # that `verify` allows, as a share of the sum of the terms' sizes


@inline
def _add(state: StateView, column: int, weight: float) -> float:
    """Add in two floats, by Knuth's (1969) two-sum, so that rounding does not pile up."""
    value = state.environment
    rounding = environment_row(state, arrays.ROUNDING)
    before = value[column]
    rounded = before + weight
    taken = rounded - before
    rest = rounding[column] + ((before - (rounded - taken)) + (weight - taken))
    value[column] = rounded + rest
    rounding[column] = rest - (value[column] - rounded)
    return value[column]


@inline
def _add_slot(state: StateView, population: PopulationRecord, slot: int, sign: float) -> None:
    low = environment_row(state, arrays.LOW)
    high = environment_row(state, arrays.HIGH)
    for index in rows_in(population.shares):
        short_loop()
        share = record(state.shares, index)
        if share.is_count:
            total = state.environment[share.column] = state.environment[share.column] + sign
        else:
            weight = sign * fields_at(state, slot)[share.field * state.field_stride]
            total = _add(state, share.column, weight)
            if abs(total) < 1e-6 * abs(weight) and weight != -1.0:  # what is left may be rounding
                state.counters.next_recompute = 0
                end_batch(state)
        if not low[share.column] <= total <= high[share.column]:
            end_batch(state)


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Add an individual's weights."""
    _add_slot(state, population, slot, 1.0)


@inline
def on_remove(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Subtract an individual's weights."""
    _add_slot(state, population, slot, -1.0)


@inline
def recompute(state: StateView) -> None:
    """Add up every sum from zero."""
    settings = state.settings
    for column in range(1 + settings.resources, settings.values):
        state.environment[column] = environment_row(state, arrays.ROUNDING)[column] = 0.0
    for population_index in range(settings.populations):
        population = arrays.population_at(state, population_index)
        for index in rows_in(population.shares):
            share = record(state.shares, index)
            for slot in range(population.first, population.first + population.n):
                _add(state, share.column, fields_at(state, slot)[share.field * state.field_stride])


def verify(state: State) -> None:
    """Each sum is that of its members' weights."""
    settings = state.settings[0]
    columns = range(1 + settings["resources"], settings["values"])
    weights: dict[int, list[float]] = {column: [] for column in columns}
    for population, fields in zip(state.populations, groups_in(state), strict=True):
        for field, column, _ in state.shares[slice(*population["shares"])].tolist():
            weights[column] += fields[:, field].tolist()
    # A sum that has fallen to next to nothing is due to be made afresh.
    is_due = state.counters[0]["next_recompute"] <= state.counters[0]["events"]
    for column, terms in weights.items():
        error = _ERROR * (math.fsum(map(abs, terms)) + is_due)
        kept = state.environment[arrays.VALUE, column]
        require_equal(kept, math.fsum(terms), f"The sum in column {column}", error)
