"""Generate machine code for an expression, through LLVM.

Constants are passed as parameters, so a function whose constants change needs no new code.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ad_mesa.compiler.codegen.callbacks import Code
from ad_mesa.compiler.codegen.instructions import FLOAT, INT64, POINTER, emit
from ad_mesa.compiler.tracing.expressions import Expression
from ad_mesa.compiler.tracing.tables import TABLE_OPERATIONS
from ad_mesa.support.types import Floats

# An operand is (source, index). Its source is one of the three arguments, or an earlier line.
_PARAMETERS, _FIRST, _SECOND, _EARLIER = range(4)
_Operand = tuple[int, int]
_Reader = Callable[[int], ir.Value]
_numbers = itertools.count()


class _Listing(NamedTuple):
    """An expression without the values of its constants, which is the key of its machine code."""

    lines: tuple[tuple[str, tuple[_Operand, ...], float], ...]
    results: tuple[_Operand, ...]


def generated(expression: Expression, split: int, row: bool = False) -> tuple[list[Code], Floats]:
    """Compile an expression, and return its machine code and the parameters to call it with.

    The code returns the last result, and writes any earlier results to its second vector.

    Args:
        split: Inputs from this position on are read from the second vector.
        row: Whether to add a second function, which evaluates a row of pairs.
    """
    parameters: list[float] = []
    line_numbers: dict[int, int] = {}

    def operand(number: int) -> _Operand:
        step = expression.steps[number]
        if step.operation == "constant":
            # Each use gets its own parameter, so the code does not depend on which are equal.
            parameters.append(step.value)
            return _PARAMETERS, len(parameters) - 1
        if step.operation == "trait":
            position = int(step.value)
            return (_FIRST, position) if position < split else (_SECOND, position - split)
        return _EARLIER, line_numbers[number]

    lines = []
    for number, step in enumerate(expression.steps):
        if not step.operands:
            continue
        operands, value = tuple(map(operand, step.operands)), step.value
        if step.operation in TABLE_OPERATIONS:  # A table's address is one more parameter.
            operands, value = ((_PARAMETERS, len(parameters)), *operands), 0.0
            parameters.append(step.value)
        lines.append((step.operation, operands, value))
        line_numbers[number] = len(line_numbers)
    listing = _Listing(tuple(lines), tuple(map(operand, expression.results)))
    return _compiled(listing, row), np.array(parameters, np.float64)


def _element(builder: ir.IRBuilder, pointer: ir.Value, index: int | ir.Value) -> ir.Value:
    return builder.gep(pointer, [INT64(index) if isinstance(index, int) else index], inbounds=True)


def _reader(builder: ir.IRBuilder, pointer: ir.Value) -> _Reader:
    return lambda index: builder.load(_element(builder, pointer, index))


def _results(builder: ir.IRBuilder, listing: _Listing, readers: list[_Reader]) -> list[ir.Value]:
    values: list[ir.Value] = []
    sources = [*readers, values.__getitem__]
    for operation, operands, value in listing.lines:
        values.append(emit(builder, operation, [sources[k](index) for k, index in operands], value))
    return [sources[k](index) for k, index in listing.results]


def _single(module: ir.Module, name: str, listing: _Listing) -> None:
    """Write the function that evaluates the listing once."""
    function = ir.Function(module, ir.FunctionType(FLOAT, [POINTER] * 3), name)
    builder = ir.IRBuilder(function.append_basic_block())
    *written, last = _results(builder, listing, [_reader(builder, each) for each in function.args])
    for index, value in enumerate(written):
        builder.store(value, _element(builder, function.args[_SECOND], index))
    builder.ret(last)


def _row(module: ir.Module, name: str, listing: _Listing) -> None:
    """Write the function that evaluates the listing between one individual and `n` others.

    If `inward` is set, the others come first and `individual` second; else the reverse.
    """
    signature = ir.FunctionType(FLOAT, [POINTER, POINTER, POINTER, INT64, INT64, POINTER, INT64])
    function = ir.Function(module, signature, name)
    parameters, individual, columns, stride, n, row, inward = function.args
    row.add_attribute("noalias")  # This lets LLVM vectorise the loop.
    builder = ir.IRBuilder(function.append_basic_block())
    with builder.if_else(builder.icmp_signed("!=", inward, INT64(0))) as sides:
        for side, order in zip(sides, (1, -1), strict=True):
            with side, cgutils.for_range(builder, n) as loop:

                def other(index: int, slot: ir.Value = loop.index) -> ir.Value:
                    offset = builder.add(builder.mul(stride, INT64(index)), slot)
                    return builder.load(_element(builder, columns, offset))

                pair = [other, _reader(builder, individual)][::order]
                value = _results(builder, listing, [_reader(builder, parameters), *pair])[-1]
                builder.store(value, _element(builder, row, loop.index))
    builder.ret(FLOAT(0.0))


@functools.cache  # Machine code is never freed, so a limit on this cache would save nothing.
def _compiled(listing: _Listing, row: bool) -> list[Code]:
    name = f"ad_mesa_steps_{next(_numbers)}"
    writers = {name: _single, f"{name}_row": _row} if row else {name: _single}
    with global_compiler_lock:
        cpu_target.target_context.refresh()  # This makes the C library's functions known.
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        for symbol, write in writers.items():
            write(module, symbol, listing)
        library.add_ir_module(module)
        return [Code(library.get_pointer_to_function(symbol)) for symbol in writers]
