"""What a result of the theory leaves out, and how users are told of it."""

import enum
import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple


class Topic(enum.Enum):
    """What a caution is about. Code tells cautions apart by this, and never by their words."""

    BARRED_SPLIT = enum.auto()
    CORNER = enum.auto()
    CYCLING = enum.auto()
    DOUBTFUL_STATE = enum.auto()
    IMMUTABLE_TRAIT = enum.auto()
    JUMP_IN_FITNESS = enum.auto()
    JUMP_IN_RATES = enum.auto()
    MUTATOR_TRAIT = enum.auto()
    NOT_ISOLATED = enum.auto()
    SMALL_POPULATION = enum.auto()
    STRETCH = enum.auto()


class Caution(NamedTuple):
    """A topic, and the sentences that tell the user about it, without the final full stop."""

    topic: Topic
    words: str


def one_of_each_topic(cautions: Iterable[Caution]) -> list[Caution]:
    """The first caution on each topic."""
    firsts: dict[Topic, Caution] = {}
    for caution in cautions:
        firsts.setdefault(caution.topic, caution)
    return list(firsts.values())


def warn_user(words: str | None, category: type[Warning] = UserWarning) -> None:
    """Warn, unless the words are None. The warning names the user's line, and so shows once."""
    if words is None:
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("ad_mesa."):
        frame = frame.f_back
        level += 1
    warnings.warn(words, category, stacklevel=level)


def warn_of(cautions: Iterable[Caution]) -> None:
    """Give each caution as a warning."""
    for caution in cautions:
        warn_user(caution.words)
