"""Residents at their ecological equilibrium, and the growth of rare mutants among them."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ad_mesa.ecology import (
    TIME,
    Phenotypes,
    ResolvedModel,
    Surroundings,
    leading_eigenvalues,
    on_circles,
    rates_among,
)
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.small_groups import (
    SMALL_POPULATION,
    SmallGroup,
    effective_numbers,
    small_groups,
)
from ad_mesa.theory.attractors.solvers.continuation import Rest, first_guess, settle
from ad_mesa.theory.attractors.solvers.dynamics import Dynamics, EcologicalState
from ad_mesa.theory.attractors.solvers.lotka_volterra import Logistic, NoEquilibrium, Unsolved
from ad_mesa.theory.residents import Residents, padded
from ad_mesa.theory.reversal import forward_resolved

_STIFF_BATCH = 5  # mutants that share an implicit step, whose cost is the cube of their number
_MAX_PROBED = 12  # residents, beyond which no other state is sought
_RARE = 1e-6
_HALVINGS = 40  # steps of Newton's method, which at first only halves a small root


class Attractor(ABC):
    """The stable state of some residents, or their stable season.

    Attributes:
        state: At the start of a season. It serves as a guess for residents that are nearly these.
        mean: Over a season. Without one, it is the state.
        numbers: Of each resident, over all its populations; 0 for one that cannot persist.
    """

    state: EcologicalState
    mean: EcologicalState
    numbers: Floats

    def __init__(self, residents: Residents, traits: Floats):
        self.residents = residents
        self.traits = residents.wrapped(traits)

    @abstractmethod
    def growth(self, species: int, mutants: Floats) -> Floats:
        """The invasion fitness of (M, d) mutants of a species."""

    @abstractmethod
    def growth_if_moved(self, traits: Floats) -> Floats:
        """Each resident's growth if the traits were these, and the numbers as they are."""

    @abstractmethod
    def rate_scale(self) -> float:
        """Birth plus death, which sets the scale of fitness and of its rounding."""

    def effective_sizes(self) -> Floats:
        """(k, q): what stands for N in the canonical equation, for births in each population.

        It is the rate of those births, times a mutant's chance to establish per unit of fitness.
        """
        return self.mean.cells

    @abstractmethod
    def births(self) -> Floats:
        """(k, q): the births in unit time to each resident, in each of its populations."""

    def establishment_probability(self, row: int, place: int, mutants: Floats) -> Floats:
        """For (M, d) mutants, each born to a resident in one of its populations.

        This holds to first order in their advantage. A subclass that knows it exactly overrides it.
        """
        advantage = np.maximum(self.growth(int(self.residents.species[row]), mutants), 0)
        return advantage * self.effective_sizes()[row, place] / self.births()[row, place]

    @property
    @abstractmethod
    def is_unstable(self) -> bool:
        """Whether numbers move away from it, as they do in a reversed ecology."""

    @property
    def is_neutral(self) -> bool:
        """Whether a disturbance neither grows nor fades."""
        return False

    def _numbers_through_time(self) -> Floats:
        """(moments, k)."""
        return self.numbers[None]

    def small_groups(self) -> Iterator[SmallGroup]:
        """Each species, and each group whose number sets a rate, that holds only a few."""
        species = self.residents.species
        numbers = self._numbers_through_time()
        for each in np.unique(species[self.numbers > 0]):
            least = numbers[:, species == each].sum(axis=1).min()
            if least < SMALL_POPULATION:
                yield SmallGroup(list(self.residents.resolved.species[each]), float(least))

    def other_state(self) -> Floats | None:
        """The numbers in another stable state, if starts that favour each resident find one."""
        for guess in self._head_starts() if len(self.residents) <= _MAX_PROBED else ():
            with contextlib.suppress(NoEquilibrium, Unsolved):
                numbers = type(self)(self.residents, self.traits, guess).numbers  # type: ignore[call-arg]
                if abs(numbers - self.numbers).max() > 1e-3 * self.numbers.max():
                    return numbers
        return None

    def _head_starts(self) -> Iterator[EcologicalState]:
        cells, resources = self.state
        usual = cells.sum(axis=1).max() * self.residents.population_mask
        common = np.where(self.numbers[:, None] > 0, cells, usual)
        yield EcologicalState(_RARE * common, resources)
        yield EcologicalState(100 * common, resources)
        for factor in (1e-3, 1e3) if len(resources) else ():
            yield EcologicalState(common, factor * resources)
        for row in range(len(cells)) if len(cells) > 1 else ():
            is_own = np.c_[np.arange(len(cells)) == row]
            yield EcologicalState(np.where(is_own, common, _RARE * common), resources)
            yield EcologicalState(np.where(is_own, _RARE * common, common), resources)

    def instability(self) -> str | None:
        """A sentence, if the residents need not be found at this equilibrium."""
        if not self.numbers.any():
            return None
        if self.is_unstable:
            return "This equilibrium is unstable: numbers move away from it"
        who = f"residents {self.residents.in_words(self.traits)}"
        if self.is_neutral:
            return (
                f"The equilibrium of the {who} does not attract. Numbers near it circle it, or "
                "stay where they are, so they depend on how they start"
            )
        if (other := self.other_state()) is None:
            return None
        here, there = (", ".join(f"{n:.5g}" for n in each) for each in (self.numbers, other))
        otherwise = f"N = {there}" if other.any() else "extinction, if they start too few"
        return (
            f"The {who} have two stable states or more: N = {here}, which is used here, and "
            f"{otherwise}"
        )

    def _on_circles(self, species: int, mutants: Floats) -> Floats:
        return on_circles(mutants, self.residents.resolved.ecology_of(species).traits)


