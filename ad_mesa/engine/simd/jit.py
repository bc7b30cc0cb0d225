"""The decorators that compile the engine."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from ad_mesa.support.caching import cached_njit

# Numba checks a cached function against its own file only, so a change to a helper in another
# file would leave stale machine code in use. A digest of the whole engine in the name prevents it.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()[:12]

# The hot loops allocate nothing, so they need no reference counting (_nrt).
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def entry(function: Any) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the result on disk where possible."""
    function.__qualname__ += f"_{_DIGEST}"
    return cached_njit(function, nogil=True, **_OPTIONS)


def inner(function: Any) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return njit(no_cpython_wrapper=True, forceinline=False, **_OPTIONS)(function)  # or it inherits


def inline(function: Any) -> Callable[..., Any]:
    """Like `inner`, and always merged into its caller."""
    return njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def pasted(function: Any) -> Callable[..., Any]:
    """Like `inline`, but merged before it is typed. Numba cannot return a tuple of records."""
    return njit(inline="always", no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def short_loop(typing: Any) -> Any:
    """Mark a loop that runs only a few times, so that LLVM neither unrolls nor vectorises it.

    For such loops the set-up costs more than the work. The mark itself is no instruction.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind", "readnone"))
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def never_inline(typing: Any) -> Any:
    """Mark a function that is seldom called. Merged into a loop, it would take its registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate
