"""Random numbers inside the loops: NumPy's SFC64 generator, on a state of four words."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import inline
from ad_mesa.engine.simd.lanes import LANES, VECTOR, WIDTH

STREAM_WORDS = 4 * WIDTH


def new_streams(seed: Any) -> np.ndarray:
    """The states of independent generators, one column each: one for `word`, then one per lane."""
    children = np.random.SeedSequence(seed).spawn(1 + WIDTH)
    return np.column_stack([np.random.SFC64(child).state["state"]["state"] for child in children])


@inline
def word(rng: Any) -> Any:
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
def uniform(rng: Any) -> Any:
    """Uniform on [0, 1)."""
    return np.int64(word(rng) >> uint64(11)) * 2.0**-53


@intrinsic
def uniform_lanes(typing: Any, streams: Any) -> Any:
    """Uniform on [0, 1) in each lane: `word` again, on `WIDTH` generators at once."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), WIDTH)

        def each(value: int) -> Any:
            return ir.Constant(words, [value] * WIDTH)

        start = builder.bitcast(args[0], words.as_pointer())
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

    return LANES(streams), generate


@intrinsic
def _scaled(typing: Any, bits: Any, n: Any) -> Any:
    """⌊n·bits/2⁶⁴⌋: uniform on 0 … n − 1, to within n/2⁶⁴."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(value, wide) for value in args))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.int64(types.uint64, types.int64), generate


@intrinsic
def popcount(typing: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@inline
def below(rng: Any, n: int) -> int:
    """Uniform on 0 … n − 1."""
    return _scaled(word(rng), n)


@inline
def exponential(rng: Any) -> float:
    """Exponential with mean 1."""
    return -log(1.0 - uniform(rng))


@inline
def normal(rng: Any) -> float:
    """Standard normal, by Marsaglia's polar method."""
    while True:
        u = 2.0 * uniform(rng) - 1.0
        v = 2.0 * uniform(rng) - 1.0
        radius = u * u + v * v
        if 0.0 < radius < 1.0:
            return u * math.sqrt(-2.0 * log(radius) / radius)
