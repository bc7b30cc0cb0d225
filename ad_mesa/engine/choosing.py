"""Which method to use, when to think again, and what to say of a slow one.

The choice depends on counts alone, and never on the clock.
"""

from dataclasses import dataclass

import numpy as np

from ad_mesa.ecology import ResolvedModel
from ad_mesa.engine import thinning
from ad_mesa.engine.environment.brackets import NEVER
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.state.storage import groups_in
from ad_mesa.engine.thinning import Box
from ad_mesa.support.types import Floats

ALGORITHMS = ("gillespie", "max-death", "paired")
SLOW_FROM = 2000  # individuals, for the direct method
# Where the direct method stands in for thinning, the choice is reviewed after this many events.
# That doubles, up to so many times, whenever thinning gives way for a reason no review can see.
_REVIEW_EVENTS = 4096
_MOST_RETREATS = 6
# A population may shrink within its box. So bounds are derived again after this many events, and
# under thinning after this many more for each individual.
_BOX_EVENTS = 2**19
_BOX_EVENTS_EACH = 32
_WIDEST_CELL = 16  # ranges of interaction, in which partners are still found quickly


@dataclass(frozen=True)
class Options:
    """How to simulate. The scheduler has checked them."""

    algorithm: str
    rank: str
    method: str
    ancestry: bool


def refusal_of(resolved: ResolvedModel, algorithm: str, rank: str) -> str | None:
    """Why an algorithm has no meaning for a community, if it has none."""
    if algorithm != "gillespie" and resolved.body.extra:
        return (
            f"algorithm={algorithm!r} has no meaning with "
            f"{'ages' if resolved.body.has_age else 'a space'}: it keeps no true time, and takes "
            "its victim from the whole population by rank. Use algorithm='gillespie'"
        )
    if algorithm == "paired" and len(resolved.members) > 1:
        return (
            "algorithm='paired' has no meaning for a Community of several populations: it holds "
            "one population's size fixed, and these must find their own. Use 'gillespie' or "
            "'max-death'"
        )
    if (algorithm, rank) == ("max-death", "growth") and len(resolved.species) < len(
        resolved.members
    ):
        return (
            "algorithm='max-death' with rank='growth' has no meaning where offspring or "
            "transitions join populations: there birth minus death is not an individual's "
            "fitness. Use algorithm='gillespie'"
        )
    return None


def with_options(packed: Packed, options: Options) -> Packed:
    """The same, with the options in its rules. Raises ValueError if they do not suit it."""
    if options.method == "thinning" and packed.obstacle:
        raise ValueError(f"method='thinning' cannot be used: {packed.obstacle}")
    if refusal := refusal_of(packed.resolved, options.algorithm, options.rank):
        raise ValueError(refusal)
    rules = packed.rules[0]
    rules["algorithm"] = ALGORITHMS.index(options.algorithm)
    rules["by_growth"] = options.rank == "growth"
    rules["tracing"] = options.ancestry
    free_to_choose = options.algorithm == "gillespie" and options.method == "auto"
    rules["adaptive"] = free_to_choose and not packed.obstacle
    return packed


def may_thin(packed: Packed, options: Options) -> bool:
    """Whether thinning is asked for, or is left open and not ruled out."""
    return options.method == "thinning" or bool(packed.rules[0]["adaptive"])


def may_mesh(packed: Packed, options: Options) -> bool:
    """Whether a fast algorithm is left to choose, and its death rate is a smooth curve."""
    rules = packed.rules[0]
    population = packed.populations[0]
    is_free = options.algorithm != "gillespie" and options.method == "auto"
    is_plain = not rules["general"] and rules["d"] == 1 and population["exponent"] == 1
    competes = rules["kernels"] == 1 and population["competition"] != lay.NONE
    return bool(is_free and is_plain and competes and packed.is_smooth)


def allowance(state: State) -> int:
    """Roughly how many proposals cost as much as one event of the direct method."""
    return thinning.ALLOWANCE + int(state.tally[0]["n"] >> state.rules[0]["row_speed"])


