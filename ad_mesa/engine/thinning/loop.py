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

from ad_mesa.engine import layout as lay
from ad_mesa.engine.individuals import conceive, enter, has_room, strike, user_kernel
from ad_mesa.engine.layout import Packed, State, Status
from ad_mesa.engine.simd.jit import entry, inline, short_loop
from ad_mesa.engine.simd.pointers import at, prefetch
from ad_mesa.engine.simd.randomness import below
from ad_mesa.engine.thinning.bins import BIN_BITS, KEYS, Bins, bin_of, insert, remove
from ad_mesa.engine.thinning.box import KERNELS, Box
from ad_mesa.engine.thinning.proposals import (
    COMPETITOR,
    KEY,
    PLACE,
    RANGE,
    THRESHOLD,
    WAIT,
    Proposals,
    propose,
)

_LARGEST_EXPONENT = 4
# Beyond this population, individuals are prefetched this many proposals ahead.
_FITS_IN_CACHE = 20_000
_LEAD = 12
# Thinning may fall behind the direct method by this many events' work before it gives way.
_PATIENCE = 512


def obstacle(packed: Packed) -> str | None:
    """Why thinning can never simulate this ecology, or None if it may."""
    for kernel in KERNELS:
        if reason := packed.why_unbounded(kernel):
            return (
                f"the {lay.PART_NAMES[kernel]} kernel has no bound, and none can be derived "
                f"because {reason}; declare one with Kernel(function, bound=...)"
            )
    exponent = packed.ecology.exponent
    if exponent not in range(1, _LARGEST_EXPONENT + 1):
        return f"the exponent is {exponent:g}, not a whole number up to {_LARGEST_EXPONENT}"
    return None


@inline
def _allowance(state: State) -> int:
    """Roughly how many proposals cost as much as one event of the direct method."""
    scalar_rows = False
    for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
        part = state.parts[kernel]
        scalar_rows |= part.kind == lay.USER and not part.derived
    return 24 + (state.tally[0].n >> (0 if scalar_rows else 3))


@entry
def allowance(state: State) -> int:
    """`_allowance`, for Python."""
    return _allowance(state)


def opening_credit(state: State) -> int:
    """The proposals that thinning may waste at the start."""
    return _PATIENCE * allowance(state)


@inline
def _worthwhile(state: State) -> bool:
    """Set the last batch's events against its proposals. False once the credit has run out."""
    tally = state.tally[0]
    earned = _allowance(state)
    gain = (tally.events - tally.settled) * earned - tally.proposed
    tally.credit = min(tally.credit + gain, _PATIENCE * earned)
    tally.settled = tally.events
    return tally.credit >= 0


def proposals_per_event(state: State, people: np.ndarray, box: Box) -> float:
    """What thinning would cost, judged from the direct method's present totals."""
    tally = state.tally[0]
    bounds = state.parts["value"][list(KERNELS)] + box.bounds
    with np.errstate(all="ignore"):
        reach = ((tally["n"] - 1) * bounds) ** (state.rules[0]["exponent"], 1)
        proposed = people[:, : lay.CHANNELS].sum(axis=0) @ (1, 1, *reach)
        return 1.4 * proposed / (tally["birth_total"] + tally["death_total"] / tally["scale"])


@inline
def _person(state: State, slot: int) -> Any:
    return at(state.fields, slot * state.rules[0].slot_stride)


@inline
def _occupant(state: State, bins: Bins, key: int, place: int, varies: bool) -> tuple[int, bool]:
    """The slot in a proposed place, and whether there is one. If not, it is still safe to read."""
    count = at(bins.count, 0)[key] if varies else state.tally[0].n
    there = place < count
    place = place if there else 0
    slot = at(bins.members, at(bins.start, 0)[key])[place] if varies else place
    return slot, there


@inline
def _log2_canonical(part: Any, competitor: Any, focal: Any, d: int) -> float:
    power = 0.0
    for k in range(d):
        short_loop()
        offset = competitor[lay.TRAITS + k] - focal[lay.TRAITS + k]
        power += competitor[part.flow + k] * offset * (1 / math.log(2))
        if part.bell:
            power -= (competitor[part.bell + k] - focal[part.bell + k]) ** 2
    return power


