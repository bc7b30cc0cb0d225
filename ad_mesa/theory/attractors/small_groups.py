"""Groups of individuals whose number sets a rate, and how many individuals they amount to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.solvers import ode
from ad_mesa.theory.attractors.solvers.dynamics import Course, Dynamics
from ad_mesa.theory.attractors.solvers.ode import BIRTH, CELL, KIND, SUPPLY, TARGET

SMALL_POPULATION = (
    30  # individuals. Among n, relatives change selection by about 1/n of the competition
)
_FELT = 0.01  # the share of a cell's turnover by which half a load must change its rates


class SmallGroup(NamedTuple):
    """The populations that a group's individuals are in, and their effective number."""

    populations: list[int]
    size: float


def effective_numbers(weights: Floats, numbers: Floats) -> Floats:
    """(Σ w·n)²/Σ w²·n for each row of weights: how many equal individuals would vary as much.

    It is NaN where nobody has any weight.
    """
    with np.errstate(all="ignore"):
        weights = abs(weights) / abs(weights).max(axis=-1, keepdims=True)
        return np.square(numbers @ weights.T) / (numbers @ np.square(weights).T)


def small_groups(dynamics: Dynamics, course: Course) -> Iterator[SmallGroup]:
    """The sums over only a few individuals that matter to a resource, or to a commonest morph."""
    weights = dynamics.tables.weights
    numbers = dynamics.unpack(course.states).cells[:, dynamics.residents.population_mask]
    # In a season, each moment counts by the size of the sum then.
    importance = course.weights[:, None] * (numbers @ abs(weights).T)
    with np.errstate(all="ignore"):
        sizes = np.nansum(importance * effective_numbers(weights, numbers), axis=0)
        sizes /= importance.sum(axis=0)
    for load in np.argsort(sizes)[: np.count_nonzero(sizes < SMALL_POPULATION)]:
        if _is_felt(dynamics, course, load):
            cells = dynamics.wiring.cells
            populations = sorted(p for p in cells if weights[load, cells[p]].any())
            yield SmallGroup(populations, float(sizes[load]))


def _is_felt(dynamics: Dynamics, course: Course, load: int) -> bool:
    """Whether a sum regulates anything. Competition does not in a sink that is nearly empty."""
    tables = dynamics.tables
    halved = tables.weights.copy()
    halved[load] /= 2
    rates = dynamics.changes(course.states, course.times)[1]
    others = ode.changes(tables._replace(weights=halved), course.times, course.states)[1]
    effects = course.weights @ abs(others - rates)
    kinds, cells, targets = tables.flows[:, [KIND, CELL, TARGET]].T
    is_supply = kinds == SUPPLY
    if effects[is_supply].any():
        return True
    # What a cell loses on its own, per head, is what arrivals must make up for.
    signs = np.where(kinds == BIRTH, targets == cells, -1) * ~is_supply
    turnover = abs(np.bincount(cells, signs * (course.weights @ rates)))
    is_felt = np.bincount(cells, effects) > _FELT * turnover
    totals = course.weights @ dynamics.unpack(course.states).cells.sum(axis=2)
    species = dynamics.residents.species
    is_commonest = totals >= [totals[species == each].max() for each in species]
    return bool((is_felt & (is_commonest & (totals > 0))[tables.owners]).any())
