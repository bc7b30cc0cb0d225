"""Say in words why an individual is unusable, or why a run stopped."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.ecology import TIME, CanonicalKernel, in_words, size_of, value_of
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.ecology.resolution import MOVE
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State, Status
from ad_mesa.support.types import Floats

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
_OUR_FAULT = "That is a fault in ad-mesa: please report it"
_WAIT_ON = "To wait for it all the same, run with until=..."


def _attempt(function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    """The value of the plain Python function, or what it raises."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments, **named)
    except Exception as error:
        return error


def _outcome(value: Any) -> str:
    if isinstance(value, Exception):
        return f"raises {type(value).__name__} ({value})"
    return f"is {value}"


def _lies(value: Any, low: float, high: float) -> bool:
    return not isinstance(value, Exception) and bool(np.all((low <= value) & (value <= high)))


def _vector(packed: Packed, home: int, individual: Floats, is_body: Any = False) -> Floats:
    """What a function takes of a person."""
    return individual[lay.TRAITS :][: packed.populations[home]["body" if is_body else "d"]]


def _shown(packed: Packed, home: int, individual: Floats) -> str:
    words = in_words(packed.resolved.members[home].ecology, _vector(packed, home, individual))
    age, position = packed.populations[["age", "position"]][home].tolist()
    place = individual[position : position + packed.resolved.body.axes].round(6).tolist()
    return (
        words + f", age {individual[age]:.6g}" * bool(age) + f", position {place}" * bool(position)
    )


def unusable(packed: Packed, home: int, individual: Floats) -> str:
    """What is wrong with a population's ecology for this individual."""
    resolved = packed.resolved
    ecology = resolved.members[home].ecology
    traits = _vector(packed, home, individual)
    place = f"at traits {_shown(packed, home, individual)}"
    mend = "Change the function, or keep the traits in range with Ecology(bounds=...)"
    most = np.finfo(float).max
    for name in ("birth", "mortality", "capacity"):
        function = getattr(ecology, name)
        vector = _vector(packed, home, individual, senses_of(function))
        value = 1.0 if getattr(function, "reads", ()) else _attempt(value_of, function, vector)
        subject = name + resolved.of(home)
        if not _lies(value, 0, most):
            sign = "above 0" if name == "capacity" else "not negative"
            return f"{subject} {_outcome(value)} {place}; it must be finite and {sign}. {mend}"
        if name == "capacity" and value < 1e-307:
            return f"{subject} is {value} {place}, so the death rate overflows. {mend}"
    for kernel in (ecology.competition, ecology.birth_kernel):
        if isinstance(kernel, CanonicalKernel):
            value = _attempt(kernel.flow, traits)
            if not _lies(value, -most, most):
                return f"the canonical kernel's field {_outcome(value)} {place}. {mend}"
    for key in (key for key, total in resolved.sums.items() if home in total.over):
        value = _attempt(value_of, resolved.weight_of(key, home), traits)
        if not _lies(value, -1e300, 1e300):
            return f"the weight in {key!r} {_outcome(value)} {place}; it must be finite. {mend}"
    value = _attempt(value_of, ecology.mutation.probability, traits)
    if not _lies(value, 0, 1):
        subject = f"the probability of mutation{resolved.of(home)}"
        return f"{subject} {_outcome(value)} {place}; it must be from 0 to 1. {mend}"
    if isinstance(size := size_of(ecology.mutation), UserFunction):
        value = _attempt(ecology.mutation.step_covariance, len(traits), traits)
        if not isinstance(value, Exception):
            value = np.asarray(_attempt(size.function, traits, **size.arguments))
        if not _lies(value, 0, 1e300):
            subject = f"the size of a mutation{resolved.of(home)}"
            return (
                f"{subject} {_outcome(value)} {place}; it must be finite and not negative. {mend}"
            )
    return f"a compiled function gives NaN or overflows {place}. {mend}"