@inline
def _accepts(
    state: State, proposals: Proposals, proposal: int, channel: int, slot: int, there: bool
) -> bool:
    """Whether the kernel lets a proposed event happen to the individual in `slot`."""
    tally = state.tally[0]
    part = state.parts[channel]
    reals = at(proposals.reals, proposal)
    focal = _person(state, slot)
    threshold = reals[THRESHOLD]
    range_left = reals[RANGE]
    weight = focal[channel]
    partner = np.int64(at(proposals.wholes, proposal)[COMPETITOR])
    left = state.rules[0].competitors if channel == lay.COMPETITION else 1
    while True:
        there &= (partner < tally.n) & (partner != slot)
        competitor = _person(state, partner)
        if part.kind == lay.USER:
            if not (there & (threshold < weight)):
                return False
            weight *= user_kernel(state, channel, competitor, focal)
            threshold *= part.value
        elif part.kind == lay.CANONICAL:
            range_left += (
                _log2_canonical(part, competitor, focal, state.rules[0].d) - part.doublings
            )
        else:  # the range exceeds q with probability 2^−q, so no exp is needed
            range_left -= (competitor[part.bell] - focal[part.bell]) ** 2
            for k in range(1, state.rules[0].d):
                short_loop()
                range_left -= (competitor[part.bell + k] - focal[part.bell + k]) ** 2
        left -= 1
        if left == 0:
            return there & (threshold < weight) & (range_left >= 0.0)
        short_loop()
        partner = below(at(state.rng, 0), tally.places)


@inline
def _look_ahead(state: State, bins: Bins, proposals: Proposals, proposal: int) -> None:
    """Prefetch what later proposals will touch: first a bin's entry, then the individuals."""
    last = state.tally[0].proposed - 1
    fields = state.rules[0].fields
    far = at(proposals.wholes, min(proposal + 2 * _LEAD, last))
    near = at(proposals.wholes, min(proposal + _LEAD, last))
    prefetch(at(bins.members, at(bins.start, 0)[far[KEY]] + far[PLACE]))
    varies = state.parts[near[KEY] >> BIN_BITS].varies != 0
    slot, _ = _occupant(state, bins, near[KEY], near[PLACE], varies)
    prefetch(at(_person(state, near[COMPETITOR]), fields - 1))
    prefetch(at(_person(state, slot), lay.PRESSURE))
    prefetch(at(_person(state, slot), fields - 1))
    prefetch(at(state.life, slot))
    prefetch(at(at(bins.place, lay.COMPETITION), slot))


@inline
def _try_proposals(state: State, bins: Bins, proposals: Proposals) -> None:
    """Try proposals until one is accepted, and make that the pending event. Else it is idle."""
    tally = state.tally[0]
    parts = state.parts
    proposal = tally.tried
    proposed = tally.proposed
    time = tally.time
    event = lay.IDLE
    slot = 0
    while proposal < proposed:
        if tally.n > _FITS_IN_CACHE:
            _look_ahead(state, bins, proposals, proposal)
        time += at(proposals.reals, proposal)[WAIT]
        key = at(proposals.wholes, proposal)[KEY]
        place = at(proposals.wholes, proposal)[PLACE]
        channel = key >> BIN_BITS
        proposal += 1
        if channel == lay.COMPETITION:
            slot, there = _occupant(state, bins, key, place, parts[lay.COMPETITION].varies != 0)
            if _accepts(state, proposals, proposal - 1, lay.COMPETITION, slot, there):
                event = lay.A_DEATH
                break
        else:
            slot, there = _occupant(state, bins, key, place, parts[channel].varies != 0)
            if channel == lay.BIRTH_KERNEL:
                there = _accepts(state, proposals, proposal - 1, lay.BIRTH_KERNEL, slot, there)
            elif parts[channel].varies:
                threshold = at(proposals.reals, proposal - 1)[THRESHOLD]
                there &= threshold < _person(state, slot)[channel]
            if there:
                event = lay.A_DEATH if channel == lay.MORTALITY else lay.A_BIRTH
                break
    tally.tried = proposal
    tally.pending = event
    tally.pending_slot = slot
    tally.pending_time = time


