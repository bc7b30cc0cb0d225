"""Compiled work on one individual: describing it, and entering or striking it.

A *person* is a pointer to one individual's fields, laid end to end. A *home* is the number of a
population.
"""

import math
from typing import Any

from ad_mesa.engine.events import movement
from ad_mesa.engine.events.mutation import mutates, product
from ad_mesa.engine.indexes import age_order
from ad_mesa.engine.simd.elementary import exp
from ad_mesa.engine.simd.jit import entry, inline, inner, never_inline, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, fma, load, splat, total
from ad_mesa.engine.simd.pointers import at, call, record
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import State, Status
from ad_mesa.engine.state.views import (
    View,
    age_at,
    fields_at,
    life_at,
    part_of,
    population_at,
    scratch,
    suitors_of,
    traits_of,
    view_of,
)


@inline
def _trait_function(
    numbers: Any, part: Any, traits: Any, spare: Any, d: int, inverted: bool
) -> float:
    """Its value, or 1 over that. The next proposal waits for this, so no step is spent idly."""
    if part.kind == lay.CONSTANT or part.kind == lay.USER:
        value = part.value
        if part.kind == lay.USER:
            value = call(part.address, (at(numbers, part.parameters), traits, traits))
        return 1.0 / value if inverted else value
    centre = at(numbers, part.centre)
    factor = 0.5 if part.kind == lay.GAUSSIAN else 0.25
    power = -0.0  # adding to this costs nothing
    for k in range(d):
        short_loop()
        spare[k] = traits[k] - centre[k]
        square = product(numbers, part, spare, k, d) ** 2
        if part.kind == lay.QUARTIC:
            short_loop()  # which keeps this a branch
            square = square * square
        power += square
    return (
        (1.0 / part.value) * exp(factor * power) if inverted else part.value * exp(-factor * power)
    )


@inner
def _polynomial(coefficients: Any, terms: int, monomials: Any, x: Any, flow: Any, d: int) -> None:
    filled = d
    for j in range(d):
        short_loop()
        monomials[j] = x[j]
        if filled + j < terms:  # with no quadratic terms, the few that fit meet zero coefficients
            for k in range(j + 1):
                monomials[filled + k] = x[j] * x[k]
            filled += j + 1
    for i in range(d):
        row = at(coefficients, i * terms)
        sums = splat(0.0)
        for term in range(0, terms, WIDTH):
            sums = fma(load(row, term), load(monomials, term), sums)
        flow[i] = total(sums)


@inline
def _prepare_kernel(state: View, kernel: int, individual: Any, d: int) -> bool:
    if kernel == lay.NONE:
        return True
    part = record(state.kernels, kernel)
    numbers = state.numbers
    traits = at(individual, lay.TRAITS)
    if part.bell:
        for k in range(d):
            short_loop()
            individual[part.bell + k] = product(numbers, part, traits, k, d)
    if not part.flow:
        return True
    flow = at(individual, part.flow)
    parameters = at(numbers, part.parameters)
    check = 0.0
    if part.address:
        check = call(part.address, (parameters, traits, flow))
    else:
        _polynomial(parameters, part.terms, at(numbers, state.rules.monomials), traits, flow, d)
    for k in range(d):
        short_loop()
        check += flow[k]
    return math.isfinite(check)


@inline
def describe(state: View, home: int, individual: Any) -> bool:
    """Work out a person's other fields from its traits. False if any of them is unusable."""
    population = population_at(state, home)
    numbers = state.numbers
    d = traits_of(state, population)
    traits = at(individual, lay.TRAITS)
    spare = scratch(state, lay.OTHER)
    birth = _trait_function(numbers, part_of(state, home, lay.BIRTH), traits, spare, d, False)
    mortality = _trait_function(
        numbers, part_of(state, home, lay.MORTALITY), traits, spare, d, False
    )
    inverse_capacity = _trait_function(
        numbers, part_of(state, home, lay.CAPACITY), traits, spare, d, True
    )
    exponent = population.exponent
    individual[lay.BIRTH] = birth
    individual[lay.MORTALITY] = mortality
    individual[lay.INVERSE_CAPACITY] = inverse_capacity
    individual[lay.COMPETITION_WEIGHT] = (
        inverse_capacity if exponent == 1.0 else inverse_capacity**exponent
    )
    usable = True
    if population.fill:
        derived = at(individual, population.derived)
        usable = (
            call(population.fill, (at(numbers, population.parameters), individual, derived)) == 1.0
        )
    return (
        usable
        & _prepare_kernel(state, population.competition, individual, d)
        & _prepare_kernel(state, population.birth_kernel, individual, d)
        & ((birth + mortality + inverse_capacity) * 0.0 == 0.0)  # all finite
        & (min(birth, mortality) >= 0.0)
        & (inverse_capacity > 0.0)
    )


