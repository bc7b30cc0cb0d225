"""The limit of rare mutations: each mutant dies out or takes its place before the next arises."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.ecology import Ecology, UniformMutation, limits, on_circles
from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.base import Attractor
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.solvers.lotka_volterra import Cycling, NoEquilibrium
from ad_mesa.theory.cautions import warn_of
from ad_mesa.theory.evolution.orbits import CYCLING
from ad_mesa.theory.invasion.assumptions import Visit, broken_on_the_way
from ad_mesa.theory.invasion.landscape import checked_landscape
from ad_mesa.theory.residents import EcologyOrCommunity, padded, residents_of

_FIRST_BATCH = 64  # of mutants, whose fitness is found at once
_LARGEST_BATCH = 16_384
_MAX_REDRAWS = 1000
_RARE = 1e-4  # a new mutant's number, as a share of its parent's


def mutants_of(ecology: Ecology, parent: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Mutant offspring of one parent, with what each trait's edge does to them."""
    d = len(parent)
    covariance = ecology.mutation.step_covariance(d, parent)
    edges = np.array([trait.edge for trait in ecology.traits or ()] or ["clip"] * d)
    low, high = limits(ecology, d)

    def drawn(count: int) -> Floats:
        if isinstance(ecology.mutation, UniformMutation):
            return parent + rng.uniform(-1, 1, (count, d)) * np.sqrt(3 * np.diag(covariance))
        steps = rng.multivariate_normal(np.zeros(d), covariance, count, method="eigh")
        return parent + steps * (np.diag(covariance) > 0)

    mutants = drawn(count)
    for _ in range(_MAX_REDRAWS):
        outside = (((mutants < low) | (mutants > high)) & (edges == "redraw")).any(axis=1)
        if not outside.any():
            break
        mutants[outside] = drawn(outside.sum())
    else:
        raise ValueError("Mutations are so large that hardly any lands within the bounds")
    for k in np.flatnonzero(edges == "reflect"):
        width = high[k] - low[k]
        if np.isfinite(width):
            mutants[:, k] = high[k] - abs((mutants[:, k] - low[k]) % (2 * width) - width)
        else:
            mutants[:, k] = 2 * np.clip(mutants[:, k], low[k], high[k]) - mutants[:, k]
    return np.clip(on_circles(mutants, ecology.traits), low, high)


def mutation_rates(found: Attractor) -> Floats:
    """(k, q): the mutants born in unit time to each resident, in each of its populations."""
    residents = found.residents
    differ = np.einsum("kqii->kq", residents.variation(found.traits)) > 0
    return found.births() * residents.mutation_chances(found.traits) * differ


