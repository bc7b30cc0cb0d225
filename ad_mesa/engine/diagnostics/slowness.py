"""Notice that a run is slow, find out why, and say how the model could be written to be fast."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.choosing import Options
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.thinning import Box, Proposals, batch
from ad_mesa.engine.thinning.bins import KEYS

PLAIN_EVENT = 1e-7  # CPU seconds, roughly, for an event of the paper's model
SLOW_EVENT = 30 * PLAIN_EVENT
WASTED = 2.0  # CPU seconds beyond that cost, after which a run is said to be slow
# The fast algorithms cost O(N) by their nature, and whoever chooses one is given longer.
_FAST_ALGORITHMS_PATIENCE = 15
_CALL = 1e-4  # CPU seconds for each call of a loop, which are no fault of the model's
_MANY_PROPOSALS = 15  # for each event
_WIDEST_CELL = 16  # ranges of interaction, in which partners are still found quickly


class Work(NamedTuple):
    """What some calls of a loop have done. Here a move counts as an event."""

    events: int = 0
    proposals: int = 0


class Stopwatch:
    """Adds up the CPU time and the work of a run, since its events last cost under `SLOW_EVENT`."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self.work = Work()

    def add(self, seconds: float, work: Work) -> None:
        """Count one call of a loop, and whatever it has asked Python to do."""
        self._seconds += seconds - _CALL
        self.work = Work(self.work.events + work.events, self.work.proposals + work.proposals)
        if self._wasted <= 0:
            self._seconds, self.work = 0.0, Work()

    @property
    def _wasted(self) -> float:
        return self._seconds - SLOW_EVENT * self.work.events

    @property
    def cost(self) -> float:
        """The seconds for each event."""
        return self._seconds / max(self.work.events, 1)

    def has_wasted_time(self, options: Options) -> bool:
        """Whether it is time to warn. Whoever asks for the direct method knows that it is slow."""
        patience = WASTED * (1 if options.algorithm == "gillespie" else _FAST_ALGORITHMS_PATIENCE)
        return options.method != "direct" and self._wasted > patience


def _range_within_cells(packed: Packed) -> str | None:
    """Words on a range of interaction that is far shorter than the cells of the space are wide."""
    for reader, over in packed.kernels[packed.kernels["local"] != 0][
        ["population", "over"]
    ].tolist():
        space = packed.resolved.members[reader].ecology.space
        assert space and space.interaction
        axes = packed.numbers[packed.populations[over]["axes"] :][: len(space.size) * tables.AXIS]
        if space.interaction * _WIDEST_CELL * axes[tables.PER_LENGTH :: tables.AXIS].max() < 1:
            return (
                f"interaction={space.interaction:g} is tiny beside the space, or beside the range "
                "of another population that meets the same neighbours, so that nearly no two "
                "neighbours are within reach of each other. Check that it is in the unit of the "
                "space's size, and bring the ranges closer"
            )
    return None


def _busiest_channel(packed: Packed, proposals: Proposals) -> np.void | None:
    """The channel that had the most proposals in the last batch, if there has been one."""
    keys = proposals.integers[batch.KEY : batch.KEY + batch.BATCH]
    is_drawn = proposals.reals[batch.WAIT : batch.WAIT + batch.BATCH] > 0
    return packed.channels[np.bincount(keys[is_drawn] // KEYS).argmax()] if is_drawn.any() else None


def _why_rejected(packed: Packed, proposals: Proposals) -> str:
    """Why thinning rejects nearly all its proposals."""
    if reason := _range_within_cells(packed):
        return reason
    channel = _busiest_channel(packed, proposals)
    if channel is None and len(packed.kernels):
        channel = packed.channels[packed.channels["partners"].argmax()]
    if channel is None or not channel["partners"]:
        rate = packed.rate_name(0 if channel is None else channel["rate"])
        return (
            f"{rate} is far below its bound for nearly all individuals. Write it as a function of "
            "the traits times a function of the rest, in which each input occurs once; and cap any "
            "part that grows without limit, as in min(rate, 100)"
        )
    index = channel["kernels"] & tables.KERNEL_MASK
    kernel, name = packed.kernels[index], packed.kernel_name(index)
    if channel["partners"] > 1:
        return (
            f"{name} must accept {channel['partners']} partners at once, for a power or a product "
            "of sums, and seldom does. A wider kernel or a power of 1 is faster"
        )
    if kernel["local"]:
        return (
            f"{name} finds few neighbours in most places, beside the most crowded one. A wider "
            "range of interaction or of dispersal is faster"
        )
    if kernel["kind"] == tables.GAUSSIAN:
        return (
            f"{name} is so narrow that nearly no two individuals compete. A narrow kernel is fast "
            "only as the competition of a lone population, with an exponent of 1"
        )
    return (
        f"{name} is far below its bound for nearly all pairs. If you know a closer bound, declare "
        "it with Kernel(function, bound=...)"
    )


def why_direct(packed: Packed, box: Box, proposals: Proposals) -> str:
    """Why a run that may choose its method is not thinning."""
    return packed.obstacle or box.obstacle or _why_rejected(packed, proposals)


def why_slow(
    packed: Packed, options: Options, box: Box, proposals: Proposals, thinned: Work | None
) -> str:
    """The likeliest reason why events are costly, and what would be faster.

    Args:
        thinned: What thinning has done of late; or None if it is not in use.
    """
    if options.algorithm != "gillespie":
        return (
            f"algorithm={options.algorithm!r} must look at every individual, unless there is one "
            "trait and one smooth kernel. Use algorithm='gillespie'"
        )
    if thinned is None:
        return why_direct(packed, box, proposals)
    if thinned.proposals > _MANY_PROPOSALS * thinned.events:
        return _why_rejected(packed, proposals)
    return packed.costliest_part()
