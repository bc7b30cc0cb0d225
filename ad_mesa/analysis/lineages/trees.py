"""The criteria for a branch, the tree of branches, and how its tables are built from lineages."""

import array
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.analysis.clustering.circles import wrap_traits
from ad_mesa.analysis.lineages.lineage import Lineage
from ad_mesa.recording.tables import MOMENT, Circles, Sample, Species, rows_of, trait_names
from ad_mesa.support import checks
from ad_mesa.support.types import Booleans, Floats, PopulationName

TOO_FAR_APART = "The steps are too far apart to tell"
_EVENT_OF_FATE = {"branched": "branching", "extinct": "extinction", "merged": "merger"}


@dataclass(frozen=True)
class BranchRule:
    """The criteria that `branch_tree` takes and explains. A `gap` selects the gap rule."""

    gap: ArrayLike | None = None
    min_share: float | None = None
    samples: int = 5
    generations: float = 3.0
    disruptive: bool = True

    def __post_init__(self) -> None:
        if self.min_share is not None:
            checks.number("min_share", self.min_share, low=0, high=1, strict=True)
        checks.count("samples", self.samples, low=1)
        checks.number("generations", self.generations, low=0)


class CoarseStepsDoubt(str):
    """A doubt that shorter steps would remove, and that is therefore worth a warning."""


@dataclass(frozen=True)
class BranchTree:
    """The branches of a run, as `branch_tree` returns them.

    In a community each table has a column `species`, and a trait that a species lacks is NaN. The
    gap rule gives no `marginal`, `closed` or `doubts`.

    Args:
        branches: A row for each branch: its number `branch`, its `parent` (−1 for a founding one),
            its `fate` (alive, branched, extinct or merged), the step, time and events of its
            `origin_` and its `end_`, its last `size` and mean traits, and whether it is `marginal`.
            A living branch ends at the last sample.
        paths: The `size` and the mean traits of each branch at each sample.
        events: A row for each branching, extinction and merger: its `kind`, its `branch`, its step,
            time and events, and the branch's mean traits. A branching is `closed` if a daughter
            merged again, and `marginal` if it is not yet beyond doubt.
        doubts: A sentence for each way in which the result is uncertain.

    Examples:
        Two clones are present at step 0, and one of them has died out by step 1.

        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> steps = [0] * 100 + [1] * 60
        >>> traits = [-1.0] * 60 + [1.0] * 40 + [-1.0] * 60
        >>> tree = analysis.branch_tree(pd.DataFrame({"step": steps, "trait_0": traits}))
        >>> tree.branches["fate"].tolist()
        ['alive', 'extinct']
        >>> tree.first_branching is None
        True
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


def by_species(tree: BranchTree) -> dict[PopulationName, BranchTree]:
    """Split a tree by species. The `attrs` of each new tree's `paths` describe its species."""
    described = [Species(**each) for each in tree.paths.attrs.get("species", ())]
    if "species" not in tree.paths or not described:
        return {None: tree}
    trees = {}
    tables = tree.branches, tree.paths, tree.events
    for species in described:
        branches, paths, events = (rows_of(table, species) for table in tables)
        paths.attrs["species"] = [species._asdict()]
        trees[species.name] = BranchTree(branches, paths, events)
    return trees


class SampleTimes:
    """The step, time and events of each sample so far, in 24 bytes a sample."""

    def __init__(self) -> None:
        self._values = array.array("d")

    def add(self, sample: Sample) -> None:
        """Append the step, time and events of the next sample."""
        self._values.extend((sample.step, sample.time, sample.events))

    def __len__(self) -> int:
        return len(self._values) // 3

    def __getitem__(self, index: int) -> tuple[int, float, float]:
        step, time, events = self._values[3 * index : 3 * index + 3]
        return int(step), time, events if math.isnan(events) else int(events)


@dataclass(eq=False)
class BranchHistory:
    """One branch from its origin to its end, both of which are indices of samples.

    Attributes:
        parent: The number of the branch that it split from, or −1.
        observations: For each sample, its size followed by the sums of its members' traits.
    """

    parent: int
    origin: int
    end: int = -1
    fate: str = "alive"
    observations: dict[int, Floats] = field(default_factory=dict)


