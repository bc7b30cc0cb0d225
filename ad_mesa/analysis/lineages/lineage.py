"""A line of descent, as it is followed from one sample to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats


class Duration(NamedTuple):
    """A length of time, counted both ways."""

    samples: int = 0
    generations: float = 0.0

    def plus(self, samples: int, generations: float) -> "Duration":
        """A longer span, or with negative numbers a shorter one."""
        return Duration(self.samples + samples, self.generations + generations)

    def covers(self, other: "Duration") -> bool:
        """Whether it is at least as long, by both counts."""
        return self.samples >= other.samples and self.generations >= other.generations


@dataclass(eq=False)
class Lineage:
    """One peak through time. `since`, `noticed` and `end` are indices of samples.

    A line begins as a bud, which is still part of its source. It is *confirmed* once it has lasted,
    and then counts as a branch. It is *established* once it is beyond doubt. One that ends before
    that is struck out, as if it had never left its source.

    Attributes:
        source: The line that it left; None for one that was there from the start.
        since, noticed: When its peak parted from the source's, and when that was beyond noise.
        parted: How long it has been a peak that selection holds apart from its source, less the
            time for which it was a peak and selection did not.
        weight: The same in generations, each counting for more in a large or a distant line.
        unparted: How long it is since it last was such a peak.
        far: How long it has lain plainly apart from its source.
        crowded: For how long yet it is marginal, for having shared a peak with another branch.
        sightings: By sample, its size and the sums of its members' traits.
    """

    parent: "Lineage | None"
    since: int
    noticed: int
    size: int = 0
    mean: Floats = field(default_factory=lambda: np.zeros(0))
    variance: Floats = field(default_factory=lambda: np.zeros(0))
    confirmed: bool = False
    established: bool = False
    parted: Duration = field(default_factory=Duration)
    since_parted: Duration = field(default_factory=Duration)
    weight: float = 0.0
    separated: Duration = field(default_factory=Duration)
    crowded: Duration = field(default_factory=Duration)
    fate: str = "alive"
    end: int = -1
    absorbed_into: "Lineage | None" = None
    observations: dict[int, Floats] = field(default_factory=dict)

    @property
    def host(self) -> "Lineage":
        """Itself; or, if it has been struck out, the line that its members count toward."""
        lineage = self
        while lineage.absorbed_into is not None:
            lineage = lineage.absorbed_into
        return lineage

    def take_observations(self, other: "Lineage", since: int = 0) -> None:
        """Count another line's members as this one's, from a sample on."""
        for sample in [sample for sample in other.observations if sample >= since]:
            self.observations[sample] = self.observations.get(sample, 0) + other.observations.pop(
                sample
            )

    def take_place_of(self, successor: "Lineage") -> None:
        """Go on as a line that had budded from this one."""
        self.size = successor.size
        self.mean = successor.mean
        self.variance = successor.variance
        self.take_observations(successor)