class LogisticEquilibrium(Attractor):
    """Of one population whose rates read only traits and kernels."""

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None = None):
        super().__init__(residents, traits)
        self._ecology = residents.resolved.ecology_of(0)
        self._logistic = Logistic(self._ecology, self.traits)
        self.numbers = self._logistic.equilibrium(None if guess is None else guess.cells[:, 0])
        self.state = self.mean = EcologicalState(self.numbers[:, None], np.zeros(0))

    def rates(self, mutants: Floats) -> tuple[Floats, Floats]:
        """Their birth and death rates."""
        mutants = self._on_circles(0, mutants)
        return rates_among(self._ecology, self.traits, self.numbers, mutants)

    def growth(self, species: int, mutants: Floats) -> Floats:
        return np.subtract(*self.rates(mutants))

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = self.residents.wrapped(traits)
        return np.subtract(*rates_among(self._ecology, moved, self.numbers, moved))

    def rate_scale(self) -> float:
        births, deaths = self.rates(self.traits)
        return float(np.max(births + self._ecology.exponent * deaths)) or 1.0

    def births(self) -> Floats:
        return (self.numbers * self.rates(self.traits)[0])[:, None]

    def establishment_probability(self, row: int, place: int, mutants: Floats) -> Floats:
        births, deaths = self.rates(mutants)
        return np.maximum(births - deaths, 0) / np.maximum(births, 1e-300)

    @property
    def is_unstable(self) -> bool:
        return len(self.numbers) == 1 and not self._logistic.is_stable(self.numbers)

    def small_groups(self) -> Iterator[SmallGroup]:
        yield from super().small_groups()
        logistic = self._logistic
        for matrix in (logistic.harm, logistic.help):
            weights = matrix[self.numbers.argmax()] / logistic.capacity
            if (size := effective_numbers(weights, self.numbers)) < SMALL_POPULATION:
                yield SmallGroup([0], float(size))

    def other_state(self) -> Floats | None:
        if (self._logistic.rates < 0).all():
            return np.zeros(len(self.numbers))
        if len(self.numbers) == 1 or self._logistic.has_one_end_state():
            return None
        return super().other_state()

    def _head_starts(self) -> Iterator[EcologicalState]:
        for alone in np.diag(self._logistic.capacity):
            yield EcologicalState(alone[:, None], self.state.resources)


