"""Clusters and their tree of branches, as tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa import checks
from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering import MIN_SHARE, find_clusters
from ad_mesa.analysis.tracking import Rule, Tracker
from ad_mesa.tables import MOMENT, trait_names

_EVENT_OF_FATE = {"branched": "branching", "extinct": "extinction", "merged": "merger"}


@dataclass(frozen=True)
class BranchTree:
    """What `branch_tree` found.

    Attributes:
        branches: A row for each: `branch`, `parent` (−1 for a founding one), `fate` (alive,
            branched, extinct or merged), `origin_` and `end_` step, time and events, and its last
            `size` and mean traits. A living branch ends at the last sample.
        paths: Each branch's `size` and mean traits at each sample.
        events: Each branching, extinction and merger: `kind`, `branch`, when, and at what traits.
    """

    branches: pd.DataFrame
    paths: pd.DataFrame
    events: pd.DataFrame

    @property
    def first_branching(self) -> pd.Series | None:
        """The first branching's row of `events`, or None if there was none."""
        branchings = self.events[self.events["kind"] == "branching"]
        return branchings.iloc[0] if len(branchings) else None


def clusters(
    source: Any, *, gap: ArrayLike | None = None, min_share: float = MIN_SHARE
) -> pd.DataFrame:
    """The clusters at each recorded moment, largest first, with their sizes and mean traits.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        gap: Individuals this close belong together: one distance, or one for each trait. The
            default is the mutation width times √d.
        min_share: The share of the population that a cluster must hold.
    """
    gap = sources.gap_of(source, gap)
    rows = []
    d = 1
    checks.number("min_share", min_share, low=0, high=1)
    for sample in sources.samples(source):
        _, sizes, means = find_clusters(sample.traits, gap, min_share)
        rows += [(*sample[:3], k, sizes[k], *means[k]) for k in range(len(sizes))]
        d = sample.traits.shape[1]
    return pd.DataFrame(rows, columns=[*MOMENT, "cluster", "size", *trait_names(d)])


def branch_tree(
    source: Any,
    *,
    gap: ArrayLike | None = None,
    min_share: float = Rule.min_share,
    samples: int = Rule.samples,
    generations: float = Rule.generations,
    disruptive: bool = Rule.disruptive,
) -> BranchTree:
    """Follow the clusters through time into a tree.

    A branching is dated to the sample in which the two clusters first stood apart.

    Args:
        source, gap, min_share: As for `clusters`.
        samples: A new cluster must stand apart in this many samples in a row,
        generations: and for this many generations, each of 2N events,
        disruptive: and, if true, selection between it and its parent must be disruptive, as the
            recorded `niche` column tells. A table without that column is judged by shape alone.
    """
    tracker = Tracker(
        Rule(sources.gap_of(source, gap), min_share, samples, generations, disruptive)
    )
    d = 1
    for sample in sources.samples(source):
        tracker.add(sample)
        d = sample.traits.shape[1]
    return tree_of(tracker, d)


def tree_of(tracker: Tracker, d: int) -> BranchTree:
    """The tables for all that a tracker has seen."""
    names = trait_names(d)
    sums: dict[tuple[int, int], np.ndarray] = {}
    for seen in tracker.sightings:  # a branch includes its strays and its unproved buds
        key = seen.branch.number, seen.sample
        sums[key] = sums.get(key, 0) + seen.size * np.append(1.0, seen.mean)
    paths = []
    latest = {}
    for (number, sample), (size, *weighted) in sorted(sums.items()):
        latest[number] = int(size), *(each / size for each in weighted)
        paths.append((number, *tracker.moment(sample), *latest[number]))
    branches = []
    events = []
    for branch in tracker.branches:
        origin = tracker.moment(branch.origin)
        end = tracker.moment(branch.end)
        last = latest.get(branch.number, (0, *[np.nan] * d))
        branches.append((branch.number, branch.parent, branch.fate, *origin, *end, *last))
        if branch.fate != "alive":
            events.append((_EVENT_OF_FATE[branch.fate], branch.number, *end, *last[1:]))
    spans = [f"{side}_{name}" for side in ("origin", "end") for name in MOMENT]
    events.sort(key=lambda event: event[2:5])
    return BranchTree(
        pd.DataFrame(branches, columns=["branch", "parent", "fate", *spans, "size", *names]),
        pd.DataFrame(paths, columns=["branch", *MOMENT, "size", *names]),
        pd.DataFrame(events, columns=["kind", "branch", *MOMENT, *names]),
    )
