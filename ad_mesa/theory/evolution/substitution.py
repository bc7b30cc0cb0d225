"""The trait substitution sequence (Metz et al. 1996; Champagnat 2006).

It is the limit of rare mutations: each mutant dies out or establishes before the next arises.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ad_mesa.ecology import Ecology, UniformMutation, limits, wrap_traits
from ad_mesa.support import checks
from ad_mesa.support.progress import Heartbeat
from ad_mesa.support.types import Floats, Integers, Seed
from ad_mesa.theory.arguments import TraitsLike, residents_of
from ad_mesa.theory.attractors import Attractor, attractor_of
from ad_mesa.theory.cautions import warn_of, warn_user
from ad_mesa.theory.errors import Cycling, NoEquilibrium
from ad_mesa.theory.evolution.orbits import CYCLING
from ad_mesa.theory.invasion.assumptions import broken_on_the_way
from ad_mesa.theory.invasion.landscape import checked_landscape
from ad_mesa.theory.residents import AnyEcology, Waypoint, padded

_FIRST_BATCH = 64  # the number of mutants whose fitness is found in one call
_LARGEST_BATCH = 16_384
_MAX_REDRAWS = 1000
_RARE = 1e-4  # a new mutant's number, as a share of its parent's


def mutants_of(ecology: Ecology, parent: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw mutant offspring of one parent. Each trait's `edge` decides their fate at its bounds."""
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
    return np.clip(wrap_traits(mutants, ecology.traits), low, high)


def mutation_rates(attractor: Attractor) -> Floats:
    """The (k, q) mutants born per unit time to each resident, in each of its populations."""
    residents = attractor.residents
    differ = np.einsum("kqii->kq", residents.variation(attractor.traits)) > 0
    return attractor.births() * residents.mutation_chances(attractor.traits) * differ


class SubstitutionSequence:
    """Residents that change by one successful invasion after another.

    Attributes:
        attractor: That of the present residents; None once all have died out.
        waypoints: The residents at the start, after each invasion, and at the end time.
        obstacle: Words for why the sequence cannot go on, if it cannot.
    """

    def __init__(self, attractor: Attractor, rng: np.random.Generator):
        self._rng = rng
        self._parents = [-1] * len(attractor.residents)  # the morph that each morph arose from
        self.time = 0.0
        self.waypoints: list[Waypoint] = []
        self.obstacle: str | None = None
        self._adopt(attractor, np.arange(len(attractor.residents)))

    def _adopt(self, attractor: Attractor, morphs: Integers) -> None:
        """Make the living residents of this attractor the present ones."""
        alive = attractor.numbers > 0
        residents = attractor.residents
        if not alive.all():
            residents = residents.subset(alive)
            guess = attractor.state.subset(alive)
            attractor = attractor_of(residents, attractor.traits[alive], guess)
        self.attractor: Attractor | None = attractor
        now = Waypoint(self.time, residents, morphs[alive], attractor.traits, attractor.numbers)
        self.waypoints.append(now)

    def _next_mutant(self, attractor: Attractor, until: float) -> tuple[int, Floats] | None:
        """Advance to the next mutant that establishes. Return its parent's row and its traits."""
        residents = attractor.residents
        rates = mutation_rates(attractor)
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
                row, column = divmod(int(source), rates.shape[1])
                ecology = residents.resolved.members[residents.populations_of(row)[column]].ecology
                parent = attractor.traits_of(row)[0]
                own = mutants_of(ecology, parent, (sources == source).sum(), self._rng)
                mutants[sources == source] = padded(own, residents.d)
                chance = attractor.establishment_probability(row, column, own)
                if np.isnan(chance).any():
                    faulty = own[np.isnan(chance)][0]
                    raise ValueError(f"A mutant at {faulty.tolist()} has a NaN rate")
                chances[sources == source] = chance
            established = np.flatnonzero((self._rng.random(count) < chances) & (times <= until))
            if len(established):
                first = established[0]
                self.time = times[first]
                return sources[first] // rates.shape[1], mutants[first]
            self.time = times[-1]
            count = min(2 * count, _LARGEST_BATCH)
        return None

    def _jump(self, attractor: Attractor, row: int, mutant: Floats) -> None:
        """Go to the equilibrium that follows an invasion."""
        residents = attractor.residents
        morphs = self.waypoints[-1].morphs
        morph = len(self._parents)
        self._parents.append(int(morphs[row]))
        parent = attractor.traits_of(row)
        replaced = attractor.traits.copy()
        replaced[row] = mutant
        with contextlib.suppress(NoEquilibrium):  # most often it simply takes its parent's place
            after = attractor_of(residents, replaced, attractor.state)
            if after.numbers.all() and after.growth(int(residents.species[row]), parent)[0] < 0:
                self._adopt(after, np.where(np.arange(len(residents)) == row, morph, morphs))
                return
        rows = np.append(np.arange(len(residents)), row)
        guess = attractor.state.subset(rows)
        guess.abundances[-1] *= _RARE
        after = attractor_of(residents.subset(rows), np.vstack([attractor.traits, mutant]), guess)
        if after.numbers.any():
            self._adopt(after, np.append(morphs, morph))
        else:
            self.attractor = None
            who = residents.subset([row]).in_words(mutant[None])
            self.obstacle = f"the mutant {who} leads to extinction"

    def jumps(self, until: float) -> Iterator[None]:
        """Advance to the time `until`, and yield after each invasion."""
        heartbeat = Heartbeat("the substitution sequence")
        while self.attractor and not self.obstacle:
            heartbeat(self.time, until)
            invader = self._next_mutant(self.attractor, until)
            if invader is None:
                self.time = until
                self.waypoints.append(self.waypoints[-1]._replace(time=until))
                return
            try:
                self._jump(self.attractor, *invader)
            except Cycling:
                self.obstacle = CYCLING
            yield

    def table(self) -> pd.DataFrame:
        """The table that `substitution_sequence` returns."""
        rows = []
        for time, residents, morphs, traits, numbers in self.waypoints:
            rows += residents.rows(time, traits, numbers, morphs)
        table = self.waypoints[0].residents.path_table(rows)
        table["parent"] = np.array(self._parents)[table["morph"]]
        table.attrs.update(obstacle=self.obstacle, jumps=True)
        return table