class _Settled(Attractor):
    """One that is found by letting the ecological dynamics settle."""

    def __init__(self, residents: Residents, traits: Floats, guess: EcologicalState | None = None):
        super().__init__(residents, traits)
        self._is_reversed, self.dynamics, self._rest = self._solved(traits, guess)
        dynamics = self.dynamics
        self.y = self._rest.y
        self.state = dynamics.unpack(self.y)
        self._course = dynamics.course(self.y)
        self._levels = dynamics.unpack(self._course.states)
        self.mean = EcologicalState(
            *(np.tensordot(self._course.weights, each, 1) for each in self._levels)
        )
        self.numbers = self.mean.cells.sum(axis=1)
        rates = dynamics.rates(self.y)[: len(dynamics.wiring.flows) - len(dynamics.initial)]
        if self.numbers.all() and not dynamics.period and rates.min() < -1e-9 * rates.max():
            raise NoEquilibrium(
                f"At the equilibrium of the residents {residents.in_words(traits)}, a rate is negative"
            )

    def _settled_in(
        self, resolved: ResolvedModel, traits: Floats, guess: EcologicalState | None
    ) -> tuple[Dynamics, Rest]:
        who = f"the residents {self.residents.in_words(traits)}"
        with np.errstate(all="ignore"):
            dynamics = Dynamics(resolved, self.residents, traits)
            start = first_guess(dynamics) if guess is None else dynamics.pack(guess)
        rest = settle(dynamics, start, who)
        if guess is None and not dynamics.unpack(rest.y).cells.any():
            start[: len(self.residents)] += np.log(100)  # they may only have been too few
            rest = settle(dynamics, start, who)
        return dynamics, rest

    def _solved(self, traits: Floats, guess: EcologicalState | None) -> tuple[bool, Dynamics, Rest]:
        """Whether the state of rest was found with reversed time, the dynamics, and that state."""
        forward = forward_resolved(self.residents.ecology)
        if forward is None:
            return False, *self._settled_in(self.residents.resolved, traits, guess)
        # A rate that was replaced after the reversal may have made the ecology an ordinary one.
        for resolved in (forward, self.residents.resolved):
            with contextlib.suppress(NoEquilibrium, Unsolved):
                dynamics, rest = self._settled_in(resolved, traits, guess)
                if dynamics.unpack(rest.y).cells.any():
                    return resolved is forward, dynamics, rest
        return True, *self._settled_in(forward, traits, guess)

    def _numbers_through_time(self) -> Floats:
        return self._levels.cells.sum(axis=2)

    def small_groups(self) -> Iterator[SmallGroup]:
        yield from super().small_groups()
        yield from small_groups(self.dynamics, self._course)

    def growth_if_moved(self, traits: Floats) -> Floats:
        moved = Dynamics(self.residents.resolved, self.residents, traits)
        return moved.drift(moved.pack(self.state)[None])[0, : len(traits)]

    def rate_scale(self) -> float:
        return float(self.dynamics.sizes(self.y)[self.numbers > 0].max(initial=0)) or 1.0

    @property
    def is_unstable(self) -> bool:
        return self._is_reversed

    @property
    def is_neutral(self) -> bool:
        return not self._rest.attracts

    def _nurseries(self, species: int) -> list[int]:
        """For each population of a species, the place of the one that its newborn join."""
        resolved = self.residents.resolved
        populations = resolved.species[species]
        return [populations.index(resolved.members[each].rates[0].target) for each in populations]

    def _breeders(self, species: int, numbers: Floats, births: Floats, values: Floats) -> Floats:
        """From (phases, q) numbers, birth rates and reproductive values of one resident.

        A mutant with a small advantage s establishes with the chance s·v·(n·v)/⟨Σ n·b·v·v′⟩, where
        v′ is the value of the newborn. For one population that is s/b.
        """
        values = values / (numbers * values).sum(axis=1, keepdims=True)
        supply = numbers * births * values[:, self._nurseries(species)]
        weights = self._course.weights
        return weights @ supply / (weights @ (supply * values).sum(axis=1))


