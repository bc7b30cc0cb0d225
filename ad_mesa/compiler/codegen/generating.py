"""Machine code for a list of steps. Its constants are data, so new values compile nothing."""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ad_mesa.compiler.codegen.callbacks import ROW, SINGLE, Code
from ad_mesa.compiler.codegen.instructions import FLOAT, INT64, POINTER, emit
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.support.types import Floats

_PARAMETERS, _FIRST, _SECOND, _EARLIER = range(4)  # where an operand is found
_Operand = tuple[int, int]
_numbers = itertools.count()


class _Listing(NamedTuple):
    """All that the machine code depends on."""

    lines: tuple[tuple[str, tuple[_Operand, ...], float], ...]
    results: tuple[_Operand, ...]


def generated(expression: Expression, split: int, row: bool = False) -> tuple[list[Code], Floats]:
    """The machine code for one call, and for a row if asked; and the parameters to call it with.

    The last result is returned. Any before it are written to the second argument.

    Args:
        split: Inputs from this position on are read from the second argument.
    """
    parameters: list[float] = []
    places: dict[int, int] = {}

    def operand(number: int) -> _Operand:
        step = expression.steps[number]
        if step.operation == "constant":  # a place for each use, whether or not values coincide
            parameters.append(step.value)
            return _PARAMETERS, len(parameters) - 1
        if step.operation == "trait":
            position = int(step.value)
            return (_FIRST, position) if position < split else (_SECOND, position - split)
        return _EARLIER, places[number]

    lines = []
    for number, step in enumerate(expression.steps):
        if step.operands:
            lines.append((step.operation, tuple(map(operand, step.operands)), step.value))
            places[number] = len(places)
    listing = _Listing(tuple(lines), tuple(map(operand, expression.results)))
    return _compiled(listing, row), np.array(parameters, np.float64)


def _element(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(pointer, [INT64(index) if isinstance(index, int) else index], inbounds=True)


def _reader(builder: Any, pointer: Any) -> Callable[[int], Any]:
    return lambda index: builder.load(_element(builder, pointer, index))


def _results(builder: Any, listing: _Listing, readers: list[Callable[[int], Any]]) -> list[Any]:
    values: list[Any] = []
    sources = [*readers, values.__getitem__]
    for operation, operands, value in listing.lines:
        values.append(emit(builder, operation, [sources[k](index) for k, index in operands], value))
    return [sources[k](index) for k, index in listing.results]


def _single(module: Any, name: str, listing: _Listing) -> None:
    function = ir.Function(module, ir.FunctionType(FLOAT, [POINTER] * 3), name)
    builder = ir.IRBuilder(function.append_basic_block())
    *written, last = _results(builder, listing, [_reader(builder, each) for each in function.args])
    for index, value in enumerate(written):
        builder.store(value, _element(builder, function.args[_SECOND], index))
    builder.ret(last)


def _row(module: Any, name: str, listing: _Listing) -> None:
    """If `inward`, the columns are the first argument and the actor the second; else reversed."""
    form = ir.FunctionType(FLOAT, [POINTER, POINTER, POINTER, INT64, INT64, POINTER, INT64])
    function = ir.Function(module, form, name)
    parameters, actor, columns, stride, n, row, inward = function.args
    row.add_attribute("noalias")  # which lets the loop be vectorised
    builder = ir.IRBuilder(function.append_basic_block())
    with builder.if_else(builder.icmp_signed("!=", inward, INT64(0))) as sides:
        for side, order in zip(sides, (1, -1), strict=True):
            with side, cgutils.for_range(builder, n) as loop:

                def other(index: int, slot: Any = loop.index) -> Any:
                    offset = builder.add(builder.mul(stride, INT64(index)), slot)
                    return builder.load(_element(builder, columns, offset))

                readers = [_reader(builder, parameters), *[other, _reader(builder, actor)][::order]]
                value = _results(builder, listing, readers)[-1]
                builder.store(value, _element(builder, row, loop.index))
    builder.ret(FLOAT(0.0))


@functools.cache  # machine code is never freed, so there is nothing to gain by forgetting any
def _compiled(listing: _Listing, row: bool) -> list[Code]:
    name = f"ad_mesa_steps_{next(_numbers)}"
    forms = [(name, _single, SINGLE), (f"{name}_row", _row, ROW)][: 1 + row]
    with global_compiler_lock:
        cpu_target.target_context.refresh()  # which makes the C library's functions known
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        for symbol, write, _ in forms:
            write(module, symbol, listing)
        library.add_ir_module(module)
        addresses = [library.get_pointer_to_function(symbol) for symbol, _, _ in forms]
    return [
        Code(ctypes.cast(address, form), address)
        for address, (_, _, form) in zip(addresses, forms, strict=True)
    ]
