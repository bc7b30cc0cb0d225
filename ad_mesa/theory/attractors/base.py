"""The interface that every kind of ecological attractor offers to the rest of the theory."""

import contextlib
import enum
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from ad_mesa.ecology import wrap_traits
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers.dynamics import EcologicalState
from ad_mesa.theory.errors import NoEquilibrium, Unsolved
from ad_mesa.theory.residents import Residents

SMALL_POPULATION = 30  # among n individuals, kin change selection by about 1/n of the competition
_MAX_PROBED = 12  # with more residents than this, no alternative stable state is sought
_RARE = 1e-6  # a rare resident's number in that search, as a share of its usual number


class Stability(enum.Enum):
    """What becomes of a small disturbance of the residents' numbers."""

    STABLE = enum.auto()
    NEUTRAL = enum.auto()
    UNSTABLE = enum.auto()  # as in a time-reversed ecology


class SmallGroup(NamedTuple):
    """A group too small for the theory: the populations that it is in, and its effective number."""

    populations: list[int]
    size: float


def effective_numbers(weights: Floats, numbers: Floats) -> Floats:
    """(Σ w·n)²/Σ w²·n for each row of weights: the effective sample size of Kish (1965).

    A sum over that many equal individuals would vary as much. It is NaN if all weights are zero.
    """
    with np.errstate(all="ignore"):
        weights = abs(weights) / abs(weights).max(axis=-1, keepdims=True)
        return np.square(numbers @ weights.T) / (numbers @ np.square(weights).T)


class Attractor(ABC):
    """The long-term ecological state of k residents, such as an equilibrium or a seasonal cycle.

    A new kind of attractor solves for the state in its constructor, implements the abstract
    methods, and is entered in `dispatch.attractor_type`.

    Args:
        traits: The residents' (k, d) traits.
        guess: The state of similar residents. Of several attractors, the one near it is found.

    Attributes:
        state: A point on the attractor; in a season, its start. It can serve as a `guess`.
        mean: The time average of the state.
        numbers: Each resident's mean number over all its populations; 0 if it cannot persist.
        tolerance: The solver's precision in growth rates, as a share of the `rate_scale`.
        is_costly: Whether solving is so slow that searches and plots should use fewer points.
    """

    state: EcologicalState
    mean: EcologicalState
    numbers: Floats
    tolerance: ClassVar[float]
    is_costly: ClassVar[bool] = False

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None):
        self.residents = residents
        self.resolved = residents.resolved
        self.traits = residents.wrapped(traits)

    @abstractmethod
    def growth(self, species: int, mutants: Floats) -> Floats:
        """The invasion fitness of (M, d) mutants of a species (Metz, Nisbet and Geritz 1992)."""

    @abstractmethod
    def growth_if_moved(self, traits: Floats) -> Floats:
        """Each resident's growth rate if the traits were these, and the numbers stayed the same."""

    @abstractmethod
    def rate_scale(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding error."""

    @abstractmethod
    def births(self) -> Floats:
        """The (k, q) births per unit time to each resident, in each of its populations."""

    @abstractmethod
    def stability(self) -> Stability:
        """Whether the residents' numbers return after a small disturbance."""

    def error(self) -> float:
        """An estimate of the absolute numerical error in the `growth` of mutants near residents.

        A living resident's own invasion fitness is exactly zero, so its computed value is error.
        That value can be small by luck, so the estimate is never below the solver's tolerance.
        """
        rows = np.flatnonzero(self.numbers).tolist()
        own = [self.growth(self.residents.species[row], self.traits_of(row))[0] for row in rows]
        return float(np.abs(own).max(initial=self.tolerance * self.rate_scale()))

    def effective_sizes(self) -> Floats:
        """The (k, q) numbers that take the place of N in the canonical equation.

        Each is the rate of births in one population, times a mutant's establishment probability per
        unit of fitness (Durinx, Metz and Meszéna 2008).
        """
        return self.mean.abundances

    def establishment_probability(self, row: int, column: int, mutants: Floats) -> Floats:
        """The chance that each of (M, d) mutants escapes extinction while it is rare.

        Their parent is the resident in this row, in the population of its species with this column.
        The default holds to first order in fitness; subclasses may know it exactly.
        """
        advantage = np.maximum(self.growth(int(self.residents.species[row]), mutants), 0)
        return advantage * self.effective_sizes()[row, column] / self.births()[row, column]

    def age_distribution(self, row: int, samples: int) -> tuple[Floats, Floats]:
        """Evenly spaced ages, and one resident's individuals per unit of age at each."""
        raise ValueError("This ecology has no ages: no function reads one, and there is no max_age")

    def traits_of(self, row: int) -> Floats:
        """One resident's traits without padding, as a table of one row."""
        return self.traits[[row], : self.residents.dimension_of(row)]

    def small_groups(self) -> Iterator[SmallGroup]:
        """The species, and the groups whose number sets a rate, that hold few individuals."""
        species = self.residents.species
        numbers = self._numbers_through_time()
        for each in np.unique(species[self.numbers > 0]):
            least = numbers[:, species == each].sum(axis=1).min()
            if least < SMALL_POPULATION:
                yield SmallGroup(list(self.resolved.species[each]), float(least))

    def caveat(self) -> str | None:
        """A sentence for the user, if real residents need not be found on this attractor.

        An unstable one has none, since a time-reversed ecology is unstable on purpose.
        """
        if not self.numbers.any() or (stability := self.stability()) is Stability.UNSTABLE:
            return None
        who = f"residents {self.residents.in_words(self.traits)}"
        if stability is Stability.NEUTRAL:
            return (
                f"The equilibrium of the {who} does not attract. Numbers near it circle it, or "
                "stay where they are, so they depend on how they start"
            )
        if (other := self._alternative_numbers()) is None:
            return None
        here, there = (", ".join(f"{n:.5g}" for n in each) for each in (self.numbers, other))
        otherwise = f"N = {there}" if other.any() else "extinction, if they start too few"
        return (
            f"The {who} have two stable states or more: N = {here}, which is used here, and "
            f"{otherwise}"
        )

    def _numbers_through_time(self) -> Floats:
        """The residents' numbers along the attractor, with a row for each time."""
        return self.numbers[None]

    def _alternative_numbers(self) -> Floats | None:
        """The numbers in another stable state, if one of the `_biased_starts` leads to one."""
        for guess in self._biased_starts() if len(self.residents) <= _MAX_PROBED else ():
            with contextlib.suppress(NoEquilibrium, Unsolved):
                numbers = type(self)(self.residents, self.traits, guess).numbers
                if abs(numbers - self.numbers).max() > 1e-3 * self.numbers.max():
                    return numbers
        return None

    def _biased_starts(self) -> Iterator[EcologicalState]:
        """States with very few or very many individuals or resources, in all or in one resident."""
        abundances, resources = self.state
        usual = abundances.sum(axis=1).max() * self.residents.population_mask
        common = np.where(self.numbers[:, None] > 0, abundances, usual)
        yield EcologicalState(_RARE * common, resources)
        yield EcologicalState(100 * common, resources)
        for factor in (1e-3, 1e3) if len(resources) else ():
            yield EcologicalState(common, factor * resources)
        for is_own in np.eye(len(common), dtype=bool)[..., None] if len(common) > 1 else ():
            yield EcologicalState(np.where(is_own, common, _RARE * common), resources)
            yield EcologicalState(np.where(is_own, _RARE * common, common), resources)

    def _wrapped(self, species: int, mutants: Floats) -> Floats:
        return wrap_traits(mutants, self.resolved.ecology_of(species).traits)
