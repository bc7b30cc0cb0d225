"""The engine's state: as the arrays that Python holds, and as the pointers of compiled code."""

import ctypes
import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import int64, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from ad_mesa.engine.simd.jit import Lowering, inline, intrinsic_from, short_loop
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.engine.simd.pointers import (
    IntPointer,
    Pointer,
    PointerTo,
    at,
    passed_as_pointers,
    record,
)
from ad_mesa.engine.state import schema, tables
from ad_mesa.engine.state.features import Features
from ad_mesa.engine.state.tables import PopulationRecord
from ad_mesa.support.types import Floats

# The rows of `scratch`. Each has room for the fields of one individual, end to end.
(
    STAGED,  # the individual that is being inserted, or whose terms are being summed
    WORK,
    FAULTY_COMPETITOR,
    FAULTY_FOCAL,
    MOTHER,
    CANDIDATE_FATHER,
    SCRATCH_ROWS,
) = range(7)

# The columns of `environment` are the time, the resources, the sums without a kernel, and then the
# bounds on the channels' factors. These are its rows:
(
    VALUE,  # what functions read
    ROUNDING,  # what rounding has left out of a sum
    INTEGRATED,  # the time up to which the resources have been integrated, and their levels then
    AT_LAST_EVENT,  # the same at the last event
    TOLERANCE,
    LOW,  # the bracket within which the present bounds hold
    HIGH,
    MARGIN,  # how far the bracket is to reach from the value; infinite if no rate reads it
    PLANNED,  # the value round which the present bracket was made
    PANEL_START,  # INTEGRATED where the direct method's panel of quadrature begins
    ENVIRONMENT_ROWS,
) = range(11)

# The most that a batch of proposals adds to a count. It may read so many slots past the last.
SLACK = 12

_SINGLE_RECORDS = ("settings", "counters", "monitor")

Bracket = tuple[Pointer, Pointer]  # the lowest and the highest value of each of some columns


class State(NamedTuple):
    """All that both event loops work on. Within a population, the slots are in no useful order."""

    features: Features
    settings: np.ndarray  # these three hold one record each
    counters: np.ndarray
    monitor: np.ndarray
    populations: np.ndarray
    kernels: np.ndarray
    rates: np.ndarray
    effects: np.ndarray
    channels: np.ndarray
    shares: np.ndarray
    steps: np.ndarray
    numbers: Floats  # the parameters of all these tables, end to end
    rng: np.ndarray
    fields: Floats
    metadata: Floats
    environment: Floats
    box: Floats  # for each population, the bracket on its fields for which Python's bounds hold
    brackets: Floats  # the narrower one for which the bounds on factors hold
    mate_brackets: Floats  # with sex, the one that holds all possible fathers
    nodes: Floats  # these six belong to the indexes
    age_order: np.ndarray
    grid: np.ndarray
    listings: np.ndarray
    sum_bounds: np.ndarray
    sum_totals: Floats
    scratch: Floats  # these five hold nothing from one event to the next
    intervals: Floats
    pieces: Floats
    monomials: Floats
    solver: Floats


passed_as_pointers(State)


class StateView(NamedTuple):
    """A `State` as compiled code passes it about: a word for each array, in the same order."""

    features: Features
    settings: tables.Settings
    counters: tables.Counters
    monitor: tables.Monitor
    populations: PointerTo[PopulationRecord]
    kernels: PointerTo[tables.KernelRecord]
    rates: PointerTo[tables.RateRecord]
    effects: PointerTo[tables.EffectRecord]
    channels: PointerTo[tables.ChannelRecord]
    shares: PointerTo[tables.ShareRecord]
    steps: PointerTo[tables.StepRecord]
    numbers: Pointer
    rng: IntPointer
    fields: Pointer
    metadata: Pointer
    environment: Pointer
    box: Pointer
    brackets: Pointer
    mate_brackets: Pointer
    nodes: Pointer
    age_order: IntPointer
    grid: IntPointer
    listings: IntPointer
    sum_bounds: IntPointer
    sum_totals: Pointer
    staged: Pointer  # the first row of `scratch`
    intervals: Pointer
    pieces: Pointer
    monomials: Pointer
    solver: Pointer
    field_stride: int


