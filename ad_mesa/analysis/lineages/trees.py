"""The tree of branches, as tables."""

import array
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.analysis.lineages.lineage import Lineage
from ad_mesa.recording.tables import MOMENT, Sample, Species, rows_of, trait_names
from ad_mesa.support.types import Floats

TOO_FAR_APART = "The steps are too far apart to tell"
_EVENT_OF_FATE = {"branched": "branching", "extinct": "extinction", "merged": "merger"}


class CoarseStepsDoubt(str):
    """A doubt that shorter steps would remove, and that is therefore worth a warning."""


@dataclass(frozen=True)
class BranchTree:
    """What `branch_tree` found.

    Attributes:
        branches: A row for each: `branch`, `parent` (−1 for a founding one), `fate` (alive,
            branched, extinct or merged), `origin_` and `end_` step, time and events, its last
            `size` and mean traits, and whether it is `marginal`. A living branch ends at the last
            sample.
        paths: Each branch's `size` and mean traits at each sample.
        events: Each branching, extinction and merger: `kind`, `branch`, when, and at what traits.
            A branching is `closed` if a daughter merged again, and `marginal` if it is not yet
            beyond doubt.
        doubts: A sentence for each way in which the answer is uncertain; none if it is plain.

    In a community each table has a column `species`, and a trait that a species lacks is NaN.
    The gap rule gives no `marginal`, `closed` or `doubts`.
    """

    branches: pd.DataFrame
    paths: pd.DataFrame
    events: pd.DataFrame
    doubts: tuple[str, ...] = ()

    @property
    def first_branching(self) -> pd.Series | None:
        """The row of `events` for the first branching that did not close again, or None."""
        branchings = self.events[self.events["kind"] == "branching"]
        if "closed" in branchings:
            branchings = branchings[~branchings["closed"]]
        return branchings.iloc[0] if len(branchings) else None


def by_species(tree: BranchTree) -> dict[str | None, BranchTree]:
    """A tree of each species' own, whose `paths` describe it in their `attrs`."""
    described = [Species(**each) for each in tree.paths.attrs.get("species", ())]
    if "species" not in tree.paths or not described:
        return {None: tree}
    trees: dict[str | None, BranchTree] = {}
    for species in described:
        branches, paths, events = (
            rows_of(k, species) for k in (tree.branches, tree.paths, tree.events)
        )
        paths.attrs["species"] = [species._asdict()]
        trees[species.name] = BranchTree(branches, paths, events)
    return trees


class SampleTimes:
    """The step, time and events of each sample."""

    def __init__(self) -> None:
        self._values = array.array("d")

    def add(self, sample: Sample) -> None:
        """Note the next sample's."""
        self._values.extend((sample.step, sample.time, sample.events))

    def __len__(self) -> int:
        return len(self._values) // 3

    def __getitem__(self, index: int) -> tuple[int, float, float]:
        step, time, events = self._values[3 * index : 3 * index + 3]
        return int(step), time, events if math.isnan(events) else int(events)


class BranchHistory(NamedTuple):
    """A stretch between two events. `origin` and `end` are indices of samples.

    Attributes:
        sightings: By sample, its size and the sums of its members' traits.
    """

    parent: int
    origin: int
    end: int
    fate: str
    observations: dict[int, Floats]


def tables_of(branches: list[BranchHistory], times: SampleTimes, d: int) -> BranchTree:
    """The tables for branches that are numbered by their place in the list."""
    names = trait_names(d)
    paths = []
    rows = []
    events = []
    for number, branch in enumerate(branches):
        last = (0, *[np.nan] * d)
        for sample, (size, *sums) in sorted(branch.observations.items()):
            last = (int(size), *(each / size for each in sums))
            paths.append((number, *times[sample], *last))
        end = times[len(times) - 1 if branch.fate == "alive" else branch.end]
        rows.append((number, branch.parent, branch.fate, *times[branch.origin], *end, *last))
        if branch.fate != "alive":
            events.append((_EVENT_OF_FATE[branch.fate], number, *end, *last[1:]))
    spans = [f"{side}_{name}" for side in ("origin", "end") for name in MOMENT]
    events.sort(key=lambda event: event[2:5])
    return BranchTree(
        pd.DataFrame(rows, columns=["branch", "parent", "fate", *spans, "size", *names]),
        pd.DataFrame(paths, columns=["branch", *MOMENT, "size", *names]),
        pd.DataFrame(events, columns=["kind", "branch", *MOMENT, *names]),
    )


