"""Say in words what is wrong with an individual, a kernel or a resource.

Each message comes from calling the user's plain Python function again, where machine code failed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.ecology import TIME, CanonicalKernel, Kernel, in_words, size_of, value_of
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.user_function import UserFunction
from ad_mesa.engine.environment.brackets import JUST_BEFORE
from ad_mesa.engine.state import arrays
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.schema import TRAITS
from ad_mesa.support.types import Floats

OUR_FAULT = "That is a fault in ad-mesa: please report it"
_LARGEST = np.finfo(float).max


def attempt(function: Callable[..., object], /, *arguments: object, **named: object) -> Any:
    """Whatever a user's function returns, or the exception that it raises."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments, **named)
    except Exception as error:
        return error


def outcome(value: object) -> str:
    """The words for what `attempt` has given."""
    if isinstance(value, Exception):
        return f"raises {type(value).__name__} ({value})"
    return f"is {value}"


def _lies(value: Floats | float | Exception, low: float, high: float) -> bool:
    return not isinstance(value, Exception) and bool(np.all((low <= value) & (value <= high)))


def argument_of(packed: Packed, population_index: int, fields: Floats, with_state: bool) -> Floats:
    """The vector that a function takes: the traits, and perhaps the age and the position."""
    population = packed.populations[population_index]
    return fields[TRAITS:][: population["state_width" if with_state else "d"]]


def individual_in_words(packed: Packed, population_index: int, fields: Floats) -> str:
    """An individual's traits, and any age and position."""
    ecology = packed.resolved.members[population_index].ecology
    words = in_words(ecology, argument_of(packed, population_index, fields, False))
    age, position = packed.populations[["age", "position"]][population_index].tolist()
    if age:
        words += f", age {fields[age]:.6g}"
    if position:
        axes = packed.resolved.state_layout.axes
        words += f", position {fields[position:][:axes].round(6).tolist()}"
    return words


def unusable(packed: Packed, population_index: int, fields: Floats) -> str:
    """What is wrong with a population's ecology for this individual."""
    resolved = packed.resolved
    ecology = resolved.members[population_index].ecology
    of_whom = resolved.of(population_index)
    traits = argument_of(packed, population_index, fields, False)
    place = f"at traits {individual_in_words(packed, population_index, fields)}"
    mend = "Change the function, or keep the traits in range with Ecology(bounds=...)"

    def complaint(subject: str, value: object, requirement: str) -> str:
        return f"{subject} {outcome(value)} {place}; it must be {requirement}. {mend}"

    for name in ("birth", "mortality", "capacity"):
        function = getattr(ecology, name)
        vector = argument_of(packed, population_index, fields, bool(state_read_by(function)))
        value = 1.0 if getattr(function, "reads", ()) else attempt(value_of, function, vector)
        if not _lies(value, 0, _LARGEST):
            sign = "above 0" if name == "capacity" else "not negative"
            return complaint(name + of_whom, value, f"finite and {sign}")
        if name == "capacity" and value < 1e-307:
            return f"{name}{of_whom} is {value} {place}, so the death rate overflows. {mend}"
    for kernel in (ecology.competition, ecology.birth_kernel):
        if isinstance(kernel, CanonicalKernel):
            value = attempt(kernel.flow, traits)
            if not _lies(value, -_LARGEST, _LARGEST):
                return f"the canonical kernel's field {outcome(value)} {place}. {mend}"
    for key in (key for key, total in resolved.sums.items() if population_index in total.over):
        value = attempt(value_of, resolved.weight_of(key, population_index), traits)
        if not _lies(value, -1e300, 1e300):
            return complaint(f"the weight in {key!r}", value, "finite")
    value = attempt(value_of, ecology.mutation.probability, traits)
    if not _lies(value, 0, 1):
        return complaint(f"the probability of mutation{of_whom}", value, "from 0 to 1")
    if isinstance(size := size_of(ecology.mutation), UserFunction):
        value = attempt(ecology.mutation.step_covariance, len(traits), traits)
        if not isinstance(value, Exception):
            value = np.asarray(attempt(size.function, traits, **size.arguments))
        if not _lies(value, 0, 1e300):
            return complaint(f"the size of a mutation{of_whom}", value, "finite and not negative")
    return f"a compiled function gives NaN or overflows {place}. {mend}"


