"""The decorators that compile the engine, and those that define new instructions for it."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from ad_mesa.engine.simd.specialisation import SpecialisingCompiler
from ad_mesa.support import compiling
from ad_mesa.support.compiling import compile_entry, compile_inner

Function = TypeVar("Function", bound=Callable[..., object])
# A function that only compiled code can call. Numba works out its types, so mypy cannot.
Intrinsic: TypeAlias = Callable[..., Any]
# What an intrinsic gives Numba: its signature, and a function that emits its LLVM instructions.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

# The disk cache follows the calls that a function makes. It cannot see the operators and the pass
# that this package registers with Numba, so their source is digested into each function's name.
_SOURCES = [Path(compiling.__file__), *sorted(Path(__file__).parent.glob("*.py"))]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]

_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,  # the hot loops allocate nothing, so they need no reference counting
    "pipeline_class": SpecialisingCompiler,
}


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk where possible."""
    function.__qualname__ += f"_{_DIGEST}"
    return compile_entry(function, nogil=True, **_OPTIONS)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return compile_inner(function, **_OPTIONS)


def inline(function: Function) -> Function:
    """Like `inner`, but LLVM always inlines the function."""
    return compile_inner(function, forceinline=True, **_OPTIONS)


def intrinsic_from(lower: Callable[..., Lowering], arity: int) -> Intrinsic:
    """Make an intrinsic from a function of its arguments' types. Numba needs a fixed arity."""
    forms = [
        lambda typing: lower(),
        lambda typing, a: lower(a),
        lambda typing, a, b: lower(a, b),
        lambda typing, a, b, c: lower(a, b, c),
    ]
    return intrinsic(forms[arity])


def instruction(signature_of: Callable[..., Signature]) -> Callable[[Callable], Intrinsic]:
    """Decorate a function of an LLVM builder and LLVM values, so that compiled code can call it.

    Args:
        signature_of: Gives the Numba signature, from the Numba types of the arguments.
    """

    def decorate(emit: Callable[..., ir.Value | None]) -> Intrinsic:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple
        ) -> ir.Value:
            result = emit(builder, *values)
            return context.get_dummy_value() if result is None else result

        arity = signature_of.__code__.co_argcount
        return intrinsic_from(lambda *kinds: (signature_of(*kinds), generate), arity)

    return decorate


@instruction(lambda: types.none())
def short_loop(builder: ir.IRBuilder) -> None:
    """Mark a loop that runs only a few times, so that LLVM neither unrolls nor vectorises it.

    For such a loop the set-up costs more than the work. The mark itself is no instruction.
    """
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent", "nounwind", "readnone"))


@instruction(lambda: types.none())
def never_inline(builder: ir.IRBuilder) -> None:
    """Mark a function that is seldom called. If inlined, it would take a hot loop's registers."""
    builder.function.attributes.add("noinline")