def is_marginal(lineage: Lineage) -> bool:
    """Whether a living branch is not yet beyond doubt, or has lately shared its peak."""
    return lineage.fate == "alive" and (not lineage.established or max(lineage.crowded) > 0)


def _host(lineage: Lineage, sample: float = math.inf) -> Lineage:
    """The line itself if it is confirmed and had begun by a sample; else the one it was part of.

    A line has members from before it began if it took in an older one that was struck out.
    """
    while lineage.parent is not None and (not lineage.confirmed or sample < lineage.since):
        lineage = lineage.parent
    return lineage


def tree_of(lineages: list[Lineage], times: SampleTimes, d: int, doubts: list[str]) -> BranchTree:
    """Cut lines, oldest first, into branches: where a line leaves another, two branches begin."""
    observations: dict[Lineage, dict[int, Any]] = {
        lineage: {} for lineage in lineages if lineage.confirmed
    }
    for lineage in lineages:
        for sample, sums in lineage.observations.items():
            own = observations[_host(lineage, sample)]
            own[sample] = own.get(sample, 0) + sums
    children: dict[Lineage, list[Lineage]] = {lineage: [] for lineage in observations}
    for lineage in observations:
        if lineage.parent is not None:
            children[_host(lineage.parent)].append(lineage)

    branches: list[BranchHistory] = []
    marginal = []
    waiting = [(lineage.since, -1, lineage) for lineage in observations if lineage.parent is None]
    while waiting:
        origin, parent, lineage = waiting.pop(0)
        later = [child for child in children[lineage] if child.since > origin]
        end = len(times) if lineage.fate == "alive" else lineage.end
        end = min((child.since for child in later), default=end)
        seen = {
            sample: sums for sample, sums in observations[lineage].items() if origin <= sample < end
        }
        branches.append(
            BranchHistory(parent, origin, end, "branched" if later else lineage.fate, seen)
        )
        leaving = [child for child in later if child.since == end]
        if later:
            marginal.append(not any(child.established for child in leaving))
            waiting += [(end, len(branches) - 1, each) for each in (lineage, *leaving)]
            waiting.sort(key=lambda each: each[0])
        else:
            marginal.append(is_marginal(lineage))

    tree = tables_of(branches, times, d)
    tree.branches["marginal"] = np.array(marginal, bool) & (tree.branches["fate"] == "alive")
    numbers = tree.events["branch"].to_numpy(int)
    tree.events["closed"] = _closed(branches)[numbers]
    tree.events["marginal"] = np.array(marginal, bool)[numbers]
    return replace(tree, doubts=tuple(doubts))


def _closed(branches: list[BranchHistory]) -> np.ndarray:
    """For each branch, whether it split and all its daughters' lines but one ended by merging."""
    last = list(branches)  # for each branch, whichever of it and its descendants ended last
    closed = np.zeros(len(branches), bool)
    youngest_first = sorted(range(len(branches)), key=lambda number: -branches[number].parent)
    for parent, numbers in itertools.groupby(youngest_first, lambda n: branches[n].parent):
        if parent >= 0:
            ends = [last[number] for number in numbers]
            last[parent] = max(ends, key=lambda branch: branch.end)
            closed[parent] = sum(branch.fate != "merged" for branch in ends) <= 1
    return closed
