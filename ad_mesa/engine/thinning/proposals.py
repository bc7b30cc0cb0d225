"""Thinning's proposals, drawn a few hundred at a time in vector code.

A proposal names a *place*, in a bin or in the population, and not an individual. Places are planned
with a little slack, and a proposal that finds its place empty is refused. So the rate of proposals
stays fixed while a batch lasts, whatever is born or dies; should a bin or the population outgrow
its plan, the rest of the batch is thrown away, which waiting times without memory allow.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import State
from ad_mesa.engine.simd.elementary import log
from ad_mesa.engine.simd.jit import inline, inner, short_loop
from ad_mesa.engine.simd.lanes import WIDTH, floor, splat, store, store_whole, where
from ad_mesa.engine.simd.pointers import at
from ad_mesa.engine.simd.randomness import STREAM_WORDS, uniform_lanes
from ad_mesa.engine.thinning.bins import KEYS, Bins, edge_of

BATCH = 256
SLACK = (
    12  # the most that a plan adds to a count; a proposal may name a slot this far past the last
)

# Rows of `Proposals.reals`: the time since the proposal before; −log₂ of a uniform, which is the
# squared distance within which a Gaussian kernel accepts; and the weight that the individual in the
# place must exceed.
WAIT, RANGE, THRESHOLD = range(0, 3 * BATCH, BATCH)
# Rows of `Proposals.wholes`: channel·KEYS + bin, the place in that bin, and the competitor's slot.
KEY, PLACE, COMPETITOR = range(0, 3 * BATCH, BATCH)
# Columns of the plan, which has a row for each bin in use or unbinned channel.
_FROM, _PLACES_PER_RATE, _EDGE, _KEY, _COLUMNS = range(5)


class Proposals(NamedTuple):
    """A batch, of which those from `tally.tried` to `tally.proposed` are yet to be tried."""

    streams: Any
    reals: Any
    wholes: Any
    planned: Any  # the places in each bin, by key
    plan: Any


def new_proposals(streams: np.ndarray) -> Proposals:
    """An empty batch that will draw on these random streams."""
    keys = lay.CHANNELS * KEYS
    own = lay.aligned(STREAM_WORDS)
    own[:] = streams.view(np.float64)
    wholes = np.zeros(3 * BATCH, np.int32)
    planned = np.zeros(keys, np.int32)
    return Proposals(own, lay.aligned(3 * BATCH), wholes, planned, np.empty((keys, _COLUMNS)))


@inline
def _with_slack(count: int, n: int) -> int:
    """About 1.5 standard deviations of what a batch's events do to a count."""
    return count + 2 + int(math.sqrt(count * min(1.0, (SLACK - 2) ** 2 / n)))


@inline
def _plan(state: State, bins: Bins, proposals: Proposals) -> tuple[int, float]:
    """Lay the places end to end by rate. Returns the plan's rows and the total rate."""
    tally = state.tally[0]
    rows = 0
    whole = 0.0
    tally.places = _with_slack(tally.n, tally.n)
    for channel in range(lay.CHANNELS):
        short_loop()
        part = state.parts[channel]
        occupied = at(bins.occupied, channel)
        reach = 1.0
        if part.kind == lay.ABSENT:
            continue
        if channel >= lay.COMPETITION:
            reach = tally.places * part.value
            reach = reach ** state.rules[0].exponent if channel == lay.COMPETITION else reach
        for position in range(occupied[0] if part.varies else 1):
            short_loop()
            key = channel * KEYS
            places = tally.places
            edge = state.fields[channel]
            if part.varies:
                key = key + occupied[position + 1]
                edge = edge_of(occupied[position + 1])
                places = proposals.planned[key] = _with_slack(at(bins.count, 0)[key], tally.n)
            if edge > 0.0:
                row = at(proposals.plan, rows)
                row[_FROM] = whole
                row[_PLACES_PER_RATE] = 1.0 / (reach * edge)
                row[_EDGE] = edge
                row[_KEY] = key
                whole += places * reach * edge
                rows += 1
    return rows, whole


@inner
def propose(state: State, bins: Bins, proposals: Proposals) -> float:
    """Draw a new batch for the population as it stands. Returns the total rate of proposals."""
    tally = state.tally[0]
    streams = at(proposals.streams, 0)
    reals = at(proposals.reals, 0)
    wholes = at(proposals.wholes, 0)
    rows, whole = _plan(state, bins, proposals)
    if not 0.0 < whole < math.inf:
        return whole
    tally.tried = 0
    tally.proposed = min(BATCH, (tally.n // WIDTH + 2) * WIDTH)
    places = tally.places
    mean_wait = 1.0 / whole
    for proposal in range(0, tally.proposed, WIDTH):
        store(reals, WAIT + proposal, log(1.0 - uniform_lanes(streams)) * -mean_wait)
    for proposal in range(0, tally.proposed, WIDTH):
        store(reals, RANGE + proposal, log(1.0 - uniform_lanes(streams)) * (-1 / math.log(2)))
    for proposal in range(0, tally.proposed, WIDTH):
        store_whole(wholes, COMPETITOR + proposal, uniform_lanes(streams) * places)
        target = uniform_lanes(streams) * whole
        depth = splat(0.0)
        edge = splat(0.0)
        key = splat(0.0)
        for index in range(rows):
            short_loop()
            row = at(proposals.plan, index)
            reached = target >= row[_FROM]
            depth = where(reached, (target - row[_FROM]) * row[_PLACES_PER_RATE], depth)
            edge = where(reached, row[_EDGE], edge)
            key = where(reached, row[_KEY], key)
        store_whole(wholes, KEY + proposal, key)
        store_whole(wholes, PLACE + proposal, depth)
        store(reals, THRESHOLD + proposal, (depth - floor(depth)) * edge)
    return whole
