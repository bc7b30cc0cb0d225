"""The state as compiled code passes it about: one word for each array, and no checks on indices."""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.simd.jit import inline, pasted
from ad_mesa.engine.simd.pointers import at, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State


class View(NamedTuple):
    """A `State` with its single records themselves, and a pointer for each other array.

    The last three are constants in the thinning loop, so that LLVM can make use of them.
    """

    rules: Any
    tally: Any
    monitor: Any
    populations: Any
    parts: Any
    kernels: Any
    rates: Any
    channels: Any
    shares: Any
    steps: Any
    numbers: Any
    rng: Any
    fields: Any
    metadata: Any
    nodes: Any
    actor: Any  # the first row of `individuals`
    world: Any
    box: Any
    hull: Any
    spans: Any
    work: Any
    heaps: Any
    field_stride: Any
    d: Any  # the number of traits of every population, or 0 if it is to be looked up
    life_stride: Any


@pasted
def view_of(state: State) -> View:
    """What each entry from Python begins with."""
    return view_with(state, state.rules[0].field_stride, 0, state.rules[0].metadata)


@pasted
def view_with(state: State, field_stride: int, d: int, life_stride: int) -> View:
    """The same, given what is known."""
    return View(
        state.rules[0],
        state.tally[0],
        state.monitor[0],
        at(state.populations, 0),
        at(state.parts, 0),
        at(state.kernels, 0),
        at(state.rates, 0),
        at(state.channels, 0),
        at(state.shares, 0),
        at(state.steps, 0),
        at(state.numbers, 0),
        at(state.rng, 0),
        at(state.fields, 0),
        at(state.metadata, 0),
        at(state.nodes, 0),
        at(state.individuals, lay.ACTOR),
        at(state.world, 0),
        at(state.box, 0),
        at(state.hull, 0),
        at(state.spans, 0),
        at(state.work, 0),
        at(state.heaps, 0),
        np.int64(field_stride),
        np.int64(d),
        np.int64(life_stride),
    )


@inline
def population_at(state: View, home: int) -> Any:
    """A population's record."""
    return record(state.populations, home)


@inline
def traits_of(state: View, population: Any) -> int:
    """A population's number of traits."""
    return state.d if state.d else population.d


@inline
def age_at(population: Any, time: float, born: float) -> float:
    """The age that functions read. It stays below `max_age`, at which nobody is alive."""
    return min(time - born, population.last_age)


@inline
def part_of(state: View, home: int, part: int) -> Any:
    """A population's BIRTH, MORTALITY, CAPACITY or MUTATION."""
    return record(state.parts, home * lay.PARTS + part)


@inline
def scratch(state: View, row: int) -> Any:
    """A row of `individuals`."""
    return at(state.actor, row * state.rules.width)


@inline
def world_row(state: View, row: int) -> Any:
    """A row of the world."""
    return at(state.world, row * state.rules.columns)


@inline
def ends_of(state: View, table: Any, home: int) -> tuple[Any, Any]:
    """A population's two rows of the box or of the hull."""
    width = state.rules.width
    return at(table, 2 * home * width), at(table, (2 * home + 1) * width)


@inline
def suitors_of(state: View, home: int) -> tuple[Any, Any]:
    """The ends within which the bodies of a sexual population lie."""
    return ends_of(state, state.hull, state.rules.populations + home)


@inline
def life_at(state: View, slot: int) -> Any:
    """A slot's row of life."""
    return at(state.metadata, slot * state.life_stride)


@inline
def fields_at(state: View, slot: int) -> Any:
    """Where a slot's fields begin. Under thinning they lie end to end, and so are a person."""
    return at(state.fields, slot * state.rules.slot_stride)