@inline
def _audit(state: State, focal: int, competitor: int) -> None:
    """Check the bounds on one pair. Far too low a bound would seldom be proposed at all."""
    for kernel in range(lay.COMPETITION, lay.BIRTH_KERNEL + 1):
        if state.parts[kernel].kind == lay.USER and focal != competitor:
            user_kernel(state, kernel, _person(state, competitor), _person(state, focal))


@entry
def audit(state: State, first: int, stop: int, partners: int) -> None:
    """Check the bounds between some slots and a spread of others."""
    n = state.tally[0].n
    for slot in range(first, stop):
        for k in range(partners):
            _audit(state, slot, (slot + 1 + k * (n - 1) // partners) % n)


@inline
def _in_box(state: State, person: Any) -> bool:
    low = at(state.box, 0)
    high = at(state.box, 1)
    inside = True
    for field in range(lay.TRAITS, state.rules[0].fields):
        short_loop()
        inside &= (low[field] <= person[field]) & (person[field] <= high[field])
    return inside


@inline
def _bear(state: State, bins: Bins, proposals: Proposals, parent: int) -> bool:
    """Enter the actor as a newborn. Returns whether there is room for another."""
    tally = state.tally[0]
    child = at(state.people, lay.ACTOR)
    slot = tally.n
    outgrown = tally.n == tally.places
    full = False
    enter(state, parent)
    for channel in range(lay.CHANNELS):
        if state.parts[channel].varies:
            key = channel * KEYS + bin_of(child[channel])
            count = at(bins.count, 0)[key]
            outgrown |= (count == 0) | (count == at(proposals.planned, 0)[key])
            full |= insert(bins, channel, slot, child[channel])
    if outgrown:
        tally.tried = tally.proposed
    if state.rules[0].boxed and not _in_box(state, child):
        tally.review = tally.events
    elif tally.events & 15 == 0:
        _audit(state, slot, parent if tally.events & 16 else slot - 1)
    return has_room(state) and not full


@inline
def _die(state: State, bins: Bins, slot: int) -> None:
    last = state.tally[0].n - 1
    for channel in range(lay.CHANNELS):
        if state.parts[channel].varies:
            remove(
                bins,
                channel,
                slot,
                _person(state, slot)[channel],
                last,
                _person(state, last)[channel],
            )
    strike(state, slot)
    if last == 0:
        state.tally[0].halted = Status.EXTINCT.value


@entry
def run(
    state: State, bins: Bins, proposals: Proposals, goal: int, until: float, budget: int
) -> int:
    """Apply events until there have been `goal` in all, or the next would come after `until`.

    A birth outside the box brings the review forward to now, and so ends the call.
    """
    tally = state.tally[0]
    if tally.n == 0:
        return Status.EXTINCT.value
    while tally.events < goal and not tally.halted:
        if tally.pending == lay.NOTHING:
            if tally.tried == tally.proposed:
                if budget <= 0:
                    return Status.PAUSED.value
                if state.rules[0].adaptive and not _worthwhile(state):
                    return Status.WASTEFUL.value
                if tally.n == 1 and state.fields[lay.BIRTH] + state.fields[lay.MORTALITY] == 0.0:
                    return Status.STILL.value
                whole = propose(state, bins, proposals)
                if not 0.0 < whole < math.inf:
                    return (Status.STILL if whole == 0.0 else Status.BAD_RATES).value
                budget -= 8 * tally.proposed
            _try_proposals(state, bins, proposals)
            if tally.halted:
                break
        if tally.pending_time > until:
            tally.time = until
            break
        event = tally.pending
        roomy = True
        if event == lay.A_BIRTH:
            status = conceive(state, tally.pending_slot)
            if status != Status.OK:
                return status.value
        tally.time = tally.pending_time
        tally.pending = lay.NOTHING
        tally.events += event != lay.IDLE
        if event == lay.A_BIRTH:
            roomy = _bear(state, bins, proposals, tally.pending_slot)
            if state.rules[0].boxed:
                goal = min(goal, tally.review)
        elif event == lay.A_DEATH:
            _die(state, bins, tally.pending_slot)
        if not roomy:
            return Status.NEEDS_ROOM.value
    return tally.halted