@entry
def describe_all(arrays: State, population_indices: Any, individuals: Any) -> int:
    """Describe each row of `individuals`. Returns the first unusable row, or −1."""
    state = view_of(arrays)
    for row in range(len(individuals)):
        if not describe(state, population_indices[row], at(individuals, row)):
            return row
    return -1


@inline
def fetch(state: View, slot: int, individual: Any, first: int, stop: int) -> None:
    """Copy fields `first` … `stop` − 1 of a slot into a person."""
    source = fields_at(state, slot)
    stride = state.field_stride
    while first < stop:
        short_loop()
        individual[first] = source[first * stride]
        first += 1


@inline
def _copy(source: Any, source_stride: int, target: Any, target_stride: int, fields: int) -> None:
    for field in range(lay.TRAITS + 1):  # everyone has these, and this loop is unrolled
        target[field * target_stride] = source[field * source_stride]
    for field in range(lay.TRAITS + 1, fields):
        short_loop()
        target[field * target_stride] = source[field * source_stride]


@inline
def embody(state: View, is_birth: bool, home: int, slot: int, target: int) -> bool:
    """Give the actor its age and its position. Returns whether that is a new position."""
    population = population_at(state, home)
    actor = state.actor
    fetch(state, slot, actor, lay.TRAITS + population.d, lay.TRAITS + population.body)
    if population.age:
        now = state.tally.pending_time
        born = now if is_birth else fields_at(state, slot)[population.born * state.field_stride]
        actor[population.born] = born
        actor[population.age] = age_at(population_at(state, target), now, born)
    sd = population.dispersal if is_birth else population.move * (target == home)
    if sd:
        movement.step(state, at(actor, population.position), sd)
    return sd > 0.0


@inline
def prepare(state: View, event: int, home: int, slot: int, target: int, general: bool) -> Status:
    """Make the actor whoever is to join `target`: a slot's offspring, or its own individual."""
    population = population_at(state, home)
    is_birth = event == lay.A_BIRTH
    if is_birth and state.tally.n >= state.rules.limit:
        return Status.AT_LIMIT
    is_new = is_birth and mutates(state, home, slot)
    if not is_new:
        _copy(fields_at(state, slot), state.field_stride, state.actor, 1, population.fields)
    if general and population.body > population.d:
        is_new |= embody(state, is_birth, home, slot, target)
    if not is_new and target == home:
        return Status.OK
    return Status.OK if describe(state, target, state.actor) else Status.BAD_NEWBORN


@inline
def _fork(state: View, home: int, parent: int) -> None:
    """The parent's line of descent forks now."""
    tally = state.tally
    elder = life_at(state, parent)
    node = at(state.nodes, tally.node_count * (lay.NODE_TRAITS + state.rules.d))
    node[lay.NODE_PARENT] = elder[lay.NODE]
    node[lay.NODE_TIME] = tally.time
    node[lay.NODE_ID] = elder[lay.ID]
    node[lay.NODE_HOME] = home
    stop = lay.TRAITS + population_at(state, home).d
    fetch(state, parent, at(node, lay.NODE_TRAITS - lay.TRAITS), lay.TRAITS, stop)
    elder[lay.NODE] = tally.node_count
    tally.node_count += 1


