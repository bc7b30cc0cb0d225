"""What a run warns of: that it is slow, or that its numbers may be less exact than usual."""

import itertools
import sys
import traceback
import warnings

from ad_mesa.engine import choosing
from ad_mesa.engine.choosing import Options
from ad_mesa.engine.diagnostics import slowness
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.packed import Packed
from ad_mesa.engine.thinning import Box, Proposals
from ad_mesa.support.errors import SpeedWarning

_MESH_MISSED = 10_000  # individuals, from which a run with no mesh is worth a warning
_PACKAGES = ("ad_mesa", "mesa")


def _users_stack_level() -> int:
    """The `stacklevel` at which the caller's warning names the user's own line."""
    frames = traceback.walk_stack(sys._getframe(1))  # noqa: SLF001
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    is_ours = (name.partition(".")[0] in _PACKAGES for name in modules)
    return 1 + sum(itertools.takewhile(bool, is_ours))


class Notices:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, sentence: str, category: type[Warning] = SpeedWarning) -> None:
        """Warn, unless the same has been said before."""
        if sentence not in self._said:
            self._said.add(sentence)
            warnings.warn(sentence, category, stacklevel=_users_stack_level())

    def of_direct_method(
        self,
        packed: Packed,
        options: Options,
        state: State,
        box: Box,
        proposals: Proposals,
        has_mesh: bool,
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
            reason = slowness.why_direct(packed, box, proposals)
            self._say_why(f"The cost of an event grows with {size}", reason)

    def of_cost(self, seconds: float, reason: str) -> None:
        """Say why each event takes so many seconds."""
        times = float(f"{seconds / slowness.PLAIN_EVENT:.1g}")
        self._say_why(
            f"An event takes about {times:,.0f} times as long as in a plain model", reason
        )

    def _say_why(self, finding: str, reason: str) -> None:
        if reason not in self._said:
            self._said.add(reason)
            self.say(f"{finding}, since {reason}.")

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
        title = packed.rate_name(monitor["unbounded_rate"])
        self.say(
            f"No bound can be derived for {title} at some times: it calls a function whose range "
            "is not known, or comes near a root, a logarithm or a quotient that is not defined. "
            "There it is integrated numerically between events, which is slow, and can miss a very "
            "narrow peak of such a function. To avoid that, keep it within its domain, as in "
            "sqrt(max(z, 0)) or 1 / max(z, 1e-6)."
        )
