"""The tables that describe a model to the engine, and the counters that a run keeps.

Each class declares the fields of a NumPy record, and is never instantiated. Compiled code reads a
field as `population.n`, and Python as `population["n"]`. A field that "starts in `numbers`" is an
offset into that array, and an address is that of a user's compiled function.
"""

import inspect
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import ClassVar

import numpy as np

from ad_mesa.engine.state.schema import TRAITS

NONE = -1
NEVER = 2**62  # a number of events that no run reaches

# The kinds of trait function, kernel and mutation.
CONSTANT, GAUSSIAN, QUARTIC, CANONICAL, UNIFORM, USER = range(6)
# What becomes of a mutant at a bound, in the order of `ecology.traits.EDGES`.
CLIP, REFLECT, REDRAW, WRAP = range(4)
GILLESPIE, MAX_DEATH, PAIRED = range(3)
# The kinds of rate. A population's first two rates are always its birth rate and its death rate.
BIRTH_RATE, DEATH_RATE, OTHER_RATE = range(3)
# In a model without `features.community`, this is the channel for death by competition.
COMPETITION_CHANNEL = 2

MOST_PARTNERS = 4  # the most kernel sums that thinning multiplies
MOST_DIVISIBLE = 4  # the most fields whose brackets are bisected
KERNEL_BITS = 15  # for each partner's kernel, in a channel's `kernels`
KERNEL_MASK = 2**KERNEL_BITS - 1
UNBOUNDED_PREFERENCE = 1e280  # stands for a preference's missing bound. Sums of it stay finite.

# Clones have equal rates, but their cached sums were rounded at different times. Rates this close,
# relative to their size, are tied.
TIE = 2.0**-42
# A derived bound leaves this share of itself for rounding, above the bound and below zero.
BOUND_ROUNDING = 1e-12
# Functions read ages up to this share of `max_age`. The margin keeps `int(age / step)` within a
# table whose last entry ends at `max_age`, however the quotient is rounded.
LAST_AGE_SHARE = 1 - 2.0**-40

# The numbers for each axis of a space. PER_LENGTH is the number of cells in unit length.
LENGTH, WRAPS, CELLS, PER_LENGTH, AXIS = range(5)
# The numbers for a kernel that decays with distance: −log₂ of its factor at unit squared distance;
# the squared distance at which it is cut off; its factor at no distance; and the factor at which
# it is proposed. Tables of cell offsets and of their envelopes follow, each for two axes. A table
# has ENTRIES for each of the STRIPS into which a cell is cut.
DECAY, CUTOFF, PEAK, ENVELOPE, OFFSET_TABLES = range(5)
STRIP_BITS = 3
STRIPS = 2**STRIP_BITS
ENTRIES = 64


class Record:
    """The base of the classes that declare a record. Truth values are stored as integers."""

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls).items()
        plain = {int: "i8", float: "f8"}
        cls.dtype = np.dtype([(name, plain.get(kind) or kind.dtype) for name, kind in fields])

    @classmethod
    def table(cls, rows: Sequence[Mapping[str, object]]) -> np.ndarray:
        """An array of these records, with 0 for any field that a row leaves out."""
        return np.array([_values_of(row, cls.dtype) for row in rows], cls.dtype)


def copy_of(table: np.ndarray) -> np.ndarray:
    """A copy of a table of records. NumPy's own would copy each field apart, which is slow."""
    return np.ndarray(len(table), table.dtype, bytearray(table.view(np.uint8)))


def _values_of(row: Mapping[str, object], dtype: np.dtype) -> tuple:
    values = dict.fromkeys(dtype.names or (), 0) | dict(row)  # an unknown name fails in NumPy
    return tuple(
        _values_of(value, dtype[name]) if isinstance(value, Mapping) else value
        for name, value in values.items()
    )


class RowSpan(Record):
    """Some consecutive rows of a table."""

    start: int
    stop: int


class FunctionRecord(Record):
    """A birth rate, a mortality or a capacity that stays the same throughout a life."""

    kind: int
    address: int
    parameters: int  # starts in `numbers`, as do the centre and the matrix of a built-in capacity
    centre: int
    matrix: int
    dense: int  # whether the matrix is lower triangular, and not just a diagonal
    value: float  # the constant, or the height of a built-in capacity


class MutationRecord(Record):
    """The step from a parent's traits to its offspring's."""

    kind: int
    matrix: int
    dense: int
    probability: float
    probability_field: int  # these are 0 unless the mutation depends on the traits
    size_field: int