def _lower_view(state: types.NamedTuple, field_stride: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: tuple
    ) -> ir.Value:
        members = [*cgutils.unpack_tuple(builder, values[0]), values[1]]
        return context.make_tuple(builder, signature.return_type, members)

    pairs = zip(state.fields, state, strict=True)
    kinds = [kind.dtype if name in _SINGLE_RECORDS else kind for name, kind in pairs]
    return types.NamedTuple([*kinds, types.int64], StateView)(state, types.int64), generate


# `view_with(state, field_stride)` is the view of a `State`. A constant stride gives quicker code.
view_with = intrinsic_from(_lower_view, 2)


@inline
def view_of(state: State) -> StateView:
    """Make the view with which an entry begins."""
    return view_with(state, record(state.settings, 0).field_stride)


@inline
def rows_in(span: tables.RowSpan) -> range:
    """The indices in a span."""
    return range(span.start, span.stop)


@inline
def population_at(state: StateView, index: int) -> PopulationRecord:
    """A population's record."""
    return record(state.populations, index if state.features.community else 0)


@inline
def first_slot(state: StateView, population: PopulationRecord) -> int:
    """Where a population's slots begin."""
    return population.first if state.features.community else int64(0)


@inline
def next_slot(state: StateView, population: PopulationRecord) -> int:
    """The slot just past a population's last."""
    return first_slot(state, population) + population.n


@inline
def trait_count(state: StateView, population: PopulationRecord) -> int:
    """A population's number of traits."""
    return population.d if state.features.several_traits else int64(1)


@inline
def metadata_width(state: StateView) -> int:
    """The number of columns of metadata."""
    return state.settings.metadata_width if state.features.sex else int64(schema.BASE_WIDTH)


@inline
def metadata_at(state: StateView, slot: int) -> Pointer:
    """A slot's row of metadata."""
    return at(state.metadata, slot * metadata_width(state))


@inline
def fields_at(state: StateView, slot: int) -> Pointer:
    """Where a slot's fields begin. They lie `field_stride` apart, which under thinning is 1."""
    return at(state.fields, slot * state.settings.slot_stride)


@inline
def fetch(state: StateView, slot: int, individual: Pointer, first: int, stop: int) -> None:
    """Copy the fields from `first` to `stop` − 1 out of a slot, and lay them end to end."""
    source = fields_at(state, slot)
    while first < stop:
        short_loop()
        individual[first] = source[first * state.field_stride]
        first += 1


@inline
def copy_fields(
    source: Pointer, source_stride: int, target: Pointer, target_stride: int, count: int
) -> None:
    """Copy all the fields of one individual."""
    for field in range(schema.TRAITS + 1):  # everyone has these, and this loop is unrolled
        target[field * target_stride] = source[field * source_stride]
    for field in range(schema.TRAITS + 1, count):
        short_loop()
        target[field * target_stride] = source[field * source_stride]


@inline
def copy_metadata(state: StateView, source_slot: int, target_slot: int) -> None:
    """Copy one slot's metadata into another slot."""
    source = metadata_at(state, source_slot)
    target = metadata_at(state, target_slot)
    for column in range(schema.BASE_WIDTH):  # this loop is unrolled
        target[column] = source[column]
    for column in range(schema.BASE_WIDTH, metadata_width(state)):
        short_loop()
        target[column] = source[column]


@inline
def age_at(population: PopulationRecord, time: float, born: float) -> float:
    """The age that functions read. It stays below `max_age`, at which nobody is alive."""
    return min(time - born, population.last_age)


@inline
def scratch_row(state: StateView, row: int) -> Pointer:
    """A row of `scratch`."""
    return at(state.staged, row * state.settings.width)


@inline
def environment_row(state: StateView, row: int) -> Pointer:
    """A row of the environment."""
    return at(state.environment, row * state.settings.columns)


@inline
def axis_at(state: StateView, axis: int) -> Pointer:
    """The numbers for an axis of the space, from LENGTH on."""
    return at(state.numbers, state.settings.space + axis * tables.AXIS)


@inline
def bracket_of(state: StateView, table: Pointer, population: PopulationRecord) -> Bracket:
    """A population's two rows of `box`, `brackets` or `mate_brackets`."""
    width = state.settings.width
    low = at(table, 2 * population.index * width)
    return low, at(low, width)


def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int) -> Floats:
    """An array of zeros that starts on a cache line, so that no vector straddles two lines."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64 // 8
    return raw[start : start + size].reshape(shape)
