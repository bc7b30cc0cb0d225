"""Random numbers within the loops, from Doty-Humphrey's SFC64 generator as NumPy has it."""

import math

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numpy.typing import NDArray

from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import inline, instruction
from ad_mesa.engine.simd.lanes import LANES, VECTOR, WIDTH
from ad_mesa.engine.simd.pointers import IntPointer

STREAM_WORDS = 4 * WIDTH  # a generator's state is four words


def new_streams(seed: int | list[int]) -> NDArray[np.uint64]:
    """The states of independent generators, a column each: a scalar one, then one for each lane."""
    children = np.random.SeedSequence(seed).spawn(1 + WIDTH)
    return np.column_stack([np.random.SFC64(child).state["state"]["state"] for child in children])


@inline
def random_bits(rng: IntPointer) -> int:
    """64 random bits."""
    a = rng[0]
    b = rng[1]
    c = rng[2]
    counter = rng[3]
    result = a + b + counter
    rng[0] = b ^ (b >> uint64(11))
    rng[1] = c + (c << uint64(3))
    rng[2] = ((c << uint64(24)) | (c >> uint64(40))) + result
    rng[3] = counter + uint64(1)
    return result


@inline
def uniform(rng: IntPointer) -> float:
    """A uniform variate on [0, 1)."""
    return int64(random_bits(rng) >> uint64(11)) * 2.0**-53


@instruction(lambda streams: LANES(streams))
def uniform_lanes(builder: ir.IRBuilder, streams: ir.Value) -> ir.Value:
    """A uniform variate on [0, 1) in each lane, from `WIDTH` generators at once."""
    words = ir.VectorType(ir.IntType(64), WIDTH)

    def each(value: int) -> ir.Value:
        return ir.Constant(words, [value] * WIDTH)

    start = builder.bitcast(streams, words.as_pointer())
    addresses = [builder.gep(start, [ir.IntType(64)(k)]) for k in range(4)]
    a, b, c, counter = (builder.load(address, align=8) for address in addresses)
    result = builder.add(builder.add(a, b), counter)
    state = (
        builder.xor(b, builder.lshr(b, each(11))),
        builder.add(c, builder.shl(c, each(3))),
        builder.add(builder.or_(builder.shl(c, each(24)), builder.lshr(c, each(40))), result),
        builder.add(counter, each(1)),
    )
    for value, address in zip(state, addresses, strict=True):
        builder.store(value, address, align=8)
    one_to_two = builder.or_(builder.lshr(result, each(12)), each(1023 << 52))
    return builder.fsub(builder.bitcast(one_to_two, VECTOR), ir.Constant(VECTOR, [1.0] * WIDTH))


@instruction(lambda bits, n: types.int64(types.uint64, types.int64))
def _multiply_high(builder: ir.IRBuilder, bits: ir.Value, n: ir.Value) -> ir.Value:
    """⌊n·bits/2⁶⁴⌋."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(bits, wide), builder.zext(n, wide))
    return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))


popcount = instruction(lambda bits: types.int64(types.int64))(ir.IRBuilder.ctpop)


@inline
def random_index(rng: IntPointer, n: int) -> int:
    """A uniform variate on 0 … n − 1, by Lemire's (2019) multiplication. The bias is n/2⁶⁴."""
    return _multiply_high(random_bits(rng), n)


@inline
def exponential(rng: IntPointer) -> float:
    """An exponential variate with mean 1."""
    return -log(1.0 - uniform(rng))


@inline
def normal(rng: IntPointer) -> float:
    """A standard normal variate, by the polar method (Marsaglia and Bray 1964)."""
    while True:
        u = 2.0 * uniform(rng) - 1.0
        v = 2.0 * uniform(rng) - 1.0
        radius = u * u + v * v
        if 0.0 < radius < 1.0:
            return u * math.sqrt(-2.0 * log(radius) / radius)