def bad_kernel(packed: Packed, state: State) -> str:
    """What a user's kernel did wrong, from the pair that the engine set aside."""
    index = state.tally[0]["fault_part"]
    value = state.tally[0]["fault_value"]
    kernel = packed.kernel_objects[index]
    population_indices = state.kernels[["over", "home"]][index].tolist()
    individuals = state.individuals[[lay.FAULTY_COMPETITOR, lay.FAULTY_FOCAL]]
    competitor, focal = (
        _shown(packed, *each) for each in zip(population_indices, individuals, strict=True)
    )
    subject = f"the {packed.kernel_titles[index]} kernel {kernel.function!r}"
    pair = f"for competitor {competitor} and focal {focal}"
    if np.isfinite(value) and kernel.bound is None:
        return (
            f"{subject} is {value} {pair}, which breaks the bound that was derived for it. "
            f"{_OUR_FAULT}, and run again with method='direct'"
        )
    if np.isfinite(value):
        return (
            f"{subject} is {value} {pair}, which breaks its declared bound, 0 ≤ α ≤ "
            f"{kernel.bound}. Correct or remove the bound, and run again from the start"
        )
    pairs = zip(population_indices, individuals, strict=True)
    traits = [_vector(packed, *each, packed.resolved.body.in_kernels) for each in pairs]
    error = _attempt(kernel, *traits)
    return f"{subject} {_outcome(error if isinstance(error, Exception) else value)} {pair}"


def bad_resource(packed: Packed, world: Floats) -> str:
    """Which resource could not be followed any further, and why."""
    stop = 1 + len(packed.resolved.resources)
    values = dict(zip(packed.keys, world[lay.VALUE], strict=False))
    values.update(zip(packed.keys[:stop], world[lay.LEVEL], strict=False))
    speeds = {}
    for key, (resource, keys) in packed.resolved.resources.items():
        named = dict(zip(resource.rate.reads, map(values.get, keys), strict=True))
        rate = _attempt(resource.rate, **named)
        if TIME in named and _lies(rate, -np.inf, np.inf):  # the solver stops just short of a fault
            rate = _attempt(resource.rate, **{**named, TIME: values[TIME] / lay.LAST_AGE_SHARE})
        where = f"time {values[packed.keys[0]]:g}, where it is {values[key]:g}"
        if isinstance(rate, Exception) or np.isnan(rate):
            return f"the rate of the resource {key!r} {_outcome(rate)} at {where}"
        speeds[key, where] = abs(rate) * max(abs(values[key]), 1e-9)
    key, where = max(speeds, key=speeds.__getitem__)
    if abs(values[key]) > 1e9 * max(1, abs(packed.resolved.resources[key].described.initial)):
        return f"the resource {key!r} blows up by {where}. Check the signs in its equation"
    return (
        f"the resource {key!r} cannot be followed past {where}: there its rate blows up, is not "
        "defined, or jumps back and forth. Let the rate change smoothly with the level"
    )


def _bad_rate(packed: Packed, state: State, reading: Any, index: int, place: int) -> str:
    home = state.rates[index]["home"]
    member = packed.resolved.members[home]
    rate = member.rates[index - state.populations[home]["rates"]]
    bodies, inputs = reading.arguments(home, np.array([place]))
    individual = np.append(np.zeros(lay.TRAITS), bodies)
    value = reading.rates_of(index, np.array([place]))[0]
    name = {"birth": "birth rate", "mortality": "death rate"}.get(rate.kind)
    subject = f"the {name}{packed.resolved.of(home)}" if name else f"the rate of {rate.title}"
    subject += f" at traits {_shown(packed, home, individual)}"
    if isinstance(rate.function, UserFunction):
        values = [np.ravel(inputs[key])[0] for key in rate.keys]
        named = dict(zip(rate.function.reads, values, strict=True))
        own = _attempt(
            rate.function, _vector(packed, home, individual, senses_of(rate.function)), **named
        )
        where = ", ".join(f"{name} = {each:g}" for name, each in named.items())
        where = f", where {where}" if where else ""
        if isinstance(own, Exception) or not np.isfinite(own):
            return f"{subject} {_outcome(own)}{where}"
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
    return f"{subject} breaks the bound that was derived for it. {_OUR_FAULT}"


