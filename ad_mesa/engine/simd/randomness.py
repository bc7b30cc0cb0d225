"""Random numbers within the loops, from Doty-Humphrey's SFC64 generator as NumPy has it."""

import math

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numpy.typing import NDArray

from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import entry, inline, instruction
from ad_mesa.engine.simd.lanes import LANES, VECTOR, WIDTH
from ad_mesa.engine.simd.pointers import IntPointer, at

STREAM_WORDS = 4 * WIDTH  # a generator's state is four words

# The constants of NumPy's `SeedSequence`, which follows O'Neill (2015). Each hash has a first value
# and a multiplier.
_MIXING = 0x43B0D7E5, 0x931E8875
_GENERATING = 0x8B51F9DD, 0x58F38DED
_LEFT, _RIGHT = 0xCA01F9DD, 0x4973F715
_WORD = 2**32 - 1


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
def _hashed(word: int, constant: int, multiplier: int) -> int:
    word = ((word ^ constant) * ((constant * multiplier) & _WORD)) & _WORD
    return word ^ (word >> 16)


@entry
def _spawn(pool: np.ndarray, constant: int, states: NDArray[np.uint64]) -> None:
    """Seed a generator in each row, as from that child of a `SeedSequence` with this pool."""
    for child in range(len(states)):
        rng = at(states, child)
        generating = _GENERATING[0]
        for k in range(6):
            mixing = constant
            for _ in range(k % 4):
                mixing = (mixing * _MIXING[1]) & _WORD
            mixed = (
                _LEFT * int64(pool[k % 4]) - _RIGHT * _hashed(child, mixing, _MIXING[1])
            ) & _WORD
            word = _hashed(mixed ^ (mixed >> 16), generating, _GENERATING[1])
            generating = (generating * _GENERATING[1]) & _WORD
            rng[k // 2] |= uint64(word << (32 * (k % 2)))
        rng[3] = 1
        for _ in range(12):
            random_bits(rng)


def new_streams(seed: int | list[int]) -> NDArray[np.uint64]:
    """The states of independent generators, a column each: a scalar one, then one for each lane.

    They are those of `SFC64(child)` for the children that `SeedSequence(seed)` spawns. NumPy would
    take as long to make them as the rest of a small model takes.
    """
    words = sum(max(-(-each.bit_length() // 32), 1) for each in np.ravel(seed).tolist())
    hashes = 4 * max(words, 4)  # that the parent has made
    constant = _MIXING[0] * pow(_MIXING[1], hashes, 2**32) & _WORD
    states = np.zeros((1 + WIDTH, 4), np.uint64)
    _spawn(np.random.SeedSequence(seed).pool, constant, states)
    return states.T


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
