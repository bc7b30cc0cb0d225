"""Thinning's proposals, dealt a few hundred at a time in vector code.

A card names a *place*, in a bin or in the population, and not an individual. Places are planned
with a little slack, and a card that finds its place empty is refused. So the rate of proposals
stays fixed while the deck lasts, whatever is born or dies; should a bin or the population outgrow
its plan, the unseen cards are thrown away, which waiting times without memory allow.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine import layout as lay
from ad_mesa.engine.bins import KEYS, Bins, edge_of
from ad_mesa.engine.elementary import log
from ad_mesa.engine.jit import inline, inner, short_loop
from ad_mesa.engine.lanes import WIDTH, floor, splat, store, store_whole, where
from ad_mesa.engine.layout import Arrays
from ad_mesa.engine.pointers import at
from ad_mesa.engine.randomness import STREAM_WORDS, uniform_lanes

CARDS = 256
SLACK = 12  # the most that a plan adds to a count; cards may name slots this far past the last

# Rows of `Deck.reals`: the time since the card before, −log₂ of a uniform for the kernel,
# and the weight that the individual in the place must exceed.
WAIT, LUCK, HURDLE = range(0, 3 * CARDS, CARDS)
# Rows of `Deck.wholes`: channel·KEYS + bin, the place within that bin, and the competitor's slot.
KEY, PLACE, RIVAL = range(0, 3 * CARDS, CARDS)
# Columns of the plan, which has a row for each bin in use or unbinned channel.
_FROM, _PLACES_PER_RATE, _EDGE, _KEY, _COLUMNS = range(5)


class Deck(NamedTuple):
    """The cards from `tally.card` to `tally.cards` are yet to be played."""

    streams: Any
    reals: Any
    wholes: Any
    planned: Any  # the places in each bin, by key
    plan: Any


def new_deck(streams: np.ndarray) -> Deck:
    """An empty deck that will draw on these random streams."""
    keys = lay.CHANNELS * KEYS
    own = lay.aligned(STREAM_WORDS)
    own[:] = streams.view(np.float64)
    wholes, planned = np.zeros(3 * CARDS, np.int32), np.zeros(keys, np.int32)
    return Deck(own, lay.aligned(3 * CARDS), wholes, planned, np.empty((keys, _COLUMNS)))


@inline
def _with_slack(count: int, n: int) -> int:
    """About 1.5 standard deviations of what a deck's events do to a count."""
    return count + 2 + int(math.sqrt(count * min(1.0, (SLACK - 2) ** 2 / n)))


@inline
def _plan(a: Arrays, bins: Bins, deck: Deck) -> tuple[int, float]:
    """Lay the places end to end by rate. Returns the plan's rows and the total rate."""
    tally, rows, whole = a.tally[0], 0, 0.0
    tally.places = _with_slack(tally.n, tally.n)
    for channel in range(lay.CHANNELS):
        short_loop()
        part, occupied, reach = a.parts[channel], at(bins.occupied, channel), 1.0
        if part.kind == lay.ABSENT:
            continue
        if channel >= lay.COMPETITION:
            reach = tally.places * part.value
            reach = reach ** a.rules[0].exponent if channel == lay.COMPETITION else reach
        for position in range(occupied[0] if part.varies else 1):
            short_loop()
            key, places, edge = channel * KEYS, tally.places, a.fields[channel]
            if part.varies:
                key, edge = key + occupied[position + 1], edge_of(occupied[position + 1])
                places = deck.planned[key] = _with_slack(at(bins.count, 0)[key], tally.n)
            if edge > 0.0:
                row = at(deck.plan, rows)
                row[_FROM], row[_PLACES_PER_RATE] = whole, 1.0 / (reach * edge)
                row[_EDGE], row[_KEY] = edge, key
                whole += places * reach * edge
                rows += 1
    return rows, whole


@inner
def deal(a: Arrays, bins: Bins, deck: Deck) -> float:
    """Deal new cards for the population as it stands. Returns the total rate of proposals."""
    tally, streams = a.tally[0], at(deck.streams, 0)
    reals, wholes = at(deck.reals, 0), at(deck.wholes, 0)
    rows, whole = _plan(a, bins, deck)
    if not 0.0 < whole < math.inf:
        return whole
    tally.card, tally.cards = 0, min(CARDS, (tally.n // WIDTH + 2) * WIDTH)
    places, mean_wait = tally.places, 1.0 / whole
    for card in range(0, tally.cards, WIDTH):
        store(reals, WAIT + card, log(1.0 - uniform_lanes(streams)) * -mean_wait)
    for card in range(0, tally.cards, WIDTH):
        store(reals, LUCK + card, log(1.0 - uniform_lanes(streams)) * (-1 / math.log(2)))
    for card in range(0, tally.cards, WIDTH):
        store_whole(wholes, RIVAL + card, uniform_lanes(streams) * places)
        target = uniform_lanes(streams) * whole
        depth, edge, key = splat(0.0), splat(0.0), splat(0.0)
        for index in range(rows):
            short_loop()
            row = at(deck.plan, index)
            reached = target >= row[_FROM]
            depth = where(reached, (target - row[_FROM]) * row[_PLACES_PER_RATE], depth)
            edge, key = where(reached, row[_EDGE], edge), where(reached, row[_KEY], key)
        store_whole(wholes, KEY + card, key)
        store_whole(wholes, PLACE + card, depth)
        store(reals, HURDLE + card, (depth - floor(depth)) * edge)
    return whole