class Sequence:
    """Residents, and the jumps by which they change.

    Attributes:
        found: The present residents at their equilibrium; None once all have died out.
        rows: For the path's table, and `parents` the morph that each morph arose from.
        visits: The residents at the start, and after each invasion.
        obstacle: Words for why it cannot go on, if it cannot.
    """

    def __init__(self, found: Attractor, rng: np.random.Generator):
        self._cast = found.residents
        self._rng = rng
        self.time = 0.0
        self.parents = [-1] * len(found.residents)
        self.rows: list[tuple] = []
        self.visits: list[Visit] = []
        self.obstacle: str | None = None
        self.found: Attractor | None = None
        self._take(found, np.arange(len(found.residents)))

    def _take(self, found: Attractor, morphs: np.ndarray) -> None:
        alive = found.numbers > 0
        if not alive.all():
            found = attractor_of(
                found.residents.subset(alive), found.traits[alive], found.state.subset(alive)
            )
        self.found = found
        self._morphs = morphs[alive]
        self.visits.append(Visit(found.residents, found.traits, found.numbers))
        self._record()

    def _record(self) -> None:
        if found := self.found:
            living = found.residents.rows(found.traits, found.numbers, self._morphs)
            self.rows += [(self.time, *each) for each in living]

    def _next_mutant(self, found: Attractor, until: float) -> tuple[int, Floats] | None:
        """Move the time to the next mutant that establishes; its parent's row, and its traits."""
        residents = found.residents
        rates = mutation_rates(found)
        total = rates.sum()
        heartbeat = Heartbeat("the substitution sequence")
        count = _FIRST_BATCH
        while total > 0 and self.time < until:
            heartbeat(self.time, until)
            times = self.time + self._rng.exponential(1 / total, count).cumsum()
            sources = self._rng.choice(rates.size, count, p=rates.ravel() / total)
            mutants = np.zeros((count, residents.d))
            chances = np.zeros(count)
            for source in np.unique(sources):
                row, place = divmod(int(source), rates.shape[1])
                ecology = residents.resolved.members[
                    residents.resolved.species[residents.species[row]][place]
                ].ecology
                parent = found.traits[row, : residents.dimension_of(row)]
                own = mutants_of(ecology, parent, (sources == source).sum(), self._rng)
                mutants[sources == source] = padded(own, residents.d)
                chance = found.establishment_probability(row, place, own)
                if np.isnan(chance).any():
                    raise ValueError(
                        f"A mutant at {own[np.isnan(chance)][0].tolist()} has a NaN rate"
                    )
                chances[sources == source] = chance
            established = np.flatnonzero((self._rng.random(count) < chances) & (times <= until))
            if len(established):
                first = established[0]
                self.time = times[first]
                return sources[first] // rates.shape[1], mutants[first]
            self.time = times[-1]
            count = min(2 * count, _LARGEST_BATCH)
        return None

    def _jump(self, found: Attractor, row: int, mutant: Floats) -> None:
        """Go to the equilibrium that follows an invasion."""
        residents = found.residents
        morph = len(self.parents)
        self.parents.append(int(self._morphs[row]))
        parent = found.traits[[row], : residents.dimension_of(row)]
        replaced = found.traits.copy()
        replaced[row] = mutant
        with contextlib.suppress(NoEquilibrium):  # most often it simply takes its parent's place
            after = attractor_of(residents, replaced, found.state)
            if after.numbers.all() and after.growth(int(residents.species[row]), parent)[0] < 0:
                self._take(after, np.where(np.arange(len(residents)) == row, morph, self._morphs))
                return
        rows = np.append(np.arange(len(residents)), row)
        guess = found.state.subset(rows)
        guess.cells[-1] *= _RARE
        after = attractor_of(residents.subset(rows), np.vstack([found.traits, mutant]), guess)
        if after.numbers.any():
            self._take(after, np.append(self._morphs, morph))
        else:
            self.found = None
            self.obstacle = (
                f"the mutant {residents.subset([row]).in_words(mutant[None])} leads to extinction"
            )

    def jumps(self, until: float) -> Iterator[None]:
        """Go on to that time, pausing after each invasion."""
        heartbeat = Heartbeat("the substitution sequence")
        while self.found and not self.obstacle:
            heartbeat(self.time, until)
            invader = self._next_mutant(self.found, until)
            if invader is None:
                self.time = until
                self._record()
                return
            try:
                self._jump(self.found, *invader)
            except Cycling:
                self.obstacle = CYCLING
            yield

    def table(self) -> pd.DataFrame:
        """As `substitution_sequence` returns it."""
        table = self._cast.path_table(self.rows)
        table["parent"] = np.array(self.parents)[table["morph"]]
        table.attrs.update(obstacle=self.obstacle, jumps=True)
        return table


def substitution_sequence(
    ecology: EcologyOrCommunity, start: Any, until: float, *, rng: Any = None
) -> pd.DataFrame:
    """Simulate evolution where mutations are rare, and populations large.

    Each resident gives mutants at the rate of its births times the chance of mutation. A mutant
    establishes with the chance max(fitness, 0)/birth, and the community then jumps to its new
    equilibrium, in which several morphs may live. Over stages that chance is the branching
    process's; in a season it holds to first order in the mutation's size.

    Args:
        start: One resident, or several as rows; for a community, a dictionary of such.
        until: The time at which to end, which is that of a Gillespie run.
        rng: A seed, or a NumPy generator.

    Returns:
        A table like `canonical_equation`'s, with rows at the start, after each invasion, and at the
        end. Each mutant is a new `morph`, with its `parent`. If all die out, or begin to cycle, the
        table ends early; a warning and its `attrs["obstacle"]` say so.
    """
    residents, traits = residents_of(ecology, start)
    until = checks.positive("until", until)
    if not residents.can_mutate(traits).any():
        raise ValueError("Nothing can mutate, so there are no substitutions. Give a mutation")
    found = checked_landscape(residents, traits).attractor
    sequence = Sequence(found, np.random.default_rng(rng))
    for _ in sequence.jumps(until):
        pass
    warn_of(broken_on_the_way(found, sequence.visits))
    if sequence.obstacle:
        warnings.warn(
            f"At time {sequence.time:g}, {sequence.obstacle}. It ends there", stacklevel=2
        )
    return sequence.table()
