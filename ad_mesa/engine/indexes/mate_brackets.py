"""A bracket round all possible fathers, over which a mother's preference is bounded.

It grows with each insertion, and shrinks only when it is recomputed.
"""

from ad_mesa.engine.environment.brackets import extent_of
from ad_mesa.engine.simd.jit import inline, short_loop
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State, StateView, axis_at, bracket_of, population_at
from ad_mesa.engine.state.invariants import require
from ad_mesa.engine.state.schema import TRAITS
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import PopulationRecord


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Widen the bracket to hold the staged individual's traits."""
    low, high = bracket_of(state, state.mate_brackets, population)
    for field in range(TRAITS, TRAITS + population.d if population.sexual else 0):
        short_loop()
        low[field] = min(low[field], state.staged[field])
        high[field] = max(high[field], state.staged[field])


@inline
def recompute(state: StateView) -> None:
    """Bracket the traits as they are, and any position. The greatest age is set at each birth."""
    for index in range(state.settings.populations):
        population = population_at(state, index)
        if not population.preference_enclosure.stop:
            continue
        low, high = bracket_of(state, state.mate_brackets, population)
        for field in range(TRAITS, TRAITS + population.d):
            low[field], high[field] = extent_of(state, population, field)
        for field in range(TRAITS + population.d, TRAITS + population.state_width):
            low[field] = 0.0
        for k in range(state.settings.axes):
            high[population.position + k] = axis_at(state, k)[tables.LENGTH]


def verify(state: State) -> None:
    """Every possible father lies within the bracket."""
    for population, fields in zip(state.populations, groups_in(state), strict=True):
        if population["preference_enclosure"]["stop"]:
            traits = slice(TRAITS, TRAITS + population["d"])
            low, high = state.mate_brackets[population["index"], :, traits]
            is_within = (low <= fields[:, traits]) & (fields[:, traits] <= high)
            require(is_within, "every possible father lies within the bracket on mates")
