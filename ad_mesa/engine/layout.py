"""How the engine's state lies in memory. Compiled code and Python share these definitions."""

from contextlib import AbstractContextManager
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.engine.simd.lanes import WIDTH

# The parts of an ecology. The first four are also the channels along which events happen.
BIRTH, MORTALITY, COMPETITION, BIRTH_KERNEL, CAPACITY, MUTATION = range(6)
CHANNELS = 4
PART_NAMES = ("birth", "mortality", "competition", "birth_kernel", "capacity")

# What a part can be.
ABSENT, CONSTANT, GAUSSIAN, QUARTIC, CANONICAL, UNIFORM, USER = range(7)

# The fields of an individual. Field c is its weight in channel c: birth(x), mortality(x), 1/Kᵐ
# and 1/K. The traits follow, and then what the kernels work out once per individual.
PRESSURE = 2
SCARCITY = 3
TRAITS = 4

# The columns of `life`, which no rate depends on. Floats hold whole numbers exactly up to 2⁵³.
# ANCHOR is the id of the nearest ancestor that Python has seen; NODE points into the ancestry.
ID, PARENT, BORN, ANCHOR, NODE = range(5)
LIFE = 5

# The columns of an ancestry node. The traits of the individual NODE_ID follow.
NODE_PARENT, NODE_TIME, NODE_ID, NODE_TRAITS = range(4)

# The rows of `people`: single individuals laid out for the work in hand.
ACTOR, OTHER, FAULTY_COMPETITOR, FAULTY_FOCAL = range(4)

GILLESPIE, MAX_DEATH, PAIRED = range(3)

# The event that has been drawn and not yet applied. An idle one only moves the clock.
NOTHING, A_BIRTH, A_DEATH, IDLE = range(4)

# A derived bound leaves this share of itself for rounding, above the bound and below zero.
BOUND_ROUNDING = 1e-12


class Status(IntEnum):
    """Why an event loop returned. From EXTINCT on, it stays so until the population is edited."""

    OK = 0
    PAUSED = 1
    NEEDS_ROOM = 2
    WASTEFUL = 3
    AT_LIMIT = 4
    EXTINCT = 5
    STILL = 6
    COLLAPSED = 7
    BAD_NEWBORN = 8
    BAD_KERNEL = 9
    BAD_RATES = 10


def _record(integers: str, floats: str) -> np.dtype:
    return np.dtype([(n, "i8") for n in integers.split()] + [(n, "f8") for n in floats.split()])


PART = _record(
    """kind
    address row_address
    parameters
    centre matrix dense
    bell flow terms
    varies derived""",
    # address, row_address, parameters: a user's function, and where its values start in `numbers`
    # centre, matrix: where those start in `numbers`; the matrix is a diagonal unless dense
    # bell, flow: the fields that hold the whitened traits and F(x), or 0
    # terms: the monomials in each polynomial F_i, padded to whole vectors
    # varies: whether this channel's weight differs between individuals
    # derived: whether this kernel declares no bound, so that thinning has to derive one
    "value least doublings",
    # value: the constant, k0, the kernel's bound (or 0), or the chance of mutation
    # least, doublings: 0 less the rounding that a derived bound allows, and log₂ of that bound
)

RULES = _record(
    "d fields algorithm by_growth bounds monomials competitors tracing adaptive boxed limit "
    "capacity slot_stride field_stride",
    "exponent",
)

TALLY = _record(
    "n events next_id node_count halted pending pending_slot mid_pair "
    "stale cursor tried proposed places credit settled review fault_part",
    "time halted_time pending_time load_total load_top birth_total death_total scale fault_value",
)


class Packed(Protocol):
    """An ecology for `d` traits as the engine reads it. The compiler makes one."""

    ecology: Ecology
    d: int
    rules: np.ndarray
    parts: np.ndarray
    numbers: Floats

    def verify(self, traits: Floats) -> None:
        """Run through Python any function whose machine code differs from it at these traits."""

    def guard(self) -> AbstractContextManager:
        """To be held while compiled code runs, in case it calls back into Python."""

    def slow_functions(self) -> list[str]:
        """A sentence for each function that runs through Python."""

    def why_unbounded(self, kernel: int) -> str | None:
        """Why no bound can ever be derived for a kernel that declares none, or None."""

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        """A bound on a user's kernel for traits in a box. Infinite unless 0 ≤ α is proved too."""


class State(NamedTuple):
    """What both event loops work on. Individuals fill slots 0 … n − 1, in no useful order."""

    rules: Any  # one RULES record
    parts: Any  # six PART records
    numbers: Any  # the parts' parameters, end to end
    tally: Any  # one TALLY record
    rng: Any
    fields: Any  # field f of a slot is at slot·slot_stride + f·field_stride
    life: Any
    nodes: Any
    people: Any
    box: Any  # the lowest and the highest value of each field for which derived bounds hold


def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
