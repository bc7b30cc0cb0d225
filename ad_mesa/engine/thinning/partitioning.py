"""Make the partition of trait space in which competition wastes the fewest proposals."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.indexes import partition as par
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.support.types import Floats

_FEWEST = 1000  # individuals
_NARROW = 0.2  # the kernel's mean, as a share of its bound, from which no partition is tried
_PRICE = 2.5  # of a proposal from a cell, in those of a random partner
_WORN = 1.2  # a partition is kept until it costs this many times what it did at first
_SAMPLE = 20_000  # individuals, by which the cells are chosen
# By the number of axes: the strips, the entries in a table, and the numbers of cells to try.
_SIZES = {
    1: (256, 256, (12, 24, 48, 72, 96)),
    2: (128, 256, (4, 6, 9, 13, 18, 24)),
    3: (64, 128, (3, 4, 5, 6, 8, 10, 13)),
    4: (64, 128, (3, 4, 5, 6, 8)),
}


class Partition(NamedTuple):
    """Its array, and the cost of competition with it as a share of that without."""

    numbers: Floats = par.NO_PARTITION
    cost: float = 1.0


class _Axis(NamedTuple):
    head: Floats
    population_indices: np.ndarray
    counts: np.ndarray  # of each cell, in each strip's table
    units: Floats  # the bound that one entry stands for, in each strip


def may_partition(packed: Packed) -> bool:
    """Whether a lone population competes by a Gaussian kernel, or by a traced one in one trait."""
    population = packed.populations[0]
    if len(packed.populations) > 1 or population["competition"] == lay.NONE:
        return False
    if population["exponent"] != 1 or packed.resolved.body.space or packed.resolved.body.in_kernels:
        return False
    is_gaussian = packed.kernels[population["competition"]]["kind"] == lay.GAUSSIAN
    return bool(
        is_gaussian or (population["d"] == 1 and packed.is_traced(population["competition"]))
    )


def _bounds(packed: Packed, kernel: int, edges: Floats, firsts: np.ndarray) -> Floats:
    """On the kernel, for a focal individual in each strip and a competitor in each cell."""
    slack = 1e-9 * (edges[2] - edges[1]) + 1e-14 * abs(edges[1:-1]).max()
    lows = edges[:-1] - slack
    highs = edges[1:] + slack
    focal = lows[:, None], highs[:, None]
    competitor = lows[firsts], highs[np.append(firsts[1:], len(lows)) - 1]
    if packed.kernels[kernel]["kind"] == lay.USER:
        bounds = packed.bounds_between(kernel, competitor, focal)
        return np.fmin(bounds, packed.kernels[kernel]["value"] or np.inf)
    gaps = np.maximum(np.maximum(competitor[0] - focal[1], focal[0] - competitor[1]), 0)
    return 2.0 ** -(gaps**2)


def _axis(packed: Packed, individuals: Floats, field: int, cells: int, axes: int) -> _Axis | None:
    strips, entries, _ = _SIZES[axes]
    values = individuals[:, field]
    low, high = np.quantile(values, [0.0005, 0.9995])
    if not high - low > 1e-9 * abs(high):
        return None
    head = np.zeros(par.AXIS)
    head[[par.FIELD, par.START, par.PER_LENGTH]] = field, low, strips / (high - low)
    head[[par.STRIPS, par.ENTRIES]] = strips, entries
    sizes = np.bincount(par.strips_of(head, values), minlength=strips)
    ranks = (np.cumsum(sizes) - sizes / 2) / len(values)
    shares = np.minimum((ranks * cells).astype(int), cells - 1)
    _, firsts, population_indices = np.unique(shares, return_index=True, return_inverse=True)
    head[par.CELLS] = len(firsts)
    edges = low + np.arange(strips + 1) / head[par.PER_LENGTH]
    edges[[0, -1]] = -np.inf, np.inf
    bounds = _bounds(packed, packed.populations[0]["competition"], edges, firsts)
    if not np.isfinite(bounds).all():
        return None
    bounds = np.maximum(bounds * (1 + 1e-9), 1e-50)
    # Every cell has one entry, and the others are shared out by the bounds.
    spare = entries - len(firsts)
    counts = 1 + (spare * bounds / bounds.sum(axis=1, keepdims=True)).astype(int)
    while (unfilled := np.flatnonzero(counts.sum(axis=1) < entries)).size:
        counts[unfilled, (bounds / counts)[unfilled].argmax(axis=1)] += 1
    return _Axis(head, population_indices, counts, (bounds / counts).max(axis=1))


def _joined(axes: list[_Axis]) -> Floats:
    head = np.zeros(par.HEAD)
    head[par.AXES] = len(axes)
    pieces = [head]
    for numbers, (own, population_indices, counts, units) in zip(
        par.axes_in(head), axes, strict=True
    ):
        cells = np.tile(np.arange(counts.shape[1], dtype=np.uint8), len(counts))
        tables = {
            par.HOMES: population_indices,
            par.REACHES: units * own[par.ENTRIES],
            par.BOUNDS: np.log2(counts * units[:, None]).ravel(),
            par.CHOICES: np.repeat(cells, counts.ravel()).view(np.float64),
        }
        numbers[:] = own
        for name, table in tables.items():
            numbers[name] = sum(map(len, pieces))
            pieces.append(table)
    return np.concatenate(pieces)


def _fields_if_narrow(packed: Packed, individuals: Floats, bound: float) -> list[int]:
    """The axes along which the population is widest beside the kernel; none if that is broad."""
    kernel = packed.populations[0]["competition"]
    part = packed.kernels[kernel]
    some = individuals[np.linspace(0, len(individuals) - 1, 128).astype(int)]
    if part["kind"] == lay.USER:
        traits = some[:, lay.TRAITS : lay.TRAITS + 1]
        values = packed.bounds_between(kernel, (traits[:64],) * 2, (traits[64:],) * 2)
        return [lay.TRAITS] if values.mean() < _NARROW * bound else []
    fields = part["bell"] + np.arange(packed.dimensions[0])
    values = 2.0 ** -np.square(some[:64, fields] - some[64:, fields])
    if values.prod(axis=1).mean() >= _NARROW:
        return []
    means = values.mean(axis=0)
    widest = np.argsort(means, kind="stable")[: par.MOST_AXES]
    return fields[widest[means[widest] < 0.6]].tolist()


def _cost(numbers: Floats, individuals: Floats, bound: float) -> float:
    population_indices, reaches = par.cells_and_reaches(numbers, individuals)
    inverse_capacities = individuals[:, lay.INVERSE_CAPACITY]
    proposed = np.bincount(population_indices).max() * (inverse_capacities * reaches).sum()
    return _PRICE * proposed / (len(individuals) * bound * inverse_capacities.sum())


def best_partition(packed: Packed, individuals: Floats, bound: float, old: Floats) -> Partition:
    """For a lone population, whose kernel has this bound: the old, a new one, or none."""
    best = Partition()
    fields = _fields_if_narrow(packed, individuals, bound) if len(individuals) >= _FEWEST else []
    if not fields:
        return best
    individuals = individuals[:: 1 + len(individuals) // _SAMPLE]
    if old[par.AXES]:
        cost = _cost(old, individuals, bound)
        if cost < min(_WORN * old[par.COST], 1):
            return Partition(old, cost)
    for cells in _SIZES[len(fields)][2]:
        axes = [_axis(packed, individuals, field, cells, len(fields)) for field in fields]
        if None in axes:
            break
        numbers = _joined([axis for axis in axes if axis])
        cost = numbers[par.COST] = _cost(numbers, individuals, bound)
        if cost < best.cost:
            best = Partition(numbers, cost)
    return best


def with_partition(state: State, individuals: Floats, numbers: Floats) -> State:
    """A new state, changed to use a partition or none. It sets the weights of `individuals`."""
    population = state.populations[0]
    if population["exponent"] == 1:
        individuals[:, lay.COMPETITION_WEIGHT] = (
            individuals[:, lay.INVERSE_CAPACITY] * par.cells_and_reaches(numbers, individuals)[1]
        )
    if not numbers[par.AXES]:
        return state
    rules = state.rules[0]
    channels = state.channels.copy()
    (index,) = np.flatnonzero(channels["field"] == lay.COMPETITION_WEIGHT)
    if not channels[index]["varies"]:
        channels["varies"][index] = True
        channels["row"][index] = rules["place_rows"]
        rules["place_rows"] += 1
        population["binned"] = np.flatnonzero(channels["varies"])[0]
        population["binned_end"] = max(population["binned_end"], index + 1)
    population["listed"] = True
    rules["place_rows"] += 2
    rules["cells"] = par.axes_in(numbers)[:, par.CELLS].prod()
    rules["partition"] = len(state.numbers)
    state.kernels[population["competition"]]["partitioned"] = True
    everything = lay.aligned(len(state.numbers) + len(numbers))
    everything[:] = np.concatenate([state.numbers, numbers])
    return state._replace(channels=channels, numbers=everything)
