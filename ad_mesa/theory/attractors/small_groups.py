"""Groups of individuals whose number sets a rate, and which are too small for the theory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.dynamics import OdeDynamics, Trajectory

SMALL_POPULATION = 30  # among n individuals, kin change selection by about 1/n of the competition
_INFLUENCE = 0.01  # a sum matters if halving it changes the rates by this share of the turnover


class SmallGroup(NamedTuple):
    """The populations that a group's individuals belong to, and their effective number."""

    populations: list[int]
    size: float


def effective_numbers(weights: Floats, numbers: Floats) -> Floats:
    """(Σ w·n)²/Σ w²·n for each row of weights: the effective sample size of Kish (1965).

    A sum over that many equal individuals would vary as much. It is NaN if all weights are zero.
    """
    with np.errstate(all="ignore"):
        weights = abs(weights) / abs(weights).max(axis=-1, keepdims=True)
        return np.square(numbers @ weights.T) / (numbers @ np.square(weights).T)


def small_sums(dynamics: OdeDynamics, trajectory: Trajectory) -> Iterator[SmallGroup]:
    """The sums over few individuals that matter to a resource, or to a species' commonest morph."""
    weights = dynamics.tables.weights
    numbers = dynamics.unpack(trajectory.states).abundances[:, dynamics.residents.population_mask]
    # In a season, each time is weighted by the size of the sum at that time.
    importance = trajectory.weights[:, None] * (numbers @ abs(weights).T)
    with np.errstate(all="ignore"):
        sizes = np.nansum(importance * effective_numbers(weights, numbers), axis=0)
        sizes /= importance.sum(axis=0)
    for load in np.argsort(sizes)[: np.count_nonzero(sizes < SMALL_POPULATION)]:
        if _has_influence(dynamics, trajectory, load):
            compartments = dynamics.layout.compartments.items()
            populations = sorted(k for k, own in compartments if weights[load, own].any())
            yield SmallGroup(populations, float(sizes[load]))


def _has_influence(dynamics: OdeDynamics, trajectory: Trajectory, load: int) -> bool:
    """Whether a sum regulates anything. Competition in a nearly empty sink, for one, does not."""
    times, weights, states = trajectory
    tables = dynamics.tables
    halved = tables._replace(weights=tables.weights.copy())
    halved.weights[load] /= 2
    rates = dynamics.flow_rates(states, times)
    effects = weights @ abs(ode.evaluate_many(halved, times, states)[1] - rates)
    if effects[dynamics.layout.n_events :].any():  # it changes a resource
        return True
    focal, leaves, enters = tables.flows[:, [ode.FOCAL, ode.LEAVES, ode.ENTERS]].T
    # A compartment's own net loss per head is what arrivals from others must make up for.
    signs = (enters == focal).astype(int) - (leaves == focal)
    turnover = abs(np.bincount(focal, signs * (weights @ rates)))
    is_affected = np.bincount(focal, effects) > _INFLUENCE * turnover
    totals = weights @ dynamics.unpack(states).abundances.sum(axis=2)
    species = dynamics.residents.species
    is_commonest = totals >= [totals[species == each].max() for each in species]
    return bool((is_affected & (is_commonest & (totals > 0))[tables.owners]).any())
