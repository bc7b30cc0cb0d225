"""How a batch of proposals lies in memory."""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.simd.randomness import STREAM_WORDS
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.thinning.bins import KEYS

BATCH = 256
MARKS = 2**13  # of the sieve

# Rows of `Proposals.reals`: the time since the proposal before; −log₂ of a uniform, which is the
# squared distance within which a Gaussian kernel accepts; and the weight that the individual in the
# place must exceed.
WAIT, RANGE, THRESHOLD = range(0, 3 * BATCH, BATCH)
# Rows of `Proposals.wholes`: channel·KEYS + bin, the place in that bin, and the first partner's;
# and with a partition, the random bits that choose the partner's cell.
KEY, PLACE, PARTNER, LUCK = range(0, 4 * BATCH, BATCH)
# Columns of the plan, which has a row for each bin in use or unbinned channel.
FROM, PLACES_PER_RATE, EDGE, ITS_KEY, PARTNERS, COLUMNS = range(6)


class Proposals(NamedTuple):
    """A batch, of which those from `tally.tried` to `tally.proposed` are yet to be tried."""

    streams: Any
    reals: Any
    wholes: Any
    planned: Any  # the places in each bin, by key
    plan: Any
    sifted: Any  # two marks and a verdict for each proposal
    marks: Any


def new_proposals(streams: np.ndarray, channels: int) -> Proposals:
    """An empty batch that will draw on these random streams."""
    keys = max(channels, 1) * KEYS
    own = lay.aligned(STREAM_WORDS)
    own[:] = streams.view(np.float64)
    return Proposals(
        streams=own,
        reals=lay.aligned(3 * BATCH),
        wholes=np.zeros(4 * BATCH, np.int32),
        planned=np.zeros(keys, np.int32),
        plan=np.empty((keys, COLUMNS)),
        sifted=np.zeros(3 * BATCH, np.int32),
        marks=np.ones(MARKS, np.uint8),
    )