def _pair_outcome(
    packed: Packed, state: State, kernel: Kernel, pair: list[tuple[int, Floats]], with_state: bool
) -> str:
    """What a kernel raises for a pair; or else the value that the loop has reported."""
    error = attempt(kernel, *(argument_of(packed, *each, with_state) for each in pair))
    return outcome(error if isinstance(error, Exception) else state.counters[0]["fault_value"])


def bad_kernel(packed: Packed, state: State) -> str:
    """What a user's kernel did wrong, for the pair that the loop has set aside."""
    index, value = state.counters[["fault_kernel", "fault_value"]][0].tolist()
    title, kernel = packed.kernel_sources[index]
    assert isinstance(kernel, Kernel)
    over, focal = state.kernels[["over", "population"]][index].tolist()
    scratch = state.scratch
    pair = [(over, scratch[arrays.FAULTY_COMPETITOR]), (focal, scratch[arrays.FAULTY_FOCAL])]
    subject = f"the {title} kernel {kernel.function!r}"
    whom = "for competitor {} and focal {}".format(*(individual_in_words(packed, *k) for k in pair))
    if not np.isfinite(value):
        with_state = packed.resolved.state_layout.in_kernels
        return f"{subject} {_pair_outcome(packed, state, kernel, pair, with_state)} {whom}"
    if kernel.bound is None:
        return (
            f"{subject} is {value} {whom}, which breaks the bound that was derived for it. "
            f"{OUR_FAULT}, and run again with method='direct'"
        )
    return (
        f"{subject} is {value} {whom}, which breaks its declared bound, 0 ≤ α ≤ "
        f"{kernel.bound}. Correct or remove the bound, and run again from the start"
    )


def bad_preference(packed: Packed, state: State) -> str:
    """What a preference did wrong, for the pair that the loop has set aside."""
    index = int(state.counters[0]["focal_population"])
    kernel = packed.resolved.preference_of(index)
    assert kernel is not None
    pair = [(index, state.scratch[row]) for row in (arrays.CANDIDATE_FATHER, arrays.MOTHER)]
    father, mother = (individual_in_words(packed, *each) for each in pair)
    found = _pair_outcome(packed, state, kernel, pair, True)
    allowed = f"from 0 to its bound, {kernel.bound}" if kernel.bound else "finite and not negative"
    return (
        f"the preference{packed.resolved.of(index)} {found} for mother {mother} and father "
        f"{father}; it must be {allowed}"
    )


def bad_resource(packed: Packed, environment: Floats) -> str:
    """Which resource could not be followed any further, and why."""
    resources = packed.resolved.resources
    values = dict(zip(packed.keys, environment[arrays.VALUE], strict=False))
    integrated = environment[arrays.INTEGRATED, : 1 + len(resources)]
    values.update(zip(packed.keys, integrated, strict=False))
    speeds = {}
    for key, (resource, keys) in resources.items():
        named = {name: values[each] for name, each in zip(resource.rate.reads, keys, strict=True)}
        rate = attempt(resource.rate, **named)
        if TIME in named and _lies(rate, -np.inf, np.inf):  # the solver stops just short of a fault
            rate = attempt(resource.rate, **{**named, TIME: values[TIME] / JUST_BEFORE})
        where = f"time {values[TIME]:g}, where it is {values[key]:g}"
        if isinstance(rate, Exception) or np.isnan(rate):
            return f"the rate of the resource {key!r} {outcome(rate)} at {where}"
        speeds[key, where] = abs(rate) * max(abs(values[key]), 1e-9)
    key, where = max(speeds, key=speeds.__getitem__)
    if abs(values[key]) > 1e9 * max(1, abs(resources[key].declaration.initial)):
        return f"the resource {key!r} blows up by {where}. Check the signs in its equation"
    return (
        f"the resource {key!r} cannot be followed past {where}: there its rate blows up, is not "
        "defined, or jumps back and forth. Let the rate change smoothly with the level"
    )


def misled_by(mismatches: dict[str, str]) -> str:
    """What to say when machine code that has been in use turns out to differ from Python."""
    return (
        f"{next(iter(mismatches.values()))}. So the run may be wrong up to here. The function runs "
        "through Python from now on. To have that from the start, put its body within `try:` and "
        f"`finally: pass`. {OUR_FAULT}"
    )
