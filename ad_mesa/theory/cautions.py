"""What a result of the theory leaves out, and how users are told of it."""

import enum
import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple


class Topic(enum.Enum):
    """What a caution is about. Code goes by this, and never by a caution's words."""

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
    """A topic, and sentences on it that lack the last full stop."""

    topic: Topic
    words: str


def one_of_each_topic(cautions: Iterable[Caution]) -> list[Caution]:
    """The first caution on each topic."""
    firsts: dict[Topic, Caution] = {}
    for caution in cautions:
        firsts.setdefault(caution.topic, caution)
    return list(firsts.values())


def warn_user(words: str, category: type[Warning] = UserWarning) -> None:
    """Lay a warning at the first line outside this package, so that it is shown only once."""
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
