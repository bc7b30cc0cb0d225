"""Say in words why a run has stopped."""

from collections.abc import Iterable

import numpy as np

from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.reading import Reading
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.status import Status

# The ends of a run that are no error.
STOPS = {
    Status.EXTINCT: "the population went extinct",
    Status.ZERO_TOTAL_RATE: "every birth and death rate is zero, so nothing more can happen",
    Status.NO_MATES: "nobody has a possible mate and nobody dies, so nothing more can happen",
    Status.ONLY_MOVES: "individuals still move, but no birth, death or transition can ever happen",
    Status.COLLAPSED: (
        "the population collapsed to one individual where the capacity is below 1. A lone "
        "individual has no competitor and so never dies: max-death would drift on without meaning"
    ),
}
_RATE_NAMES = {tables.BIRTH_RATE: "birth rate", tables.DEATH_RATE: "death rate"}


def _bad_rate(packed: Packed, reading: Reading, index: int, place: int) -> str:
    population_index, kind = packed.rates[["population", "kind"]][index].tolist()
    rate = packed.resolved.rates[index]
    states, inputs = reading.arguments(population_index, np.array([place]))
    fields = np.append(np.zeros(schema.TRAITS), states)
    value = reading.rates_of(index, np.array([place]))[0]
    subject = f"the rate of {rate.title}"
    if kind in _RATE_NAMES:
        subject = f"the {_RATE_NAMES[kind]}{packed.resolved.of(population_index)}"
    subject += f" at traits {faults.individual_in_words(packed, population_index, fields)}"
    if isinstance(rate.function, UserFunction):
        values = [np.ravel(inputs[key])[0] for key in rate.keys]
        named = dict(zip(rate.function.reads, values, strict=True))
        with_state = bool(state_read_by(rate.function))
        vector = faults.argument_of(packed, population_index, fields, with_state)
        own = faults.attempt(rate.function, vector, **named)
        where = ", ".join(f"{name} = {each:g}" for name, each in named.items())
        where = f", where {where}" if where else ""
        if isinstance(own, Exception) or not np.isfinite(own):
            return f"{subject} {faults.outcome(own)}{where}"
        if own < 0:
            return (
                f"{subject} is negative, {own:g}{where}. If it should stop at zero, write "
                "max(0, ...)"
            )
    if np.isnan(value):
        return f"{subject} is NaN (a kernel overflows, or a negative sum meets the exponent)"
    if value < 0:
        return f"{subject} is negative, because a kernel is"
    if np.isinf(value):
        return f"{subject} overflows: a kernel is huge there, or the capacity is tiny"
    return f"{subject} breaks the bound that was derived for it. {faults.OUR_FAULT}"


def first_bad_rate(packed: Packed, reading: Reading, rates: Iterable[int]) -> str | None:
    """Words on the first individual for which one of these rates is NaN, negative or infinite."""
    for index in rates:
        values = reading.rates_of(index)
        wrong = np.flatnonzero(~((values >= 0) & (values < np.inf)))
        if len(wrong):
            return _bad_rate(packed, reading, index, wrong[0])
    return None


def _stalled(packed: Packed, state: State) -> str:
    if state.settings[0]["algorithm"] == tables.PAIRED:
        return (
            "under 'paired' a birth must come next, but the last "
            f"{state.counters[0]['idle_turns']:,} mothers had no possible father. Use "
            "algorithm='gillespie'"
        )
    seen = "every rate is zero, and millions of proposed events in a row have been refused"
    if not packed.rates["is_counted"].all():
        seen = "there have been millions of moves in a row, with no birth, death or transition"
    elif packed.resolved.has_sex:
        seen = "over a million births in a row found no father, and nobody died meanwhile"
    return (
        f"{seen}, so the next event may never come. To wait for it all the same, run with until=..."
    )


def cause_of(status: Status, packed: Packed, state: State, reading: Reading) -> str:
    """Why an event loop could not go on."""
    counters = state.counters[0]
    if status == Status.AT_LIMIT:
        return (
            f"the population reached max_population={state.settings[0]['limit']}. Check that "
            "competition limits it, or raise max_population and run on"
        )
    if status == Status.STALLED:
        return _stalled(packed, state)
    if status == Status.BAD_NEWBORN:
        index = counters["fault_population"]
        is_birth = packed.rates[counters["pending_rate"]]["kind"] == tables.BIRTH_RATE
        stays = index == counters["focal_population"] and not packed.settings[0]["axes"]
        is_mutant = is_birth and stays
        who = "a mutant" if is_mutant and not packed.resolved.has_sex else "a newcomer"
        return f"for {who}, {faults.unusable(packed, index, state.scratch[arrays.STAGED])}"
    if status == Status.UNKNOWN_EFFECT:
        title = packed.resolved.rates[counters["pending_rate"]].title
        return f"the engine has no code for an effect of {title}. {faults.OUR_FAULT}"
    if status == Status.BAD_KERNEL:
        return faults.bad_kernel(packed, state)
    if status == Status.BAD_RESOURCE:
        return faults.bad_resource(packed, state.environment)
    if status == Status.BAD_PREFERENCE:
        return faults.bad_preference(packed, state)
    if counters["fault_place"] != tables.NONE:
        return _bad_rate(packed, reading, counters["fault_rate"], counters["fault_place"])
    found = first_bad_rate(packed, reading, range(len(state.rates)))
    return found or "the total rate overflows, or a negative sum of competition meets the exponent"
