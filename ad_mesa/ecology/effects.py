"""What an event does to the individual that it happens to. Every event is a list of effects."""

from enum import IntEnum
from typing import NamedTuple


class EffectKind(IntEnum):
    """The kinds of effect. Each has its code in `engine/events/effects.py`."""

    GIVE_BIRTH = 0  # an offspring enters the target population
    DIE = 1
    BECOME = 2  # the individual passes into the target population
    MOVE = 3  # the individual takes a step in space


class Effect(NamedTuple):
    """One effect of an event.

    Attributes:
        target: The index of the population that a newborn or the changed individual enters. For
            an effect that keeps the individual where it is or removes it, this is its own.
    """

    kind: EffectKind
    target: int
