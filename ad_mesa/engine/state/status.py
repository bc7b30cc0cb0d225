"""Why an event loop returns, and what it leaves pending. Checkpoints store these numbers."""

from enum import IntEnum


class Status(IntEnum):
    """Why an event loop has returned. From EXTINCT on, it stays so until the next edit."""

    NEEDS_REVIEW = -1  # the mesh must be made anew or given up, or an epoch has ended
    OK = 0
    PAUSED = 1  # the call has used up its budget
    NEEDS_ROOM = 2  # an array is full
    LOW_ACCEPTANCE = 3  # thinning rejects so many proposals that the direct method is cheaper
    UNBOUNDED = 4  # thinning has no bound on a rate
    AT_LIMIT = 5  # a birth would exceed max_population
    NO_FATHER = 6  # one birth found no father, so that only the clock has moved
    STALLED = 7  # there has been no event for many turns of the loop
    EXTINCT = 8
    ZERO_TOTAL_RATE = 9
    NO_MATES = 10
    COLLAPSED = 11
    BAD_NEWBORN = 12  # the fields of a newborn or of an updated individual are unusable
    BAD_KERNEL = 13
    BAD_RATES = 14
    BAD_RESOURCE = 15
    BAD_PREFERENCE = 16
    ONLY_MOVES = 17
    UNKNOWN_EFFECT = 18


class Pending(IntEnum):
    """What has been drawn, and is to happen at `pending_time`."""

    NOTHING = 0
    EVENT = 1  # the effects of `pending_rate`
    IDLE = 4  # only the clock moves
    AGE_LIMIT = 5  # the oldest individual reaches the greatest age that the bounds cover
