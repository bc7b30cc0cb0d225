"""A bound of its own for each individual, where one bound for a whole population is too loose.

Take a mortality that rises with age at a rate that is a trait. One bound would join the greatest
age with the steepest rise, which no individual has. Here each individual's weight is instead a
bound on its own rate throughout an *epoch*: a bracket on the time, the resources and the sums. When
the environment is about to leave that, Python begins another epoch, and weighs everyone again.
"""

import math

import numpy as np

from ad_mesa.engine.environment import brackets
from ad_mesa.engine.environment.enclosures import result_of
from ad_mesa.engine.simd.jit import entry, inline, short_loop
from ad_mesa.engine.simd.pointers import Pointer, at, record
from ad_mesa.engine.state import arrays, tables
from ad_mesa.engine.state.arrays import Bracket, State, StateView, fields_at, view_of
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.state.tables import ChannelRecord

# A new epoch costs as much as so many proposals, and so many more for each individual.
_PRICE = 25_000
_PRICE_EACH = 10
# A sum or a resource may move by this share of itself, or by so many of a batch's margins.
_MARGIN_SHARE = 0.25
_MARGINS = 6.0
_STRETCH = 2.0  # the factor between the lengths of epoch that are tried
_MOST_SHORTENINGS = 200
_MOST_LENGTHENINGS = 4


@inline
def _bracket(state: StateView) -> Bracket:
    low = at(state.environment, state.settings.epoch)
    return low, at(low, state.settings.values)


@inline
def weigh(state: StateView, channel: ChannelRecord, individual: Pointer) -> None:
    """Write an individual's weight in a channel. It is infinite if the rate has no bound."""
    ends = result_of(state, channel.own_bound, (individual, individual), _bracket(state))
    bound = max(abs(ends[0]), abs(ends[1])) * (1 + tables.BOUND_ROUNDING)
    individual[channel.field] = bound if bound == bound else math.inf


@entry
def weigh_all(buffers: State) -> None:
    """Write the weights of all the living, for the present epoch."""
    state = view_of(buffers)
    for index in range(state.settings.channels):
        channel = record(state.channels, index)
        population = arrays.population_at(state, channel.population)
        for place in range(population.n if channel.own_bound.stop else 0):
            weigh(state, channel, fields_at(state, population.first + place))


@inline
def covers_batch(state: StateView) -> bool:
    """Cut the batch's horizon short at the epoch's end. Returns whether the epoch covers it."""
    low, high = _bracket(state)
    batch_low, batch_high = brackets.of_environment(state)
    state.counters.horizon = min(state.counters.horizon, high[0])
    is_covered = state.counters.time < high[0]
    for column in range(1, state.settings.values):
        short_loop()
        is_covered &= (low[column] <= batch_low[column]) & (batch_high[column] <= high[column])
    return is_covered


def _proposal_rate(state: State) -> float:
    """Roughly the total rate at which the channels with bounds of their own propose."""
    groups = groups_in(state)
    envelopes = state.kernels["bound"] * state.populations["n"][state.kernels["over"]]
    total = 0.0
    for channel in state.channels[state.channels["own_bound"]["stop"] != 0]:
        shifts = tables.KERNEL_BITS * np.arange(channel["partners"])
        partners = envelopes[channel["kernels"] >> shifts & tables.KERNEL_MASK].prod()
        total += groups[channel["population"]][:, channel["field"]].sum() * partners
    return total


@np.errstate(all="ignore")
def begin(state: State) -> None:
    """Begin an epoch now, of the length that costs least for each unit of time."""
    settings, now = state.settings[0], state.counters[0]["time"]
    low, high = state.environment[arrays.VALUE, settings["epoch"] :][
        : 2 * settings["values"]
    ].reshape(2, -1)
    length = high[0] - low[0] if low[0] < high[0] < math.inf else state.counters[0]["window"]
    values, margins = state.environment[[arrays.VALUE, arrays.MARGIN], : settings["values"]]
    reach = np.maximum(_MARGIN_SHARE * abs(values), _MARGINS * margins)
    is_read = np.isfinite(margins)  # the brackets of those keep their sign, as a batch's do
    low[:] = np.where(
        is_read & (values >= 0), np.maximum(values - reach, values / 16), values - reach
    )
    high[:] = np.where(
        is_read & (values < 0), np.minimum(values + reach, values / 16), values + reach
    )
    low[0] = now
    price = _PRICE + _PRICE_EACH * state.counters[0]["n"]
    shortest = brackets.shortest_step.py_func(now)  # type: ignore[attr-defined]

    def cost_of(trial: float) -> float:
        high[0] = now + trial if settings["timed"] else math.inf
        weigh_all(state)
        return np.fmin(price / trial + _proposal_rate(state), math.inf)

    length = max(length, shortest)
    cost = cost_of(length)
    for factor, most in ((_STRETCH, _MOST_LENGTHENINGS), (1 / _STRETCH, _MOST_SHORTENINGS)):
        for _ in range(most * settings["timed"]):
            other = cost_of(factor * length) if factor * length >= shortest else math.nan
            if not (other < cost or (other == cost == math.inf and factor < 1)):
                break
            length, cost = factor * length, other
    cost_of(length)
