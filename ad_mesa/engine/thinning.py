"""Exact Gillespie at a constant cost per event, by thinning (Fournier and Méléard 2004).

Events are proposed faster than they happen, at a rate that needs no sum over the population, and
each is accepted with the ratio of its true rate to that one. A death by competition, say, proposes
a victim ∝ 1/K and a random competitor, and is accepted with probability α/bound. A whole exponent
m takes m competitors, since the mean of their product is the m-th power of the mean.

Here each individual's fields lie side by side, so that a proposal touches few cache lines.
"""

import math
from typing import Any

import numpy as np

from ad_mesa.ecology import Ecology
from ad_mesa.engine import layout as lay
from ad_mesa.engine.bins import BIN_BITS, KEYS, Bins, bin_of, insert, remove
from ad_mesa.engine.deck import HURDLE, KEY, LUCK, PLACE, RIVAL, WAIT, Deck, deal
from ad_mesa.engine.individuals import conceive, enter, has_room, strike, user_kernel
from ad_mesa.engine.jit import entry, inline, short_loop
from ad_mesa.engine.layout import Arrays, Status
from ad_mesa.engine.pointers import at, prefetch
from ad_mesa.engine.randomness import below

_LARGEST_EXPONENT = 4
# Beyond this population, individuals are prefetched this many proposals ahead.
_FITS_IN_CACHE, _LEAD = 20_000, 12
# Thinning may fall behind the direct method by this many events' work before it gives way.
_PATIENCE = 512


def obstacle(ecology: Ecology) -> str | None:
    """Why thinning cannot simulate this ecology, or None if it can."""
    for name in ("competition", "birth_kernel"):
        kernel = getattr(ecology, name)
        if kernel is not None and kernel.bound is None:
            return f"the {name} kernel has no bound; declare one with Kernel(function, bound=...)"
    if ecology.exponent not in range(1, _LARGEST_EXPONENT + 1):
        return f"the exponent is {ecology.exponent:g}, not a whole number up to {_LARGEST_EXPONENT}"
    return None


@inline
def _allowance(a: Arrays) -> int:
    """Roughly how many proposals cost as much as one event of the direct method."""
    scalar_rows = lay.USER in (a.parts[lay.COMPETITION].kind, a.parts[lay.BIRTH_KERNEL].kind)
    return 24 + (a.tally[0].n >> (0 if scalar_rows else 3))


@entry
def allowance(a: Arrays) -> int:
    """`_allowance`, for Python."""
    return _allowance(a)


def opening_credit(a: Arrays) -> int:
    """The cards that thinning may waste at the start."""
    return _PATIENCE * allowance(a)


@inline
def _worthwhile(a: Arrays) -> bool:
    """Set the last deck's events against its cards. False once the credit has run out."""
    tally, earned = a.tally[0], _allowance(a)
    gain = (tally.events - tally.settled) * earned - tally.cards
    tally.credit, tally.settled = min(tally.credit + gain, _PATIENCE * earned), tally.events
    return tally.credit >= 0


def proposals_per_event(a: Arrays, people: np.ndarray) -> float:
    """What thinning would cost, judged from the direct method's present totals."""
    tally, bounds = a.tally[0], a.parts["value"][[lay.COMPETITION, lay.BIRTH_KERNEL]]
    with np.errstate(all="ignore"):
        reach = ((tally["n"] - 1) * bounds) ** (a.rules[0]["exponent"], 1)
        proposed = people[:, : lay.CHANNELS].sum(axis=0) @ (1, 1, *reach)
        return 1.4 * proposed / (tally["birth_total"] + tally["death_total"] / tally["scale"])


@inline
def _person(a: Arrays, slot: int) -> Any:
    return at(a.fields, slot * a.rules[0].slot_stride)


@inline
def _occupant(a: Arrays, bins: Bins, key: int, place: int, varies: bool) -> tuple[int, bool]:
    """The slot in a card's place, and whether there is one. If not, the slot is safe to read."""
    there = place < (at(bins.count, 0)[key] if varies else a.tally[0].n)
    place = place if there else 0
    return (at(bins.members, at(bins.start, 0)[key])[place] if varies else place), there


@inline
def _accepts(a: Arrays, deck: Deck, card: int, channel: int, slot: int, there: bool) -> bool:
    """Whether the kernel lets a card's event happen to the individual in `slot`."""
    tally, part, reals = a.tally[0], a.parts[channel], at(deck.reals, card)
    focal, hurdle, luck = _person(a, slot), reals[HURDLE], reals[LUCK]
    weight, rival = focal[channel], np.int64(at(deck.wholes, card)[RIVAL])
    left = a.rules[0].rivals if channel == lay.COMPETITION else 1
    while True:
        there &= (rival < tally.n) & (rival != slot)
        competitor = _person(a, rival)
        if part.kind == lay.USER:
            if not (there & (hurdle < weight)):
                return False
            weight *= user_kernel(a, channel, competitor, focal)
            hurdle *= part.value
        else:  # the luck exceeds q with probability 2^−q, so no exp is needed
            luck -= (competitor[part.bell] - focal[part.bell]) ** 2
            for k in range(1, a.rules[0].d):
                short_loop()
                luck -= (competitor[part.bell + k] - focal[part.bell + k]) ** 2
        left -= 1
        if left == 0:
            return there & (hurdle < weight) & (luck >= 0.0)
        short_loop()
        rival = below(at(a.rng, 0), tally.places)