class KernelRecord(Record):
    """A kernel between two populations, or a mating preference within one."""

    kind: int
    population: int  # that of the focal individual
    over: int  # that of its partners
    address: int
    row_address: int
    parameters: int
    matrix: int
    dense: int
    whitened: int  # the first field of the traits in units of the kernel's width, or 0
    flow: int  # the first field of a canonical kernel's F(x), or 0
    terms: int  # the monomials in each polynomial F_i, padded to whole vectors
    group: RowSpan  # the kernels that add up to the same sum
    cache_row: int
    sum_field: int  # the field from which rates read the sum, if it is a `Sum`; or 0
    local: int  # where the numbers from DECAY on start, if it decays with distance; or 0
    partitioned: int  # whether thinning draws its partners from cells of trait space
    is_bracketed: int  # whether thinning brackets its sum. These three belong to `kernel_sums`.
    sum_column: int  # the first of two columns of the environment, which hold the batch's bracket
    sum_table: int
    derived: int  # whether it declares no bound, so that thinning has to derive one
    bound: float  # 0 if there is none
    lower_bound: float  # 0, less the rounding that a derived bound allows
    log2_bound: float


class EffectRecord(Record):
    """An `ecology.effects.Effect`.

    The table holds every rate's first effect, then every rate's second, and so on. So a rate's
    index is also that of its first effect, which the loops can read without waiting for the rate.
    """

    kind: int
    target: int


class RateRecord(Record):
    """One kind of event in one population: its rate, and its effects."""

    population: int
    kind: int
    effect_count: int
    is_counted: int  # whether it counts as an event. A move does not.
    varies: int  # whether its own function differs between individuals or moments
    kernel: int  # the `competition` or `birth_kernel` that adds to it, or NONE
    row_address: int  # 0 if its own function is the field BIRTH or MORTALITY
    parameters: int
    reads_kernels: int
    enclosure: RowSpan  # the steps that bound its function, if that changes between events
    estimate: RowSpan  # those that estimate its range where the bound fails, if it was traced
    cache_row: int
    total: float  # over the population, as the direct method last found it


class ChannelRecord(Record):
    """One way in which thinning proposes an event.

    It does so at an individual's weight, times a bound on a factor, times for each partner a
    kernel's bound and the size of the partner's population.
    """

    absent: int  # whether the row only holds the place of COMPETITION_CHANNEL
    population: int
    rate: int
    field: int  # that of the weight
    varies: int  # whether the weight differs between individuals, so that they are binned
    row: int  # its row of `Bins.place`
    partners: int
    kernels: int  # the index of each partner's kernel, in KERNEL_BITS each
    address: int  # that of the probability of acceptance; 0 if there is no factor
    parameters: int
    timed: int  # whether that probability reads the time or a resource
    factor: int  # the column of the environment that holds the factor's bound
    enclosure: int  # the step that gives this bound
    proof: int  # the step that must show that no term is negative, or NONE
    signed_factor: int  # the step that gives the true rate for each unit of weight, or NONE
    floor: float  # the least that the probability of acceptance can be during this batch
    divisible: RowSpan  # the stretch of `numbers` that lists the fields which the factor uses twice
    trial: RowSpan  # the steps that enclose the probability, if that reads bracketed sums
    trial_divisible: RowSpan
    own_bound: RowSpan  # the steps that give an individual's weight for an epoch, if any do


def has_derived_weight(channels: np.ndarray) -> np.ndarray:
    """Which channels' weights come from a split rate, and so may be negative or not finite."""
    return (channels["field"] >= TRAITS) & (channels["own_bound"]["stop"] == 0)


class ShareRecord(Record):
    """One field that each individual adds to one sum, which is a column of the environment."""

    field: int
    column: int
    is_count: int  # whether every weight in the sum is 1, so that it has no rounding


class Op(IntEnum):
    """The operations of interval arithmetic."""

    RANGE = 0
    FIELD = 1
    ENVIRONMENT = 2
    ADD = 3
    SUBTRACT = 4
    MULTIPLY = 5
    DIVIDE = 6
    ABSOLUTE = 7
    MONOTONE = 8
    SINE = 9
    COSINE = 10
    POWER = 11
    REMAINDER = 12
    LESS = 13
    LESS_EQUAL = 14
    EQUAL = 15
    WHERE = 16
    MAXIMUM = 17
    MINIMUM = 18
    LOOKUP = 19


class StepRecord(Record):
    """One `Op`, on the results of earlier steps."""

    operation: int
    first: int
    second: int
    third: int  # an operand, the index of an input, or the address of a function or a table
    low: float  # the ends of a RANGE; or a MONOTONE function's parameter, and its relative rounding
    high: float


