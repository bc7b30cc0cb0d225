"""Which method to use, and when to review that choice.

The choice depends on counts alone, and never on the clock.
"""

from dataclasses import dataclass

import numpy as np

from ad_mesa.ecology import ResolvedModel
from ad_mesa.engine import thinning
from ad_mesa.engine.direct import RateCache
from ad_mesa.engine.events.primitives import Sampler
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.thinning import Box
from ad_mesa.support.types import Floats

ALGORITHMS = ("gillespie", "max-death", "paired")
SLOW_FROM = 2000  # individuals, from which the direct method is slow
_OWN_BOUNDS_FROM = 100  # individuals, from which bounds of their own beat the direct method
# Where the direct method stands in for thinning, the choice is reviewed after this many events.
# That doubles, up to so many times, whenever thinning gives way for a reason no review can see.
_REVIEW_EVENTS = 4096
_MOST_FALLBACKS = 6
# A population may shrink within its box. So bounds are derived again after this many events, and
# under thinning after this many more for each individual.
_BOX_EVENTS = 2**19
_BOX_EVENTS_EACH = 32


@dataclass(frozen=True)
class Options:
    """How to simulate. The scheduler has checked them."""

    algorithm: str
    rank: str
    method: str
    ancestry: bool


def refusal_of(resolved: ResolvedModel, algorithm: str, rank: str) -> str | None:
    """Why an algorithm has no meaning for a community, if it has none."""
    if algorithm != "gillespie" and resolved.state_layout.extra:
        feature = "ages" if resolved.state_layout.has_age else "a space"
        return (
            f"algorithm={algorithm!r} has no meaning with {feature}: it keeps no true time, and "
            "takes its victim from the whole population by rank. Use algorithm='gillespie'"
        )
    if algorithm == "paired" and len(resolved.members) > 1:
        return (
            "algorithm='paired' has no meaning for a Community of several populations: it holds "
            "one population's size fixed, and these must find their own. Use 'gillespie' or "
            "'max-death'"
        )
    if algorithm == "paired" and len(resolved.rates) > 2:
        return (
            f"algorithm='paired' has no meaning with {resolved.rates[2].title}: it only alternates "
            "births and deaths. Use 'gillespie' or 'max-death'"
        )
    has_stages = len(resolved.species) < len(resolved.members)
    if (algorithm, rank) == ("max-death", "growth") and has_stages:
        return (
            "algorithm='max-death' with rank='growth' has no meaning where offspring or "
            "transitions join populations: there birth minus death is not an individual's "
            "fitness. Use algorithm='gillespie'"
        )
    return None


def with_options(packed: Packed, options: Options) -> Packed:
    """The same model, with the options in its settings. Raises ValueError if they do not fit."""
    if options.method == "thinning" and packed.obstacle:
        raise ValueError(f"method='thinning' cannot be used: {packed.obstacle}")
    if refusal := refusal_of(packed.resolved, options.algorithm, options.rank):
        raise ValueError(refusal)
    settings = packed.settings[0]
    settings["algorithm"] = ALGORITHMS.index(options.algorithm)
    settings["by_growth"] = options.rank == "growth"
    settings["has_ancestry"] = options.ancestry
    free_to_choose = options.algorithm == "gillespie" and options.method == "auto"
    settings["adaptive"] = free_to_choose and not packed.obstacle
    may_improve = settings["adaptive"] and packed.may_have_own_bounds
    settings["own_bounds_from"] = _OWN_BOUNDS_FROM if may_improve else tables.NEVER
    return packed


def may_thin(packed: Packed, options: Options) -> bool:
    """Whether thinning is asked for, or is left open and not ruled out."""
    return options.method == "thinning" or bool(packed.settings[0]["adaptive"])


def may_mesh(packed: Packed, options: Options) -> bool:
    """Whether a fast algorithm is left to choose, and its death rate is a smooth curve."""
    settings = packed.settings[0]
    population = packed.populations[0]
    is_free = options.algorithm != "gillespie" and options.method == "auto"
    is_plain = not packed.features.several_traits and population["exponent"] == 1
    competes = settings["kernels"] == 1 and population["competition"] != tables.NONE
    return bool(is_free and is_plain and competes and packed.is_smooth)


def allowance(state: State) -> int:
    """Roughly how many proposals cost as much as one event of the direct method."""
    return thinning.ALLOWANCE + int(state.counters[0]["n"] >> state.settings[0]["row_speed"])


def next_review(packed: Packed, options: Options, state: State, sampler: Sampler) -> int:
    """The number of events at which to choose the method again."""
    thin = isinstance(sampler, thinning.Thinning)
    counters = state.counters[0]
    settings = state.settings[0]
    if not (may_thin(packed, options) or may_mesh(packed, options)):
        return tables.NEVER
    if thin and not (settings["boxed"] or thinning.may_partition(packed)):
        return tables.NEVER
    if not isinstance(sampler, RateCache):
        return counters["events"] + _BOX_EVENTS + _BOX_EVENTS_EACH * counters["n"]
    return counters["events"] + (_REVIEW_EVENTS << min(counters["fallbacks"], _MOST_FALLBACKS))


def partition_for(packed: Packed, fields: Floats, box: Box, old: Floats) -> thinning.Partition:
    """The best partition for a lone population's competition, which may be none."""
    if box.obstacle or not thinning.may_partition(packed):
        return thinning.Partition()
    kernel = packed.populations[0]["competition"]
    bound = packed.kernels[kernel]["bound"] + box.bounds[kernel]
    return thinning.best_partition(packed, fields, bound, old)


def box_for_review(packed: Packed, state: State, box: Box) -> Box:
    """Under the direct method: a new box if one is due, and else the old."""
    counters = state.counters[0]
    groups = groups_in(state)
    # Deriving costs little beside the events of a large population, and much beside a small.
    is_due = counters["n"] >= SLOW_FROM or counters["events"] % _BOX_EVENTS < _REVIEW_EVENTS
    if is_due or not (box.obstacle or box.serves(groups)):
        return thinning.box_round(packed, groups)
    return box


def is_thinning_cheaper(state: State, box: Box, partition: thinning.Partition) -> bool:
    """Judge by the direct method's totals. Channels with factors are unknown here, and left out."""
    if state.settings[0]["axes"] or state.settings[0]["kernels_read_age"]:
        return not box.obstacle
    groups = groups_in(state)
    partners = state.populations["n"][state.kernels["over"]]
    envelopes = (state.kernels["bound"] + box.bounds) * partners
    if partition.cost < 1:
        envelopes[state.populations[0]["competition"]] *= partition.cost
    proposed = 0.0
    with np.errstate(all="ignore"):
        channels = state.channels
        for channel in channels[(channels["address"] == 0) & (channels["absent"] == 0)]:
            shifts = tables.KERNEL_BITS * np.arange(channel["partners"])
            kernels = channel["kernels"] >> shifts & tables.KERNEL_MASK
            weights = groups[channel["population"]][:, channel["field"]]
            proposed += weights.sum() * envelopes[kernels].prod()
        cost = 1.4 * proposed * state.counters[0]["scale"] / state.rates["total"].sum()
    return not box.obstacle and 2 * cost < allowance(state)
