"""A peak of density that is followed from one sample to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats


class Duration(NamedTuple):
    """A length of time, counted both in samples and in generations."""

    samples: int = 0
    generations: float = 0.0

    def plus(self, samples: int, generations: float) -> "Duration":
        """This duration extended, or shortened if the numbers are negative."""
        return Duration(self.samples + samples, self.generations + generations)

    def covers(self, other: "Duration") -> bool:
        """Whether this duration is at least as long as `other` by both counts."""
        return self.samples >= other.samples and self.generations >= other.generations


@dataclass(eq=False)
class Lineage:
    """One peak through time. `since`, `noticed` and `end` are indices of samples.

    A lineage begins as a *candidate*, whose members still count toward its parent. It is
    *confirmed* once it has lasted, and then counts as a branch. It is *established* once it is
    beyond doubt. A lineage that ends before that is discarded, as if it had never left its parent.

    Attributes:
        parent: The lineage that it split from, or None for a founding lineage.
        since: When its peak separated from the parent's.
        noticed: When that separation became statistically significant.
        parted: How long it has been a peak in another niche than its parent, less the time for
            which it was a peak in the same niche.
        weight: The generations of `parted`, weighted up if both lineages are large.
        since_parted: How long ago it was last a peak in another niche than its parent.
        separated: How long it has been well separated from its parent.
        crowded: How much longer it stays marginal, because it shared a peak with another branch.
        absorbed_into: The lineage that took its members, if it was discarded.
        observations: For each sample, its size followed by the sums of its members' traits.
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
        """The lineage that its members count toward: itself, unless it was discarded."""
        lineage = self
        while lineage.absorbed_into is not None:
            lineage = lineage.absorbed_into
        return lineage

    @property
    def is_marginal(self) -> bool:
        """Whether it is alive but not yet established, or has lately shared its peak."""
        return self.fate == "alive" and (not self.established or max(self.crowded) > 0)

    def take_observations(self, other: "Lineage", since: int = 0) -> None:
        """Count another lineage's members as this one's, from sample `since` on."""
        for sample in [sample for sample in other.observations if sample >= since]:
            sums = other.observations.pop(sample)
            self.observations[sample] = self.observations.get(sample, 0) + sums

    def take_place_of(self, successor: "Lineage") -> None:
        """Continue from the present state of a lineage that split from this one."""
        self.size = successor.size
        self.mean = successor.mean
        self.variance = successor.variance
        self.take_observations(successor)