@inline
def _look_ahead(a: Arrays, bins: Bins, deck: Deck, card: int) -> None:
    """Prefetch what later cards will touch: first a bin's entry, then the individuals."""
    last, fields = a.tally[0].cards - 1, a.rules[0].fields
    far, near = (
        at(deck.wholes, min(card + 2 * _LEAD, last)),
        at(deck.wholes, min(card + _LEAD, last)),
    )
    prefetch(at(bins.members, at(bins.start, 0)[far[KEY]] + far[PLACE]))
    slot = _occupant(a, bins, near[KEY], near[PLACE], a.parts[near[KEY] >> BIN_BITS].varies != 0)[0]
    prefetch(at(_person(a, near[RIVAL]), fields - 1))
    prefetch(at(_person(a, slot), lay.PRESSURE))
    prefetch(at(_person(a, slot), fields - 1))
    prefetch(at(a.life, slot))
    prefetch(at(at(bins.place, lay.COMPETITION), slot))


@inline
def _play(a: Arrays, bins: Bins, deck: Deck) -> None:
    """Play cards until one is accepted, and make that the pending event. Else it is idle."""
    tally, parts = a.tally[0], a.parts
    card, cards, time, event, slot = tally.card, tally.cards, tally.time, lay.IDLE, 0
    while card < cards:
        if tally.n > _FITS_IN_CACHE:
            _look_ahead(a, bins, deck, card)
        time += at(deck.reals, card)[WAIT]
        key, place = at(deck.wholes, card)[KEY], at(deck.wholes, card)[PLACE]
        channel = key >> BIN_BITS
        card += 1
        if channel == lay.COMPETITION:
            slot, there = _occupant(a, bins, key, place, parts[lay.COMPETITION].varies != 0)
            if _accepts(a, deck, card - 1, lay.COMPETITION, slot, there):
                event = lay.A_DEATH
                break
        else:
            slot, there = _occupant(a, bins, key, place, parts[channel].varies != 0)
            if channel == lay.BIRTH_KERNEL:
                there = _accepts(a, deck, card - 1, lay.BIRTH_KERNEL, slot, there)
            elif parts[channel].varies:
                there &= at(deck.reals, card - 1)[HURDLE] < _person(a, slot)[channel]
            if there:
                event = lay.A_DEATH if channel == lay.MORTALITY else lay.A_BIRTH
                break
    tally.card, tally.pending, tally.pending_slot, tally.pending_time = card, event, slot, time


@inline
def _audit(a: Arrays, focal: int, competitor: int) -> None:
    """Check declared bounds on one pair. Far too low a bound would seldom be proposed at all."""
    for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
        if a.parts[kernel].kind == lay.USER and focal != competitor:
            user_kernel(a, kernel, _person(a, competitor), _person(a, focal))


@entry
def audit(a: Arrays, first: int, stop: int, partners: int) -> None:
    """Check declared bounds between some slots and a spread of others."""
    n = a.tally[0].n
    for slot in range(first, stop):
        for k in range(partners):
            _audit(a, slot, (slot + 1 + k * (n - 1) // partners) % n)


@inline
def _bear(a: Arrays, bins: Bins, deck: Deck, parent: int) -> bool:
    """Enter the actor as a newborn. Returns whether there is room for another."""
    tally, child = a.tally[0], at(a.people, lay.ACTOR)
    slot, outgrown, full = tally.n, tally.n == tally.places, False
    enter(a, parent)
    for channel in range(lay.CHANNELS):
        if a.parts[channel].varies:
            key = channel * KEYS + bin_of(child[channel])
            count = at(bins.count, 0)[key]
            outgrown |= (count == 0) | (count == at(deck.planned, 0)[key])
            full |= insert(bins, channel, slot, child[channel])
    if outgrown:
        tally.card = tally.cards
    if tally.events & 15 == 0:
        _audit(a, slot, parent if tally.events & 16 else slot - 1)
    return has_room(a) and not full


@inline
def _die(a: Arrays, bins: Bins, slot: int) -> None:
    last = a.tally[0].n - 1
    for channel in range(lay.CHANNELS):
        if a.parts[channel].varies:
            remove(bins, channel, slot, _person(a, slot)[channel], last, _person(a, last)[channel])
    strike(a, slot)
    if last == 0:
        a.tally[0].halted = Status.EXTINCT.value


@entry
def run(a: Arrays, bins: Bins, deck: Deck, goal: int, until: float, budget: int) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`."""
    tally = a.tally[0]
    if tally.n == 0:
        return Status.EXTINCT.value
    while tally.events < goal and not tally.halted:
        if tally.pending == lay.NOTHING:
            if tally.card == tally.cards:
                if budget <= 0:
                    return Status.PAUSED.value
                if a.rules[0].adaptive and not _worthwhile(a):
                    return Status.WASTEFUL.value
                if tally.n == 1 and a.fields[lay.BIRTH] + a.fields[lay.MORTALITY] == 0.0:
                    return Status.STILL.value
                whole = deal(a, bins, deck)
                if not 0.0 < whole < math.inf:
                    return (Status.STILL if whole == 0.0 else Status.BAD_RATES).value
                budget -= 8 * tally.cards
            _play(a, bins, deck)
            if tally.halted:
                break
        if tally.pending_time > until:
            tally.time = until
            break
        event, roomy = tally.pending, True
        if event == lay.A_BIRTH:
            status = conceive(a, tally.pending_slot)
            if status != Status.OK:
                return status.value
        tally.time, tally.pending = tally.pending_time, lay.NOTHING
        tally.events += event != lay.IDLE
        if event == lay.A_BIRTH:
            roomy = _bear(a, bins, deck, tally.pending_slot)
        elif event == lay.A_DEATH:
            _die(a, bins, tally.pending_slot)
        if not roomy:
            return Status.NEEDS_ROOM.value
    return tally.halted
