"""How a batch of proposals lies in memory."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.simd.randomness import STREAM_WORDS
from ad_mesa.engine.state.arrays import aligned
from ad_mesa.engine.thinning.bins import KEYS
from ad_mesa.support.types import Floats

BATCH = 256
MARKS = 2**13  # of the prefilter

# The rows of `Proposals.reals`: the time since the proposal before; −log₂ of a uniform variate, for
# the kernels' test; and the weight that the individual in the proposed place must exceed.
WAIT, LOG_VARIATE, THRESHOLD = range(0, 3 * BATCH, BATCH)
# The rows of `Proposals.integers`: channel·KEYS + bin; the place in that bin; the first partner's
# place; and with a partition, the random bits that choose the partner's cell.
KEY, PLACE, PARTNER, CELL_BITS = range(0, 4 * BATCH, BATCH)
# The columns of the plan, which has a row for each bin in use and each channel without bins.
CUMULATIVE_RATE, PLACES_PER_RATE, EDGE, PLANNED_KEY, PARTNER_PLACES, COLUMNS = range(6)


class Proposals(NamedTuple):
    """A batch, of which those from `counters.tried` to `counters.proposed` are yet to be tried."""

    streams: Floats
    reals: Floats
    integers: np.ndarray
    planned: np.ndarray  # the number of places in each bin, by key
    plan: Floats
    verdicts: np.ndarray  # these two belong to the prefilter
    marks: np.ndarray


def new_proposals(streams: np.ndarray, channels: int) -> Proposals:
    """An empty batch that will draw on these random streams."""
    keys = max(channels, 1) * KEYS
    own = aligned(STREAM_WORDS)
    own[:] = streams.view(np.float64)
    return Proposals(
        streams=own,
        reals=aligned(3 * BATCH),
        integers=np.zeros(4 * BATCH, np.int32),
        planned=np.zeros(keys, np.int32),
        plan=np.empty((keys, COLUMNS)),
        verdicts=np.zeros(3 * BATCH, np.int32),
        marks=np.ones(MARKS, np.uint8),
    )