class PopulationRecord(Record):
    """One population. It fills `n` consecutive slots of the arrays, from `first` on."""

    index: int
    n: int
    first: int
    capacity: int  # the slots that are set aside for it
    turnover: int  # its births and deaths so far
    emptied: float  # when it last lost its last member, or −1

    d: int  # its number of traits
    state_width: int  # the fields from TRAITS on that its functions may read
    fields: int
    age: int  # these three are fields, or 0
    position: int
    born: int
    derived: int  # the first field that the function at `derive` writes
    derive: int
    parameters: int

    birth: FunctionRecord
    mortality: FunctionRecord
    carrying_capacity: FunctionRecord
    mutation: MutationRecord
    bounds: int  # these two start in `numbers`, but `edges` is NONE if all traits clip
    edges: int
    competition: int  # these two are kernels, or NONE
    birth_kernel: int
    exponent: float
    max_age: float
    last_age: float  # the greatest age that functions read
    axes: int  # where the numbers for each axis of the space start, with this population's cells
    dispersal: float
    move: float
    sexual: int
    genome: int  # where its blocks of loci start in `numbers`, or 0
    preference: KernelRecord
    preference_enclosure: RowSpan

    kernels: RowSpan
    rates: RowSpan
    shares: RowSpan
    channels: RowSpan
    binned: RowSpan  # the channels among which some have bins
    factors: RowSpan  # the steps that bound its channels' factors
    bracketed: RowSpan  # the stretch of `numbers` that lists the fields which those steps read
    watched: int  # whether any bound depends on where its fields lie
    sum_grid: int  # where its grid for bracketed sums starts in `numbers`, or 0
    listed: int  # whether its members are in the grid
    fullest_cell: int  # the count in that cell
    planned_cell: int  # the count in a cell that the batch of proposals allows for
    planned_size: int  # likewise for `n`
    load_total: float  # the sum and the maximum of Σα/K, under the direct method
    load_top: float


class Settings(Record):
    """What stays the same while a loop runs."""

    algorithm: int
    by_growth: int
    adaptive: int  # whether thinning may give way to the direct method
    has_ancestry: int
    limit: int  # max_population
    longest_window: float  # rates that are zero throughout a longer time count as zero for ever

    populations: int  # the lengths of these four tables
    channels: int
    kernels: int
    rates: int
    d: int  # the most traits, and the most fields, of any population
    width: int
    metadata_width: int
    newborn: int  # where `MetadataSchema.newborn` starts in `numbers`
    capacity: int  # the slots of all populations
    slot_stride: int  # field f of a slot is at slot·slot_stride + f·field_stride
    field_stride: int
    node_capacity: int
    cache_rows: int
    place_rows: int

    row_speed: int  # log₂ of how many times faster a kernel is along a row than in a proposal
    boxed: int  # whether thinning needs bounds from Python
    audited: int  # whether it calls users' kernels, whose bounds are then checked
    timed: int  # whether any rate reads the time or a resource
    enclosed: int  # whether all such rates are traced

    resources: int
    values: int  # the columns of the environment that hold the time, the resources and the sums
    columns: int
    equations: int  # the address of the resources' derivatives
    parameters: int
    forcing: RowSpan  # the steps that estimate the derivatives' range, if they read the time
    untraced_forcing: int

    has_ages: int
    kernels_read_age: int
    axes: int
    space: int  # where the numbers for each axis start
    partition: int  # where the partition of trait space starts in `numbers`, or 0
    cells: int  # the most in any population's grid; 0 if there is none
    grid_size: int
    own_bounds_from: int  # individuals, from which thinning gives way to bounds of their own
    epoch: int  # the first column of the environment that holds the epoch's bracket, or 0
    sum_cells: int  # in each grid for bracketed sums; 0 if there is none
    outgrown_at: int  # the number of individuals beyond which such a grid is too coarse


class Counters(Record):
    """The numbers that change during a run, and that decide its future. Checkpoints keep them."""

    n: int
    events: int
    time: float
    next_id: int
    node_count: int
    last_event: float
    idle_turns: int  # turns of the loop since the last event
    mid_pair: int  # under "paired", whether a death comes next

    pending: int  # a `Pending`
    pending_time: float
    pending_rate: int
    focal_population: int  # where the individual is that the pending event happens to
    focal_slot: int

    next_review: int  # the number of events at which Python chooses the method again
    next_recompute: int  # likewise, for making the sums and the brackets afresh
    fallbacks: int  # how often in a row thinning or the mesh has had to give way
    credit: int  # the work that thinning or the mesh may still waste
    credited_events: int
    tried: int  # the batch has `proposed` proposals, of which these have been tried
    proposed: int
    horizon: float  # the time up to which the present bounds hold
    window: float  # how far ahead the next horizon is to lie
    stale: int  # whether any sum in the rate cache must be made afresh
    cursor: int  # the slot up to which that has been done
    scale: float  # the factor on all the direct method's rates that keeps them from overflowing
    forced_steps: int  # how often in a row the resources' solver has exceeded its tolerance

    halted: int  # a `Status`
    halted_time: float
    fault_population: int  # where the fault lies that has halted the run, as far as it is known
    fault_kernel: int
    fault_rate: int
    fault_place: int
    fault_value: float


class Monitor(Record):
    """What the loops report to Python. It decides no event, and no checkpoint keeps it."""

    effort: int  # the work done in this call, in the units of its budget
    moves: int  # in this call, and likewise the proposals
    proposals: int
    needs_room: int  # whether one more insertion might not fit
    has_integrated: int  # whether a total rate had no bound, so that it was integrated
    unbounded_rate: int
    is_coarse: int  # whether the clock has been too coarse for the waits between events
    noted_events: int  # these three belong to `clock.check_resolution`
    noted_time: float
    coarse_ticks: float
