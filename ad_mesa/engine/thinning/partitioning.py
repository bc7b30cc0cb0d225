"""Make the partition of trait space in which competition wastes the fewest proposals."""

from typing import NamedTuple

import numpy as np

from ad_mesa.engine.indexes import partition
from ad_mesa.engine.simd.specialisation import ON
from ad_mesa.engine.state import arrays, schema, tables
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.features import variant_with
from ad_mesa.engine.state.packed import Packed
from ad_mesa.support.types import Floats

_FEWEST = 1000  # individuals
_NARROW = 0.2  # the kernel's mean, as a share of its bound, from which no partition is tried
_PRICE = 2.5  # what a proposal from a cell costs, in proposals of a random partner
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
    """A partition's array, and what competition costs with it, as a share of the cost without."""

    numbers: Floats = partition.NO_PARTITION
    cost: float = 1.0


class _Axis(NamedTuple):
    head: Floats
    strip_cells: np.ndarray
    counts: np.ndarray  # of each cell, in each strip's table
    units: Floats  # the bound that one entry stands for, in each strip


def may_partition(packed: Packed) -> bool:
    """Whether a lone population competes by a Gaussian kernel, or by a traced one in one trait."""
    population = packed.populations[0]
    if len(packed.populations) > 1 or population["competition"] == tables.NONE:
        return False
    layout = packed.resolved.state_layout
    if population["exponent"] != 1 or layout.space or layout.in_kernels:
        return False
    is_gaussian = packed.kernels[population["competition"]]["kind"] == tables.GAUSSIAN
    is_traced = packed.is_traced(population["competition"])
    return bool(is_gaussian or (population["d"] == 1 and is_traced))


def _bounds(packed: Packed, kernel: int, edges: Floats, firsts: np.ndarray) -> Floats:
    """Bounds on the kernel, for a focal individual in each strip and a competitor in each cell."""
    slack = 1e-9 * (edges[2] - edges[1]) + 1e-14 * abs(edges[1:-1]).max()
    lows = edges[:-1] - slack
    highs = edges[1:] + slack
    focal = lows[:, None], highs[:, None]
    competitor = lows[firsts], highs[np.append(firsts[1:], len(lows)) - 1]
    if packed.kernels[kernel]["kind"] == tables.USER:
        bounds = packed.range_between(kernel, competitor, focal)[1]
        return np.fmin(bounds, packed.kernels[kernel]["bound"] or np.inf)
    gaps = np.maximum(np.maximum(competitor[0] - focal[1], focal[0] - competitor[1]), 0)
    return 2.0 ** -(gaps**2)


def _axis(packed: Packed, fields: Floats, field: int, cells: int, axes: int) -> _Axis | None:
    strips, entries, _ = _SIZES[axes]
    values = fields[:, field]
    low, high = np.quantile(values, [0.0005, 0.9995])
    if not high - low > 1e-9 * abs(high):
        return None
    head = np.zeros(partition.AXIS)
    head[[partition.FIELD, partition.START]] = field, low
    head[partition.PER_LENGTH] = strips / (high - low)
    head[[partition.STRIPS, partition.ENTRIES]] = strips, entries
    sizes = np.bincount(partition.strips_of(head, values), minlength=strips)
    ranks = (np.cumsum(sizes) - sizes / 2) / len(values)
    shares = np.minimum((ranks * cells).astype(int), cells - 1)
    _, firsts, strip_cells = np.unique(shares, return_index=True, return_inverse=True)
    head[partition.CELLS] = len(firsts)
    edges = low + np.arange(strips + 1) / head[partition.PER_LENGTH]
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
    return _Axis(head, strip_cells, counts, (bounds / counts).max(axis=1))


def _joined(axes: list[_Axis]) -> Floats:
    head = np.zeros(partition.HEAD)
    head[partition.AXES] = len(axes)
    pieces = [head]
    for numbers, axis in zip(partition.axes_in(head), axes, strict=True):
        own, strip_cells, counts, units = axis
        cells = np.tile(np.arange(counts.shape[1], dtype=np.uint8), len(counts))
        lookups = {
            partition.STRIP_CELLS: strip_cells,
            partition.ENVELOPES: units * own[partition.ENTRIES],
            partition.BOUNDS: np.log2(counts * units[:, None]).ravel(),
            partition.CHOICES: np.repeat(cells, counts.ravel()).view(np.float64),
        }
        numbers[:] = own
        for name, table in lookups.items():
            numbers[name] = sum(map(len, pieces))
            pieces.append(table)
    return np.concatenate(pieces)


