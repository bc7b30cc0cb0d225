"""Compiled work on one individual: mutating it, describing it, and entering or striking it.

A *person* is a pointer to one individual's fields, laid end to end.
"""

import math
from typing import Any

from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import State, Status
from ad_mesa.engine.simd.elementary import exp
from ad_mesa.engine.simd.jit import entry, inline, inner, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, fma, load, splat, total
from ad_mesa.engine.simd.pointers import at, call
from ad_mesa.engine.simd.randomness import normal, uniform


@inline
def _product(numbers: Any, part: Any, vector: Any, k: int, d: int) -> float:
    """Element k of the part's lower-triangular matrix times `vector`."""
    matrix = at(numbers, part.matrix)
    if not part.dense:
        return matrix[k] * vector[k]
    result = 0.0
    for j in range(k + 1):
        short_loop()
        result += matrix[k * d + j] * vector[j]
    return result


@inline
def _trait_function(numbers: Any, part: Any, traits: Any, spare: Any, d: int) -> float:
    if part.kind == lay.CONSTANT:
        return part.value
    if part.kind == lay.USER:
        return call(part.address, (at(numbers, part.parameters), traits, traits))
    centre = at(numbers, part.centre)
    power = 0.0
    for k in range(d):
        short_loop()
        spare[k] = traits[k] - centre[k]
        square = _product(numbers, part, spare, k, d) ** 2
        power -= 0.5 * square if part.kind == lay.GAUSSIAN else 0.25 * square * square
    return part.value * exp(power)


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
def _prepare_kernel(numbers: Any, rules: Any, part: Any, person: Any) -> bool:
    d = rules.d
    traits = at(person, lay.TRAITS)
    if part.bell:
        for k in range(d):
            short_loop()
            person[part.bell + k] = _product(numbers, part, traits, k, d)
    if not part.flow:
        return True
    flow = at(person, part.flow)
    parameters = at(numbers, part.parameters)
    check = 0.0
    if part.address:
        check = call(part.address, (parameters, traits, flow))
    else:
        _polynomial(parameters, part.terms, at(numbers, rules.monomials), traits, flow, d)
    for k in range(d):
        short_loop()
        check += flow[k]
    return math.isfinite(check)


@inline
def describe(state: State, person: Any) -> bool:
    """Work out a person's other fields from its traits. False if any of them is unusable."""
    rules = state.rules[0]
    parts = state.parts
    numbers = state.numbers
    d = rules.d
    traits = at(person, lay.TRAITS)
    spare = at(state.people, lay.OTHER)
    birth = _trait_function(numbers, parts[lay.BIRTH], traits, spare, d)
    mortality = _trait_function(numbers, parts[lay.MORTALITY], traits, spare, d)
    scarcity = 1.0 / _trait_function(numbers, parts[lay.CAPACITY], traits, spare, d)
    person[lay.BIRTH] = birth
    person[lay.MORTALITY] = mortality
    person[lay.SCARCITY] = scarcity
    person[lay.PRESSURE] = scarcity if rules.exponent == 1.0 else scarcity**rules.exponent
    return (
        _prepare_kernel(numbers, rules, parts[lay.COMPETITION], person)
        & _prepare_kernel(numbers, rules, parts[lay.BIRTH_KERNEL], person)
        & (0.0 <= birth < math.inf)
        & (0.0 <= mortality < math.inf)
        & (0.0 < scarcity < math.inf)
    )


@entry
def describe_all(state: State, people: Any) -> int:
    """Describe each row of `people`. Returns the first unusable row, or −1."""
    for row in range(len(people)):
        if not describe(state, at(people, row)):
            return row
    return -1


@inline
def fetch(state: State, slot: int, person: Any, first: int, stop: int) -> None:
    """Copy fields `first` … `stop` − 1 of a slot into a person."""
    rules = state.rules[0]
    source = at(state.fields, slot * rules.slot_stride)
    stride = rules.field_stride
    while first < stop:
        short_loop()
        person[first] = source[first * stride]
        first += 1


