"""How the engine's state lies in memory. Compiled code and Python share these definitions."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from ad_mesa.ecology import ResolvedModel
from ad_mesa.engine.simd.lanes import WIDTH
from ad_mesa.support.types import Floats

# The fields of an individual: birth(x), mortality(x), 1/Kᵐ and 1/K. The traits follow; then any
# age, position and time of birth; what the kernels work out once per individual, room for its
# kernel sums, and what its functions derive. The age is set just before a kernel reads it.
BIRTH, MORTALITY, COMPETITION_WEIGHT, INVERSE_CAPACITY, TRAITS = range(5)

# Each population has these parts, after its birth and its mortality.
CAPACITY, MUTATION, PREFERENCE, PARTS = range(2, 6)
# What a part or a kernel can be.
CONSTANT, GAUSSIAN, QUARTIC, CANONICAL, UNIFORM, USER = range(6)
# What becomes of a mutant at a bound, in the order of `ecology.traits.EDGES`.
CLIP, REFLECT, REDRAW, WRAP = range(4)

# The columns of `metadata`, which with the traits make up an individual.
# Floats hold whole numbers exactly up to 2⁵³.
# ANCHOR is the id of the nearest ancestor that Python has seen; NODE points into the ancestry; HOME
# is the number of the individual's population.
# PLACE is the first of two for a position.
ID, PARENT, BORN, ANCHOR, NODE, POPULATION_INDEX, PLACE = range(7)
LIFE = 8
# With sex there are more: the father's id, or 0; how often it has given birth; and from MATE on,
# the traits of the father of its latest offspring. Blocks of loci follow, two columns to a block.
FATHER, MATINGS, MATE = range(LIFE, LIFE + 3)
BLOCK_LOCI = 32
# The numbers for each block: its trait, its loci, the chance that a birth flips any of its alleles,
# and the logarithm of the chance that it leaves a given one alone.
OF_TRAIT, LOCI, ANY_FLIP, LOG_FAITHFUL, BLOCK = range(5)
ANY_PREFERENCE = 1e280  # the bound on one that declares none. Sums of them stay finite.

# The columns of an ancestry node. The traits of the individual NODE_ID follow.
NODE_PARENT, NODE_TIME, NODE_ID, NODE_HOME, NODE_TRAITS = range(5)

# The rows of `individuals`: single individuals laid out for the work in hand.
ACTOR, OTHER, FAULTY_COMPETITOR, FAULTY_FOCAL, MOTHER, SUITOR, PEOPLE = range(7)

# The columns of `world` are the time, the resources, the sums without a kernel, and then the bounds
# on the channels' factors. Its rows:
(
    VALUE,  # what functions read
    ERROR,  # what rounding has left out of a sum
    LEVEL,  # the resources as far as they have been integrated, and that time
    SETTLED,  # the same at the last event
    TOLERANCE,
    LOW,  # the ends within which the present bounds hold
    HIGH,
    MARGIN,  # how far those lay from the value; infinite if no rate reads it
    PLANNED,  # that value
    WORLD_ROWS,
) = range(10)

GILLESPIE, MAX_DEATH, PAIRED = range(3)

# The event that has been drawn and not yet applied. An idle one only moves the clock.
# A transition within one population is a move. At OUTGROWN, the bounds must cover older ages.
NOTHING, A_BIRTH, A_DEATH, A_TRANSITION, IDLE, OUTGROWN = range(6)

# The numbers for each axis of a space. PER_LENGTH is the number of cells in unit length.
LENGTH, WRAPS, CELLS, PER_LENGTH, AXIS = range(5)
# Those for a local kernel: its halvings in unit squared distance, the squared distance at which it
# is cut, its factor at no distance, and the factor at which it is proposed. Then come the offsets
# and the envelopes, each for two axes; a table has so many ENTRIES for each strip of a cell.
FADING, CUT, PEAK, REACH, TABLES = range(5)
STRIP_BITS = 3
STRIPS = 2**STRIP_BITS
ENTRIES = 64

MOST_PARTNERS = 4  # the most kernel sums that thinning multiplies
KERNEL_BITS = 15  # for each partner's kernel, in a channel's `kernels`
NONE = -1

# Clones have equal rates, but their cached sums were rounded at different times. Rates this close,
# relative to their size, are tied.
TIE = 2.0**-42
# A derived bound leaves this share of itself for rounding, above the bound and below zero.
BOUND_ROUNDING = 1e-12
# Functions read ages up to this share of `max_age`. The margin keeps `int(age / step)` within a
# table whose last entry ends at `max_age`, however the quotient is rounded.
LAST_AGE_SHARE = 1 - 2.0**-40


class Status(IntEnum):
    """Why an event loop returned. From EXTINCT on, it stays so until the population is edited."""

    OK = 0
    PAUSED = 1
    NEEDS_ROOM = 2
    LOW_ACCEPTANCE = 3
    UNBOUNDED = 4
    AT_LIMIT = 5
    NO_FATHER = 6
    STALLED = 7
    EXTINCT = 8
    ZERO_TOTAL_RATE = 9
    NO_MATES = 10
    COLLAPSED = 11
    BAD_NEWBORN = 12
    BAD_KERNEL = 13
    BAD_RATES = 14
    BAD_RESOURCE = 15
    BAD_PREFERENCE = 16
    ONLY_MOVES = 17


class Op(IntEnum):
    """What a STEP does with intervals."""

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


def _record(integers: str, floats: str = "") -> np.dtype:
    return np.dtype([(n, "i8") for n in integers.split()] + [(n, "f8") for n in floats.split()])


# A function of one individual, a mutation, a preference, or a kernel.
PART = _record(
    """kind
    address row_address parameters
    centre matrix dense
    bell flow terms
    derived home over row column group group_end local partitioned""",
    # address, row_address, parameters: a user's function, and where its values start in `numbers`
    # centre, matrix: where those start in `numbers`; the matrix is a diagonal unless dense
    # bell, flow: the fields that hold the whitened traits and F(x), or 0
    # terms: the monomials in each polynomial F_i, padded to whole vectors
    # derived: whether this kernel declares no bound, so that thinning has to derive one
    # home, over: the populations of the focal individual and of its partners
    # row, column: the sum's row in the rate cache, and for a `Sum` the field that rates read
    # group, group_end: the kernels that add up to the same sum
    # local: where its numbers start, from FADING on, if it fades with distance; or 0
    # partitioned: whether thinning draws its partners from cells of trait space
    "value least doublings",
    # value: the constant, k0, the kernel's bound (or 0), or the chance of mutation
    # least, doublings: 0 less the rounding that a derived bound allows, and log₂ of that bound
)

# One kind of event in one population, as the direct method adds it up.
RATE = _record(
    "home event target varies kernel row row_address parameters reads_kernels "
    "program program_end estimate estimate_end",
    # kernel: the `competition` or `birth_kernel` that adds to it, or NONE
    # row_address: its function of fields and the world; 0 if it is the field BIRTH or MORTALITY
    # program: what encloses that function, if it changes between events
    # estimate: what estimates its range where that fails, if it was traced
    "total",
)

# One way in which thinning proposes an event: at the individual's weight, times the factor, times
# for each partner a kernel's bound and the size of the partner's population.
CHANNEL = _record(
    "absent home event target field varies row partners kernels rate "
    "address parameters timed factor enclosure proof",
    # field, varies, row: the weight; whether it differs between individuals; and its row of places
    # address: the chance of acceptance, a function of fields and the world; 0 if there is none
    # factor: the column of the world that holds the factor's bound, which comes from the step
    # `enclosure`. The step `proof`, unless it is NONE, must show that nothing is negative
)

# One field that an individual adds to one column of the world.
SHARE = _record("field column")

STEP = _record("operation first second third", "low high")

POPULATION = _record(
    "n first capacity places turnover d fields bounds edges competition birth_kernel "
    "fill parameters derived chance spread watched hulled hulled_count "
    "kernels kernels_end channels channels_end binned binned_end "
    "rates rates_end shares shares_end program program_end "
    "body age position born listed most crowd sexual genome choice choice_end",
    # n, first, capacity: it fills n slots from `first` on. places: those that thinning plans for
    # turnover: those born into it and those who have left it, less those who have come to it
    # bounds, edges, hulled: where these lists start in `numbers`; edges is NONE if all clip
    # fill, parameters, derived: the function that writes the fields from `derived` on, or 0
    # chance, spread: the fields of a mutation that depends on the traits, or 0
    # binned: the stretch of its channels in which the weights vary
    # watched: whether a bound depends on where its fields lie
    # body: how many fields from TRAITS on its functions may read. age, position, born: fields, or 0
    # listed: whether it is in the grid. most, crowd: its fullest cell, and what thinning plans for
    # genome: where its blocks start in `numbers`, or 0. choice: what encloses its preference
    "exponent load_total load_top emptied max_age last_age dispersal move",
    # emptied: when it last lost its last member, or −1. last_age: the greatest that functions read
)
POPULATION_COUNTERS = ("places", "crowd", "turnover", "load_total", "load_top", "emptied")

RULES = _record(
    "width d algorithm by_growth tracing adaptive limit capacity slot_stride field_stride "
    "populations channels kernels rates node_room "
    "monomials cache_rows place_rows row_speed general boxed audited timed enclosed "
    "columns resources values flow parameters program program_end untraced_forcing "
    "ageing drifting axes space cells metadata meshed partition",
    # partition: where that of trait space starts in `numbers`, or 0
    # life: the number of its columns. meshed: whether a mesh stands in for the rate cache
    # ageing, drifting: whether individuals have ages; and whether a kernel reads them
    # axes, space, cells: those of the space; where its numbers start; and the grid's cells, or 0
    # width, d: the most fields, and the most traits, of any population
    # general: whether there is more than one population, or anything that reads the world
    # row_speed: log₂ of how many times faster a kernel is along a row than in a proposal
    # boxed, audited: whether thinning needs a box from Python; whether it calls users' kernels
    # timed, enclosed: whether a rate reads the time or a resource; whether all that do are traced
    # columns, values: those of the world; and those of them that come before the factors
    # flow, parameters, program: the resources' derivatives; and their range, if they read time
    # untraced_forcing: whether one that reads the time could not be traced
    "longest_window",
    # longest_window: rates that are zero throughout a longer window count as zero for ever
)

# What the loops report to Python. It decides no event, and no checkpoint keeps it.
MONITOR = _record(
    "effort has_integrated unbounded_rate is_coarse noted_events",
    # effort: the steps that the resources' solver has taken in this call
    # has_integrated: whether a total rate had no bound; and unbounded_rate, which RATE had none
    # is_coarse: whether the clock has been too coarse for the waits between events
    "noted_time coarse_ticks",
    # noted_events, noted_time, coarse_ticks: see `clock.watch`
)

TALLY = _record(
    "n events next_id node_count halted pending pending_slot pending_home pending_target mid_pair "
    "stale cursor tried proposed credit settled review recount retreats stalls barren "
    "fault_part fault_slot",
    "time last_event halted_time pending_time horizon window scale fault_value",
)


class Arguments(NamedTuple):
    """Some individuals of one population, as its functions see them.

    Attributes:
        bodies: A row for each: its traits, and then any age and position.
        inputs: By key, the value of all that its rates may read: one for all, or several, which
            go to the rows in turn.
    """

    bodies: Floats
    inputs: dict[str, Floats | float]


class Packed(Protocol):
    """A community as the engine reads it. The compiler makes one.

    Attributes:
        ecology: What the user gave, of which `resolved` is the resolved form.
        dimensions: Each population's number of traits.
        genomes: Each population's `Genome`, or None.
        keys: The name of each column of the world, up to the factors.
        kernel_titles: What messages call each kernel; and `kernel_objects`, what it was made from.
        obstacle: Why thinning can never simulate it, or None.
        is_smooth: Whether every rate is known to have no jump and no corner.
        has_functions: Whether it has any function of the user's.
        distrusted: The titles of functions whose machine code has been seen to differ from Python.
    """

    ecology: Any
    resolved: ResolvedModel
    dimensions: tuple[int, ...]
    genomes: list[Any]
    keys: list[str]
    kernel_titles: list[str]
    kernel_objects: list[Any]
    obstacle: str | None
    is_smooth: bool
    has_functions: bool
    distrusted: frozenset[str]
    rules: np.ndarray
    populations: np.ndarray
    parts: np.ndarray
    kernels: np.ndarray
    rates: np.ndarray
    channels: np.ndarray
    shares: np.ndarray
    steps: np.ndarray
    world: Floats
    numbers: Floats

    def mismatches(self, samples: list[Arguments], explore: bool = False) -> dict[str, str]:
        """By title, a sentence on each function whose machine code differs from plain Python.

        Args:
            samples: Where to compare them, for each population.
            explore: Whether to look at other ages and inputs too, on both sides of each condition.
        """

    def distrusting(self, titles: Iterable[str]) -> "Packed":
        """The same ecology, in which these functions run through Python too."""

    def seam_warnings(self, samples: list[Arguments]) -> list[str]:
        """A sentence for each kernel or preference that is not periodic on a circle."""

    def may_be_positive(self, rate: int, low: Arguments, high: Arguments) -> np.ndarray:
        """For each individual, whether a RATE's own function may exceed 0 between these ends."""

    def guard(self) -> AbstractContextManager:
        """To be held while compiled code runs, in case it calls back into Python."""

    def slow_functions(self) -> list[str]:
        """A sentence for each function that runs through Python, or is integrated in time."""

    def bound_over(self, kernel: int, low: Floats, high: Floats) -> float:
        """A bound on a user's kernel for traits in a box. Infinite unless 0 ≤ α is proved too."""

    def is_traced(self, kernel: int) -> bool:
        """Whether it is a user's kernel whose steps are known."""

    def bounds_between(self, kernel: int, competitor: Any, focal: Any) -> Floats:
        """For such a kernel of one trait, between (low, high) arrays that broadcast."""


class State(NamedTuple):
    """What both event loops work on. Each population fills a run of slots, in no useful order."""

    rules: Any  # one RULES record
    tally: Any  # one TALLY record
    monitor: Any  # one MONITOR record
    populations: Any
    parts: Any  # PARTS for each population
    kernels: Any
    rates: Any
    channels: Any
    shares: Any
    steps: Any
    numbers: Any  # the parameters of all these, end to end
    rng: Any
    fields: Any  # field f of a slot is at slot·slot_stride + f·field_stride
    metadata: Any
    nodes: Any
    individuals: Any
    world: Any
    box: Any  # for each population, two rows: the ends of the fields for which Python's bounds hold
    hull: Any  # likewise, within the box, those for which the bounds on factors hold
    # With sex it has as many rows again, for the ends of the bodies of all possible fathers.
    spans: Any  # the two ends of each step's result
    work: Any  # for the resources' solver
    heaps: Any  # of each population by age


def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