def _narrow_fields(packed: Packed, fields: Floats, bound: float) -> list[int]:
    """The fields in which the kernel is narrowest beside the population; none if it is broad."""
    kernel = packed.populations[0]["competition"]
    record = packed.kernels[kernel]
    some = fields[np.linspace(0, len(fields) - 1, 128).astype(int)]
    if record["kind"] == tables.USER:
        traits = some[:, schema.TRAITS : schema.TRAITS + 1]
        values = packed.range_between(kernel, (traits[:64],) * 2, (traits[64:],) * 2)[1]
        return [schema.TRAITS] if values.mean() < _NARROW * bound else []
    columns = record["whitened"] + np.arange(packed.dimensions[0])
    values = 2.0 ** -np.square(some[:64, columns] - some[64:, columns])
    if values.prod(axis=1).mean() >= _NARROW:
        return []
    means = values.mean(axis=0)
    widest = np.argsort(means, kind="stable")[: partition.MOST_AXES]
    return columns[widest[means[widest] < 0.6]].tolist()


def _cost(numbers: Floats, fields: Floats, bound: float) -> float:
    cells, envelopes = partition.cells_and_envelopes(numbers, fields)
    inverse_capacities = fields[:, schema.INVERSE_CAPACITY]
    proposed = np.bincount(cells).max() * (inverse_capacities * envelopes).sum()
    return _PRICE * proposed / (len(fields) * bound * inverse_capacities.sum())


def best_partition(packed: Packed, fields: Floats, bound: float, old: Floats) -> Partition:
    """The old partition, a new one or none, for a lone population whose kernel has this bound."""
    best = Partition()
    narrow = _narrow_fields(packed, fields, bound) if len(fields) >= _FEWEST else []
    if not narrow:
        return best
    fields = fields[:: 1 + len(fields) // _SAMPLE]
    if old[partition.AXES]:
        cost = _cost(old, fields, bound)
        if cost < min(_WORN * old[partition.COST], 1):
            return Partition(old, cost)
    for cells in _SIZES[len(narrow)][2]:
        axes = [_axis(packed, fields, field, cells, len(narrow)) for field in narrow]
        if None in axes:
            break
        numbers = _joined([axis for axis in axes if axis])
        cost = numbers[partition.COST] = _cost(numbers, fields, bound)
        if cost < best.cost:
            best = Partition(numbers, cost)
    return best


def with_partition(state: State, fields: Floats, numbers: Floats) -> State:
    """Change a new state to use a partition, or none, and set the individuals' weights to suit."""
    population = state.populations[0]
    if population["exponent"] == 1:
        envelopes = partition.cells_and_envelopes(numbers, fields)[1]
        fields[:, schema.COMPETITION_WEIGHT] = fields[:, schema.INVERSE_CAPACITY] * envelopes
    if not numbers[partition.AXES]:
        return state
    settings = state.settings[0]
    channels = state.channels
    (index,) = np.flatnonzero(channels["field"] == schema.COMPETITION_WEIGHT)
    if not channels[index]["varies"]:
        channels["varies"][index] = True
        channels["row"][index] = settings["place_rows"]
        settings["place_rows"] += 1
        binned = np.flatnonzero(channels["varies"])
        population["binned"] = binned[0], binned[-1] + 1
    population["listed"] = True
    settings["cells"] = partition.axes_in(numbers)[:, partition.CELLS].prod()
    settings["partition"] = len(state.numbers)
    state.kernels[population["competition"]]["partitioned"] = True
    everything = arrays.aligned(len(state.numbers) + len(numbers))
    everything[:] = np.concatenate([state.numbers, numbers])
    features = variant_with(**state.features._replace(cells=ON)._asdict())
    return state._replace(features=features, numbers=everything)