def next_review(packed: Packed, options: Options, state: State, thin: bool) -> int:
    """The number of events at which to think again."""
    tally = state.tally[0]
    rules = state.rules[0]
    if not (may_thin(packed, options) or may_mesh(packed, options)):
        return NEVER
    if thin and not (rules["boxed"] or thinning.may_partition(packed)):
        return NEVER
    if thin or rules["meshed"]:
        return tally["events"] + _BOX_EVENTS + _BOX_EVENTS_EACH * tally["n"]
    return tally["events"] + (_REVIEW_EVENTS << min(tally["retreats"], _MOST_RETREATS))


def partition_for(packed: Packed, individuals: Floats, box: Box, old: Floats) -> thinning.Partition:
    """The best for a lone population's competition, which may be none."""
    if box.obstacle or not thinning.may_partition(packed):
        return thinning.Partition()
    kernel = packed.populations[0]["competition"]
    bound = packed.kernels[kernel]["value"] + box.bounds[kernel]
    return thinning.best_partition(packed, individuals, bound, old)


def box_for_review(packed: Packed, state: State, box: Box) -> Box:
    """Under the direct method: a new box if one is due, and else the old."""
    tally = state.tally[0]
    groups = groups_in(state)
    # Deriving costs little beside the events of a large population, and much beside a small.
    is_due = tally["n"] >= SLOW_FROM or tally["events"] % _BOX_EVENTS < _REVIEW_EVENTS
    if is_due or not (box.obstacle or box.serves(groups)):
        return thinning.box_round(packed, groups)
    return box


def is_thinning_cheaper(state: State, box: Box, partition: thinning.Partition) -> bool:
    """Judged from the direct method's totals. Factors are unknown here, and count as nothing."""
    if state.rules[0]["axes"] or state.rules[0]["drifting"]:
        return not box.obstacle
    groups = groups_in(state)
    reaches: Floats = (state.kernels["value"] + box.bounds) * state.populations["n"][
        state.kernels["over"]
    ]
    if partition.cost < 1:
        reaches[state.populations[0]["competition"]] *= partition.cost
    proposed = 0.0
    with np.errstate(all="ignore"):
        for channel in state.channels[
            (state.channels["address"] == 0) & (state.channels["absent"] == 0)
        ]:
            shifts = lay.KERNEL_BITS * np.arange(channel["partners"])
            kernels = channel["kernels"] >> shifts & thinning.KERNEL_MASK
            proposed += groups[channel["home"]][:, channel["field"]].sum() * reaches[kernels].prod()
        cost = 1.4 * proposed * state.tally[0]["scale"] / state.rates["total"].sum()
    return not box.obstacle and 2 * cost < allowance(state)


def _range_within_cells(packed: Packed) -> str | None:
    """Words on a range of interaction that is far shorter than the cells of the space are wide."""
    spaces = [member.ecology.space for member in packed.resolved.members]
    ranges = [each.interaction for each in spaces if each and each.interaction]
    if not ranges:
        return None
    rules = packed.rules[0]
    axes = packed.numbers[rules["space"] :][: rules["axes"] * lay.AXIS].reshape(-1, lay.AXIS)
    if min(ranges) * _WIDEST_CELL * axes[:, lay.PER_LENGTH].max() >= 1:
        return None
    return (
        f"interaction={min(ranges):g} is tiny beside the space, or beside another population's "
        "range, so that nearly no two neighbours are within reach of each other. Check that it "
        "is in the unit of the space's size"
    )


def why_direct(packed: Packed, box: Box) -> str:
    """Why a run that may choose its method is not thinning."""
    if reason := packed.obstacle or box.obstacle:
        return reason
    if reason := _range_within_cells(packed):
        return reason
    if packed.channels["address"].any():
        return "the rates are far below their bounds for nearly all individuals"
    if (packed.kernels["kind"] == lay.GAUSSIAN).all():
        return "the kernel is so narrow that nearly no two individuals compete"
    return (
        "the kernel is far below its bound for nearly all pairs. If you know a closer "
        "bound, declare it with Kernel(function, bound=...)"
    )