def first_bad_rate(packed: Packed, state: State, reading: Any, rates: Any) -> str | None:
    """Whose rate is NaN, negative or infinite, among these RATEs; or None."""
    for index in rates:
        values = reading.rates_of(index)
        wrong = np.flatnonzero(~((values >= 0) & (values < np.inf)))
        if len(wrong):
            return _bad_rate(packed, state, reading, index, wrong[0])
    return None


def _bad_rates(packed: Packed, state: State, reading: Any) -> str:
    """Why the loop found the rates unusable."""
    tally = state.tally[0]
    if tally["fault_slot"] != lay.NONE:
        return _bad_rate(packed, state, reading, tally["fault_part"], tally["fault_slot"])
    found = first_bad_rate(packed, state, reading, range(len(state.rates)))
    return found or "the total rate overflows, or a negative sum of competition meets the exponent"


def _bad_preference(packed: Packed, state: State) -> str:
    tally = state.tally[0]
    home = tally["pending_home"]
    kernel: Any = packed.resolved.preference_of(home)
    individuals = state.individuals[[lay.SUITOR, lay.MOTHER]]
    error = _attempt(kernel, *(_vector(packed, home, each, True) for each in individuals))
    father, mother = (_shown(packed, home, each) for each in individuals)
    outcome = _outcome(error if isinstance(error, Exception) else tally["fault_value"])
    allowed = f"from 0 to its bound, {kernel.bound}" if kernel.bound else "finite and not negative"
    return (
        f"the preference{packed.resolved.of(home)} {outcome} for mother {mother} and father "
        f"{father}; it must be {allowed}"
    )


def misled_by(mismatches: dict[str, str]) -> str:
    """What to say when machine code that has been in use turns out to differ from Python."""
    return (
        f"{next(iter(mismatches.values()))}. So the run may be wrong up to here. The function runs "
        "through Python from now on. To have that from the start, put its body within `try:` and "
        f"`finally: pass`. {_OUR_FAULT}"
    )


def _stagnation(packed: Packed) -> str:
    if any(rate.kind == MOVE for rate in packed.resolved.rates):
        return "there have been millions of moves in a row, with no birth, death or transition"
    if packed.resolved.has_sex:
        return "over a million births in a row found no father, and nobody died meanwhile"
    return "every rate is zero, and millions of proposed events in a row have been refused"


def cause_of(status: Status, packed: Packed, state: State, reading: Any) -> str:
    """Why an event loop could not go on."""
    tally = state.tally[0]
    if status == Status.AT_LIMIT:
        return (
            f"the population reached max_population={state.rules[0]['limit']}. Check that "
            "competition limits it, or raise max_population and run on"
        )
    if status == Status.STALLED and state.rules[0]["algorithm"] != lay.PAIRED:
        return f"{_stagnation(packed)}, so the next event may never come. {_WAIT_ON}"
    if status == Status.STALLED:
        return (
            f"under 'paired' a birth must come next, but the last {tally['barren']:,} mothers had "
            "no possible father. Use algorithm='gillespie'"
        )
    if status == Status.BAD_NEWBORN:
        home = tally["pending_target"]
        is_mutant = home == tally["pending_home"] and not packed.resolved.body.space
        who = "a mutant" if is_mutant and not packed.resolved.has_sex else "a newcomer"
        return f"for {who}, {unusable(packed, home, state.individuals[lay.ACTOR])}"
    if status == Status.BAD_KERNEL:
        return bad_kernel(packed, state)
    if status == Status.BAD_RESOURCE:
        return bad_resource(packed, state.world)
    if status == Status.BAD_PREFERENCE:
        return _bad_preference(packed, state)
    return _bad_rates(packed, state, reading)