def substitution_sequence(
    ecology: AnyEcology, start: TraitsLike, until: float, *, rng: Seed | None = None
) -> pd.DataFrame:
    """Simulate evolution where mutations are rare, and populations large.

    Each resident gives mutants at the rate of its births times the chance of mutation. A mutant
    establishes with the chance max(fitness, 0)/birth, and the community then jumps to its new
    equilibrium, in which several morphs may live. Over stages that chance is the branching
    process's; in a season it holds to first order in the mutation's size.

    Args:
        ecology: An `Ecology` or a `Community` that has a mutation.
        start: One resident's traits, or several residents as the rows of a table. For a community,
            a dictionary of such by population.
        until: The time at which to end, which is that of a Gillespie run.
        rng: A seed, or a NumPy generator.

    Returns:
        A table like `canonical_equation`'s, with rows at the start, after each invasion, and at the
        end. Each mutant is a new `morph`, with its `parent`. If all die out, or begin to cycle, the
        table ends early; a warning and its `attrs["obstacle"]` say so.

    Examples:
        Only mutants nearer to the optimum can invade here, so each invasion raises N.

        >>> import ad_mesa as ad
        >>> capacity = ad.GaussianCapacity(1000, 1.0)
        >>> ecology = ad.Ecology(ad.GaussianKernel(2.0), capacity, ad.UniformMutation(0.01))
        >>> path = ad.theory.substitution_sequence(ecology, 1.0, until=10, rng=1)
        >>> path["N"].is_monotonic_increasing
        True
    """
    residents, traits = residents_of(ecology, start)
    until = checks.positive("until", until)
    if not residents.can_mutate(traits).any():
        raise ValueError("Nothing can mutate, so there are no substitutions. Give a mutation")
    attractor = checked_landscape(residents, traits).attractor
    sequence = SubstitutionSequence(attractor, np.random.default_rng(rng))
    for _ in sequence.jumps(until):
        pass
    warn_of(broken_on_the_way(attractor, sequence.waypoints))
    if sequence.obstacle:
        warn_user(f"At time {sequence.time:g}, {sequence.obstacle}. It ends there")
    return sequence.table()