@inline
def _hand_on(state: View, event: int, home: int, elder: Any, metadata: Any, target: int) -> None:
    """What sex adds to `enter`. Whoever has two parents has been given its row already."""
    is_birth = event == lay.A_BIRTH
    if not (is_birth and population_at(state, home).sexual):
        for column in range(lay.LIFE, state.life_stride):
            short_loop()
            metadata[column] = 0.0 if is_birth and column < lay.MATE else elder[column]
    low, high = suitors_of(state, target)
    for field in range(lay.TRAITS, lay.TRAITS + population_at(state, target).d):
        short_loop()
        low[field] = min(low[field], state.actor[field])
        high[field] = max(high[field], state.actor[field])


@inline
def enter(state: View, event: int, home: int, source: int, target: int, general: bool) -> None:
    """Put the actor into the next slot of `target`, as born to slot `source` or come from it."""
    tally = state.tally
    population = population_at(state, target)
    slot = population.first + population.n
    place = fields_at(state, slot)
    stride = state.field_stride
    _copy(state.actor, 1, place, stride, population.fields)
    elder = life_at(state, source)
    metadata = life_at(state, slot)
    if event == lay.A_BIRTH:
        if state.rules.tracing:
            _fork(state, home, source)
        metadata[lay.ID] = tally.next_id
        metadata[lay.PARENT] = elder[lay.ID]
        metadata[lay.BORN] = tally.time
        tally.next_id += 1
    else:
        for column in range(lay.ANCHOR):
            metadata[column] = elder[column]
    metadata[lay.ANCHOR] = elder[lay.ANCHOR]
    metadata[lay.NODE] = elder[lay.NODE]
    metadata[lay.POPULATION_INDEX] = target
    population.turnover += 1 if event == lay.A_BIRTH else -1
    population.n += 1
    tally.n += 1
    if general:
        for k in range(state.rules.axes):
            short_loop()
            metadata[lay.PLACE + k] = state.actor[population.position + k]
        if population.age:
            age_order.join(state, target, event == lay.A_BIRTH)
        if state.life_stride > lay.LIFE:
            _hand_on(state, event, home, elder, metadata, target)


@inline
def strike(state: View, home: int, slot: int, general: bool) -> None:
    """Remove a slot's individual, by moving its population's last into its place."""
    population = population_at(state, home)
    if general and population.age:
        age_order.leave(state, home, slot)
    state.tally.n -= 1
    population.turnover += 1
    population.n -= 1
    final = population.first + population.n
    hole = fields_at(state, slot)
    last = fields_at(state, final)
    stride = state.field_stride
    _copy(last, stride, hole, stride, population.fields)
    hole = life_at(state, slot)
    last = life_at(state, final)
    for column in range(lay.LIFE if general else lay.PLACE):
        hole[column] = last[column]
    for column in range(lay.LIFE, state.life_stride):
        short_loop()
        hole[column] = last[column]
    if population.n == 0:
        population.emptied = state.tally.time


@inline
def has_room(state: View, home: int) -> bool:
    """Whether one more birth fits."""
    population = population_at(state, home)
    return population.n < population.capacity and state.tally.node_count < state.rules.node_room


@inner
def _set_aside(state: View, kernel: int, alpha: float, first: Any, second: Any) -> None:
    never_inline()
    part = record(state.kernels, kernel)
    state.tally.halted = Status.BAD_KERNEL.value
    state.tally.fault_part = kernel
    state.tally.fault_value = alpha
    for k in range(population_at(state, part.over).body):
        scratch(state, lay.FAULTY_COMPETITOR)[lay.TRAITS + k] = first[k]
    for k in range(population_at(state, part.home).body):
        scratch(state, lay.FAULTY_FOCAL)[lay.TRAITS + k] = second[k]


@inline
def user_kernel(state: View, kernel: int, competitor: Any, focal: Any) -> float:
    """A user's α for two persons. One that is not finite, or breaks its bound, halts the run."""
    part = record(state.kernels, kernel)
    first = at(competitor, lay.TRAITS)
    second = at(focal, lay.TRAITS)
    alpha = call(part.address, (at(state.numbers, part.parameters), first, second))
    if not (part.least <= alpha <= part.value or (part.value == 0.0 and math.isfinite(alpha))):
        _set_aside(state, kernel, alpha, first, second)
    return alpha
