"""Indexes: structures that are derived from the individuals, and that follow every change to them.

An index is a module with these functions, less any that it has no use for. Each does nothing for a
model that does not need the index.

- `built(state)` gives a `State` with the index made from its individuals. It is plain Python.
- `on_insert(state, population, slot)` takes in the staged individual. That fills `slot`, which is
  the population's next, but is not yet counted in `population.n`.
- `on_remove(state, population, slot)` takes out the individual in `slot`, which is no longer
  counted. The population's last individual, now in its next slot, is about to move into `slot`.
- `recompute(state)` makes it afresh within the loop, if it gathers rounding or slack.
- `verify(state)` raises an `InvariantError` unless it agrees with the individuals.

The functions here call those of every index, so a new index is added to this file alone.
"""

from ad_mesa.engine.environment import brackets
from ad_mesa.engine.indexes import age_order, ancestry, grid, kernel_sums, mate_brackets, sums
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline
from ad_mesa.engine.state.arrays import State, StateView, view_of
from ad_mesa.engine.state.tables import NEVER, PopulationRecord


def built(state: State) -> State:
    """The same state, with the indexes that need arrays of their own."""
    return kernel_sums.built(grid.built(age_order.built(ancestry.built(state))))


@inline
def on_insert(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Tell every index of an insertion."""
    ancestry.on_insert(state, population, slot)
    if state.features.cells:
        grid.on_insert(state, population, slot)
    if state.features.community:
        sums.on_insert(state, population, slot)
    if state.features.bracketed_sums:
        kernel_sums.on_change(state, population, slot, 1.0)
    if state.features.age:
        age_order.on_insert(state, population, slot)
    if state.features.sex:
        mate_brackets.on_insert(state, population, slot)


@inline
def on_remove(state: StateView, population: PopulationRecord, slot: int) -> None:
    """Tell every index of a removal."""
    if state.features.cells:
        grid.on_remove(state, population, slot)
    if state.features.community:
        sums.on_remove(state, population, slot)
    if state.features.bracketed_sums:
        kernel_sums.on_change(state, population, slot, -1.0)
    if state.features.age:
        age_order.on_remove(state, population, slot)


@inner
def recompute(state: StateView) -> None:
    """Make the sums and the brackets afresh, and say when that is next due."""
    never_inline()
    counters = state.counters
    brackets.recompute(state)
    counters.next_recompute = NEVER
    if state.features.community:
        sums.recompute(state)
        counters.next_recompute = counters.events + 8 * counters.n + 1024
    if state.features.sex:
        mate_brackets.recompute(state)


@entry
def recompute_now(buffers: State) -> None:
    """`recompute`, for Python."""
    recompute(view_of(buffers))


def verify(state: State) -> None:
    """Check every index against the individuals."""
    for index in (sums, age_order, mate_brackets, ancestry, grid, kernel_sums):
        index.verify(state)