@inline
def conceive(state: State, parent: int) -> Status:
    """Make the actor an offspring of slot `parent`, not yet part of the population."""
    rules = state.rules[0]
    mutation = state.parts[lay.MUTATION]
    rng = at(state.rng, 0)
    if state.tally[0].n >= rules.limit:
        return Status.AT_LIMIT
    child = at(state.people, lay.ACTOR)
    d = rules.d
    if mutation.value < 1.0 and uniform(rng) >= mutation.value:
        fetch(state, parent, child, 0, rules.fields)
        return Status.OK
    source = at(state.fields, parent * rules.slot_stride + lay.TRAITS * rules.field_stride)
    noise = at(state.people, lay.OTHER)
    bounds = at(state.numbers, rules.bounds)
    for k in range(d):
        short_loop()
        noise[k] = uniform(rng) - 0.5 if mutation.kind == lay.UNIFORM else normal(rng)
        trait = source[k * rules.field_stride] + _product(state.numbers, mutation, noise, k, d)
        child[lay.TRAITS + k] = min(max(trait, bounds[k]), bounds[d + k])
    return Status.OK if describe(state, child) else Status.BAD_NEWBORN


@inline
def enter(state: State, parent: int) -> None:
    """Put the actor into slot n, as born now to slot `parent`."""
    rules = state.rules[0]
    tally = state.tally[0]
    child = at(state.people, lay.ACTOR)
    target = at(state.fields, tally.n * rules.slot_stride)
    stride = rules.field_stride
    for field in range(rules.fields):
        short_loop()
        target[field * stride] = child[field]
    elder = at(state.life, parent)
    life = at(state.life, tally.n)
    if rules.tracing:  # the parent's line of descent forks here
        node = at(state.nodes, tally.node_count)
        node[lay.NODE_PARENT] = elder[lay.NODE]
        node[lay.NODE_TIME] = tally.time
        node[lay.NODE_ID] = elder[lay.ID]
        fetch(
            state, parent, at(node, lay.NODE_TRAITS - lay.TRAITS), lay.TRAITS, lay.TRAITS + rules.d
        )
        elder[lay.NODE] = tally.node_count
        tally.node_count += 1
    life[lay.ID] = tally.next_id
    life[lay.PARENT] = elder[lay.ID]
    life[lay.BORN] = tally.time
    life[lay.ANCHOR] = elder[lay.ANCHOR]
    life[lay.NODE] = elder[lay.NODE]
    tally.next_id += 1
    tally.n += 1


@inline
def strike(state: State, slot: int) -> None:
    """Remove a slot's individual, by moving the last one into its place."""
    rules = state.rules[0]
    tally = state.tally[0]
    tally.n -= 1
    hole = at(state.fields, slot * rules.slot_stride)
    last = at(state.fields, tally.n * rules.slot_stride)
    stride = rules.field_stride
    for field in range(rules.fields):
        short_loop()
        hole[field * stride] = last[field * stride]
    hole = at(state.life, slot)
    last = at(state.life, tally.n)
    for column in range(lay.LIFE):
        hole[column] = last[column]


@inline
def has_room(state: State) -> bool:
    """Whether one more birth fits."""
    rules = state.rules[0]
    tally = state.tally[0]
    return tally.n < rules.capacity and (not rules.tracing or tally.node_count < len(state.nodes))


@inline
def user_kernel(state: State, index: int, competitor: Any, focal: Any) -> float:
    """A user's α for two persons. One that is not finite, or breaks its bound, halts the run."""
    part = state.parts[index]
    tally = state.tally[0]
    d = state.rules[0].d
    first = at(competitor, lay.TRAITS)
    second = at(focal, lay.TRAITS)
    alpha = call(part.address, (at(state.numbers, part.parameters), first, second))
    if not (part.least <= alpha <= part.value or (part.value == 0.0 and math.isfinite(alpha))):
        tally.halted = Status.BAD_KERNEL.value
        tally.fault_part = index
        tally.fault_value = alpha
        for k in range(d):
            short_loop()
            at(state.people, lay.FAULTY_COMPETITOR)[lay.TRAITS + k] = first[k]
            at(state.people, lay.FAULTY_FOCAL)[lay.TRAITS + k] = second[k]
    return alpha
