"""What a run warns of: that it is slow, or that its numbers may be less exact than usual."""

import warnings

from ad_mesa.engine import choosing
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.state import tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.thinning import Box
from ad_mesa.support.errors import SpeedWarning

_MESH_MISSED = 10_000  # individuals, from which a run with no mesh is worth a warning
_WIDEST_CELL = 16  # ranges of interaction, in which partners are still found quickly


def _range_within_cells(packed: Packed) -> str | None:
    """Words on a range of interaction that is far shorter than the cells of the space are wide."""
    spaces = [member.ecology.space for member in packed.resolved.members]
    ranges = [each.interaction for each in spaces if each and each.interaction]
    if not ranges:
        return None
    settings = packed.settings[0]
    axes = packed.numbers[settings["space"] :][: settings["axes"] * tables.AXIS]
    if min(ranges) * _WIDEST_CELL * axes[tables.PER_LENGTH :: tables.AXIS].max() >= 1:
        return None
    return (
        f"interaction={min(ranges):g} is tiny beside the space, or beside another population's "
        "range, so that nearly no two neighbours are within reach of each other. Check that it "
        "is in the unit of the space's size"
    )


def _why_direct(packed: Packed, box: Box) -> str:
    """Why a run that may choose its method is not thinning."""
    if reason := packed.obstacle or box.obstacle or _range_within_cells(packed):
        return reason
    if packed.channels["address"].any():
        return "the rates are far below their bounds for nearly all individuals"
    if (packed.kernels["kind"] == tables.GAUSSIAN).all():
        return "the kernel is so narrow that nearly no two individuals compete"
    return (
        "the kernel is far below its bound for nearly all pairs. If you know a closer "
        "bound, declare it with Kernel(function, bound=...)"
    )


class Notices:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, sentence: str, category: type[Warning] = SpeedWarning) -> None:
        """Warn, unless the same has been said before."""
        if sentence not in self._said:
            self._said.add(sentence)
            warnings.warn(sentence, category, stacklevel=3)

    def of_direct_method(
        self, packed: Packed, options: Options, state: State, box: Box, has_mesh: bool
    ) -> None:
        """Say why a large run on the rate cache is slow."""
        counters = state.counters[0]
        has_lost_mesh = counters["fallbacks"] and not has_mesh
        if has_lost_mesh and counters["n"] >= _MESH_MISSED and choosing.may_mesh(packed, options):
            self.say(
                "The cost of an event grows with the population, since the rates are not smooth "
                "enough, over its range of traits and a little beyond, to be interpolated. If the "
                "trait spans several powers of ten, use its logarithm."
            )
        is_free = (options.algorithm, options.method) == ("gillespie", "auto")
        power = 1 + packed.resolved.has_age_dependent_kernels
        if is_free and int(counters["n"]) ** power >= choosing.SLOW_FROM:
            size = "the square of " * (power > 1) + "the population"
            reason = _why_direct(packed, box)
            self.say(f"The cost of an event grows with {size}, since {reason}.")

    def of_monitor(self, packed: Packed, state: State) -> None:
        """Pass on what the event loop has reported."""
        monitor = state.monitor[0]
        if monitor["is_coarse"]:
            self.say(
                "The clock has become too coarse for the waits between events: it keeps 16 digits, "
                "and the waits are below 1e-13 of the time. Times and ages are rounded from here "
                "on. Count the time from nearer to these events, or shorten the pause before them.",
                UserWarning,
            )
        if not (monitor["has_integrated"] and state.settings[0]["enclosed"]):
            return  # a rate that could not be traced has been told of from the start
        if packed.resolved.has_age_dependent_kernels:
            self.say(
                "A kernel or a capacity reads an age, and thinning is not in use. So the rates are "
                "integrated numerically between events, which is slow, and can miss a stretch of "
                "ages that is much shorter than the wait for an event."
            )
            return
        title = packed.resolved.rates[monitor["unbounded_rate"]].title
        self.say(
            f"No bound can be derived for {title} at some times: it calls a function whose range "
            "is not known, or comes near a root, a logarithm or a quotient that is not defined. "
            "There it is integrated numerically between events, which is slow, and can miss a very "
            "narrow peak of such a function."
        )