def tables_of(branches: list[BranchHistory], times: SampleTimes, circles: Circles) -> BranchTree:
    """Build the tables for these branches, which are numbered by their place in the list."""
    names = trait_names(len(circles))
    paths = []
    rows = []
    events = []
    for number, branch in enumerate(branches):
        last = (0, *[np.nan] * len(names))
        for sample, (size, *sums) in sorted(branch.observations.items()):
            last = (int(size), *(each / size for each in sums))
            paths.append((number, *times[sample], *last))
        end = times[len(times) - 1 if branch.fate == "alive" else branch.end]
        rows.append((number, branch.parent, branch.fate, *times[branch.origin], *end, *last))
        if branch.fate != "alive":
            events.append((_EVENT_OF_FATE[branch.fate], number, *end, *last[1:]))
    spans = [f"{side}_{name}" for side in ("origin", "end") for name in MOMENT]
    events.sort(key=lambda event: event[2:5])
    branch_table = pd.DataFrame(rows, columns=["branch", "parent", "fate", *spans, "size", *names])
    path_table = pd.DataFrame(paths, columns=["branch", *MOMENT, "size", *names])
    event_table = pd.DataFrame(events, columns=["kind", "branch", *MOMENT, *names])
    if any(circles):
        for table in (branch_table, path_table, event_table):
            table[names] = wrap_traits(table[names].to_numpy(float), circles)
    return BranchTree(branch_table, path_table, event_table)


def _host(lineage: Lineage, sample: float = math.inf) -> Lineage:
    """The lineage itself if it is confirmed and began by `sample`, or else such an ancestor.

    A lineage has observations from before it began if it absorbed an older, discarded lineage.
    """
    while lineage.parent is not None and (not lineage.confirmed or sample < lineage.since):
        lineage = lineage.parent
    return lineage


def tree_of(lineages: list[Lineage], times: SampleTimes, circles: Circles) -> BranchTree:
    """Cut lineages, given oldest first, into branches. A split ends one and begins two."""
    confirmed = [lineage for lineage in lineages if lineage.confirmed]
    observations: dict[Lineage, dict[int, Floats]] = {lineage: {} for lineage in confirmed}
    for lineage in lineages:
        for sample, sums in lineage.observations.items():
            own = observations[_host(lineage, sample)]
            own[sample] = own.get(sample, 0) + sums
    children: dict[Lineage, list[Lineage]] = {lineage: [] for lineage in confirmed}
    for lineage in confirmed:
        if lineage.parent is not None:
            children[_host(lineage.parent)].append(lineage)

    branches: list[BranchHistory] = []
    marginal = []
    waiting = [(lineage.since, -1, lineage) for lineage in confirmed if lineage.parent is None]
    while waiting:
        origin, parent, lineage = waiting.pop(0)
        later = [child for child in children[lineage] if child.since > origin]
        end = len(times) if lineage.fate == "alive" else lineage.end
        end = min((child.since for child in later), default=end)
        own = {k: sums for k, sums in observations[lineage].items() if origin <= k < end}
        fate = "branched" if later else lineage.fate
        branches.append(BranchHistory(parent, origin, end, fate, own))
        leaving = [child for child in later if child.since == end]
        if later:
            marginal.append(not any(child.established for child in leaving))
            waiting += [(end, len(branches) - 1, each) for each in (lineage, *leaving)]
            waiting.sort(key=lambda each: each[0])
        else:
            marginal.append(lineage.is_marginal)

    tree = tables_of(branches, times, circles)
    tree.branches["marginal"] = np.array(marginal, bool) & (tree.branches["fate"] == "alive")
    numbers = tree.events["branch"].to_numpy(int)
    tree.events["closed"] = _closed(branches)[numbers]
    tree.events["marginal"] = np.array(marginal, bool)[numbers]
    return tree


def _closed(branches: list[BranchHistory]) -> Booleans:
    """For each branch, whether it split and all but one of its daughters ended by merging.

    A daughter that split again has the fate of its longest-lived descendant.
    """
    last = list(branches)  # for each branch, whichever of it and its descendants ended last
    closed = np.zeros(len(branches), bool)
    youngest_first = sorted(range(len(branches)), key=lambda number: -branches[number].parent)
    for parent, numbers in itertools.groupby(youngest_first, lambda n: branches[n].parent):
        if parent >= 0:
            ends = [last[number] for number in numbers]
            last[parent] = max(ends, key=lambda branch: branch.end)
            closed[parent] = sum(branch.fate != "merged" for branch in ends) <= 1
    return closed