def _left_eigenvector(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eig(matrix.T)
    return abs(vectors[:, values.real.argmax()].real)


class SteadyEquilibrium(_Settled):
    """Of any community in which nothing reads the time."""

    @functools.cached_property
    def surroundings(self) -> Surroundings:
        """What a mutant meets."""
        resolved = self.residents.resolved
        wiring = self.dynamics.wiring
        cells = self.state.cells[self.residents.population_mask]
        groups = [Phenotypes(np.zeros((0, 0)), np.zeros(0))] * len(resolved.members)
        for p, rows in wiring.rows.items():
            traits = self.traits[rows, : self.residents.dimension_of(rows[0])]
            groups[p] = Phenotypes(traits, cells[wiring.cells[p]])
        sums = self.dynamics.tables.weights[: len(resolved.sums)] @ cells
        values = [0.0, *self.state.resources, *sums]
        environment = dict(zip((TIME, *resolved.resources, *resolved.sums), values, strict=True))
        return Surroundings(resolved, groups, environment)

    def growth(self, species: int, mutants: Floats) -> Floats:
        return self.surroundings.growth(species, self._on_circles(species, mutants))[0]

    def births(self) -> Floats:
        births = np.zeros(self.residents.population_mask.shape)
        births[self.residents.population_mask] = self.dynamics.rates(self.y)[
            self.dynamics.wiring.births
        ]
        return births * self.state.cells

    def establishment_probability(self, row: int, place: int, mutants: Floats) -> Floats:
        """The chances u solve Aᵀu = b·u·u′, with u′ the newborn's. Newton's method finds them."""
        species = int(self.residents.species[row])
        matrices, births, _ = self.surroundings.matrices(species, mutants)
        fitness = leading_eigenvalues(matrices)
        chances = np.maximum(fitness, 0)
        q = births.shape[1]
        if q == 1:
            return chances / np.maximum(births[:, 0], 1e-300)
        nurseries = self._nurseries(species)
        transposed, births = matrices[fitness > 0].transpose(0, 2, 1), births[fitness > 0]
        u = np.ones(births.shape)
        for _ in range(_HALVINGS):
            excess = np.einsum("mij,mj->mi", transposed, u) - births * u * u[:, nurseries]
            own = (births * u[:, nurseries] + 1e-300)[..., None] * np.eye(q)
            newborn = (births * u)[..., None] * np.eye(q)[nurseries]
            step = np.linalg.solve(transposed - own - newborn, excess[..., None])[..., 0]
            u -= step
            if (abs(step) <= 1e-6 * u.max(axis=1, keepdims=True)).all():
                break
        chances[fitness > 0] = u[:, nurseries[place]]
        return chances

    def effective_sizes(self) -> Floats:
        effective_sizes = self.state.cells.copy()
        for row in np.flatnonzero(
            (self.residents.population_mask.sum(axis=1) > 1) & (self.numbers > 0)
        ).tolist():
            species = self.residents.species[row]
            traits = self.traits[[row], : self.residents.dimension_of(row)]
            matrices, births, _ = self.surroundings.matrices(species, traits)
            q = births.shape[1]
            values = _left_eigenvector(matrices[0])[None]
            effective_sizes[row, :q] = self._breeders(
                species, effective_sizes[[row], :q], births, values
            )
        return effective_sizes


class SeasonalEquilibrium(_Settled):
    """Of a community whose rates repeat. Fitness is the Floquet exponent."""

    def _with_mutants(self, species: int, mutants: Floats, ys: Floats) -> tuple[Dynamics, Floats]:
        """Dynamics and states in which each mutant starts as one individual in each population."""
        residents = self.residents
        k = len(residents)
        q = len(residents.resolved.species[species])
        everyone = Residents(
            residents.ecology,
            [*residents.species, *[species] * (q * len(mutants))],
            {**residents.dimensions, species: mutants.shape[1]},
            residents.names,
        )
        copies = np.repeat(mutants, q, axis=0)
        traits = np.vstack([padded(self.traits, everyone.d), padded(copies, everyone.d)])
        dynamics = Dynamics(residents.resolved, everyone, traits, k, like=self.dynamics)
        shares = np.tile(np.eye(q)[:, 1:].ravel(), (len(ys), len(mutants)))
        logs, own, resources = np.split(ys, [k, self.dynamics.cells], axis=1)
        return dynamics, np.hstack([logs, np.zeros((len(ys), len(copies))), own, shares, resources])

    def _propagators(self, dynamics: Dynamics, ends: Floats, q: int) -> tuple[Floats, Floats]:
        """What became of each mutant's q starts, as (…, q, q) matrices and their log size."""
        k = len(self.residents)
        logs = ends[:, k : dynamics.k].reshape(-1, q, 1)
        shares = dynamics.shares(ends)[:, k:, :q].reshape(-1, q, q)
        largest = logs.max(axis=1, keepdims=True)
        return (np.exp(logs - largest) * shares).transpose(0, 2, 1), largest.ravel()

    def growth(self, species: int, mutants: Floats) -> Floats:
        if self.dynamics.is_stiff and len(mutants) > _STIFF_BATCH:
            batches = np.split(mutants, range(_STIFF_BATCH, len(mutants), _STIFF_BATCH))
            return np.concatenate([self.growth(species, each) for each in batches])
        dynamics, start = self._with_mutants(species, mutants, self.y[None])
        end = dynamics.after_a_season(start)
        if np.isnan(end).any() and len(mutants) > 1:  # one must not spoil the rest
            halves = np.array_split(mutants, 2)
            return np.concatenate([self.growth(species, half) for half in halves])
        matrices, logs = self._propagators(
            dynamics, end, len(self.residents.resolved.species[species])
        )
        return (logs + np.log(leading_eigenvalues(matrices))) / dynamics.period

    def _reproductive_values(self, row: int, q: int) -> Floats:
        """(phases, q), each phase up to a factor."""
        times, _, states = self._course
        values = np.ones((len(times) + 1, q))
        if q == 1:
            return values[1:]
        traits = self.traits[[row], : self.residents.dimension_of(row)]
        dynamics, starts = self._with_mutants(self.residents.species[row], traits, states)
        ends = dynamics.after(starts, np.column_stack([times, [*times[1:], dynamics.period]]))
        matrices = self._propagators(dynamics, ends, q)[0]
        values[-1] = _left_eigenvector(functools.reduce(lambda a, b: b @ a, matrices))
        for phase in reversed(range(len(times))):
            values[phase] = values[phase + 1] @ matrices[phase]
        return values[:-1]

    @functools.cached_property
    def _numbers_and_births(self) -> tuple[Floats, Floats]:
        """Both (phases, k, q). The births are per head."""
        dynamics = self.dynamics
        numbers = self._levels.cells
        births = np.zeros(numbers.shape)
        rates = dynamics.changes(self._course.states, self._course.times)[1]
        births[:, self.residents.population_mask] = rates[:, dynamics.wiring.births]
        return numbers, births

    def births(self) -> Floats:
        return np.tensordot(self._course.weights, np.multiply(*self._numbers_and_births), 1)

    def effective_sizes(self) -> Floats:
        numbers, births = self._numbers_and_births
        effective_sizes = np.zeros(self.residents.population_mask.shape)
        for row in np.flatnonzero(self.numbers).tolist():
            q = self.residents.population_mask[row].sum()
            values = self._reproductive_values(row, q)
            own = numbers[:, row, :q], births[:, row, :q]
            effective_sizes[row, :q] = self._breeders(self.residents.species[row], *own, values)
        return effective_sizes
