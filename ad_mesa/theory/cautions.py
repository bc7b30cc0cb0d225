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


_WORDS = {
    Topic.BARRED_SPLIT: "At {place}, selection on {name} is disruptive, but two close types cannot "
    "each invade the other. So rare mutations do not split it. Common ones may, if another species "
    "evolves fast enough to hold back the commoner type: simulate it",
    Topic.CORNER: "Fitness has a corner near {place}. With several traits, a singular point on a "
    "corner can be missed: follow the canonical equation, or simulate",
    Topic.CYCLING: "At some traits, such as {place}, the residents cycle by themselves. No "
    "singular point was sought there",
    Topic.IMMUTABLE_TRAIT: "Here {trait} is searched as if it could mutate, but it cannot. To hold "
    "it at a value, give that as both its bounds",
    Topic.JUMP_IN_RATES: "The rates jump at {place}. It is no singular point, but evolution toward "
    "the worse side halts there",
    Topic.MUTATOR_TRAIT: "At {place}, {trait} changes the mutation but not the fitness, so the "
    "theory takes it as neutral. Selection through mutation is left out: such a trait evolves by "
    "the success of the mutants that it causes. Simulate it",
    Topic.NOT_ISOLATED: "The singular points are not isolated; these are samples of them",
    Topic.SMALL_POPULATION: "At {place}, {who} {hold} in effect only {size:.3g} individuals, and "
    "the theory is for large populations. Among so few, chance and competition between kin change "
    "the numbers, and can reverse selection. Simulate it",
    Topic.STRETCH: "The singular points are not isolated: every trait from {low} to {high} is "
    "singular, and one row stands for them all",
}


class Caution(NamedTuple):
    """A topic, and the sentences that tell the user about it, without the final full stop."""

    topic: Topic
    words: str


def caution_on(topic: Topic, **facts: object) -> Caution:
    """The standard caution on a topic, with these facts filled in."""
    return Caution(topic, _WORDS[topic].format(**facts))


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
