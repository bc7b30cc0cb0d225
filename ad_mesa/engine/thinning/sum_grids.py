"""Make the grids and the tables of bounds with which `indexes.kernel_sums` brackets its sums."""

import math
from typing import NamedTuple

import numpy as np

from ad_mesa.engine.indexes import kernel_sums
from ad_mesa.engine.simd.specialisation import ON
from ad_mesa.engine.state import arrays, schema
from ad_mesa.engine.state.arrays import State
from ad_mesa.engine.state.features import variant_with
from ad_mesa.engine.state.packed import Packed
from ad_mesa.support.types import Floats

_CELLS_PER_ROOT = 3.0  # for each √N. It balances keeping the brackets with working out sums.
_FEWEST_CELLS = 64
_MOST_BOUNDS = 2**23  # in all the tables
_GROWTH = 4  # the grid is made anew when the number of individuals has grown by this factor
_PAIRS_AT_A_TIME = 2**15


class SumGrids(NamedTuple):
    """For one box: a row of numbers for each population's grid, and each kernel's table."""

    numbers: Floats
    bounds: np.ndarray


def cells_for(packed: Packed, n: int) -> int:
    """The number of cells in a grid for so many individuals; or 0 if no sum is bracketed."""
    kernels = np.count_nonzero(packed.kernels["is_bracketed"])
    if not kernels:
        return 0
    most = math.isqrt(_MOST_BOUNDS // (2 * kernels))
    return arrays.padded(min(max(int(_CELLS_PER_ROOT * math.sqrt(n)), _FEWEST_CELLS), most))


def _grid(packed: Packed, population: int, edges: Floats, cells: int) -> tuple[Floats, Floats]:
    """A population's grid, and the two ends of each trait in each cell.

    The grid follows the widest few of the traits that the kernels read. A cell spans the others.
    """
    low, high = edges[population, :, schema.TRAITS :][:, : packed.dimensions[population]]
    widths = np.where(packed.traits_in_sums(population) & (low < high), high - low, 0.0)
    traits = np.argsort(-widths, kind="stable")[: min(np.count_nonzero(widths), kernel_sums.AXES)]
    count = int((cells + 0.5) ** (1 / max(len(traits), 1)))
    axes = np.zeros((kernel_sums.AXES, kernel_sums.AXIS))
    axes[:, [kernel_sums.FIELD, kernel_sums.CELLS]] = schema.TRAITS, 1
    ends = np.repeat([low[:, None], high[:, None]], cells, axis=2)
    for k, trait in enumerate(traits):
        axes[k] = schema.TRAITS + trait, low[trait], count / widths[trait], count
        places = np.arange(cells) // count ** (len(traits) - 1 - k) % count
        inner = low[trait] + (places + np.array([[-1e-6], [1 + 1e-6]])) * (widths[trait] / count)
        slack = 1e-15 * max(abs(low[trait]), abs(high[trait])) * np.array([[-1], [1]])
        ends[:, trait] = np.clip(inner + slack, low[trait], high[trait])
    return axes, ends


def _table(packed: Packed, kernel: int, partner: Floats, focal: Floats, bound: float) -> np.ndarray:
    """By the partner's cell: the lower bound for each focal cell, and then the upper."""
    cells = focal.shape[2]
    table = np.zeros((cells, 2, cells), np.int32)
    if (partner[0] > partner[1]).any() or (focal[0] > focal[1]).any():  # a species has died out
        return table
    rows = max(_PAIRS_AT_A_TIME // cells, 1)
    for first in range(0, cells, rows):
        some = partner[:, :, first : first + rows, None]
        inputs = [*zip(*some, strict=True), *zip(*focal, strict=True)]
        low, high = np.clip(packed.range_between(kernel, *inputs), 0, bound) / bound
        table[first : first + rows, 0] = np.floor(low * (1 - 1e-12) * kernel_sums.UNITS)
        table[first : first + rows, 1] = np.ceil(high * (1 + 1e-12) * kernel_sums.UNITS)
    return table


def sum_grids(packed: Packed, edges: Floats, bounds: Floats, cells: int) -> SumGrids:
    """The grids over a box that has these edges and these derived bounds."""
    grids = [_grid(packed, index, edges, cells) for index in range(len(packed.populations))]
    tables = []
    for index in np.flatnonzero(packed.kernels["is_bracketed"]).tolist():
        over, focal, declared = packed.kernels[["over", "population", "bound"]][index].tolist()
        bound = declared + bounds[index]
        tables.append(_table(packed, index, grids[over][1], grids[focal][1], bound))
    return SumGrids(np.array([axes.ravel() for axes, _ in grids]), np.array(tables))


def with_sum_grids(state: State, grids: SumGrids) -> State:
    """Change a new state to use these grids."""
    settings = state.settings[0]
    cells = settings["sum_cells"] = grids.bounds.shape[1]
    is_finest = 2 * len(grids.bounds) * cells**2 >= _MOST_BOUNDS
    settings["outgrown_at"] = 2**62 if is_finest else _GROWTH * (cells / _CELLS_PER_ROOT) ** 2
    kernels = np.flatnonzero(state.kernels["is_bracketed"])
    state.kernels["sum_table"][kernels] = np.arange(len(kernels))
    users = np.union1d(state.kernels["over"][kernels], state.kernels["population"][kernels])
    state.populations["sum_grid"][users] = len(state.numbers) + users * grids.numbers.shape[1]
    numbers = arrays.aligned(len(state.numbers) + arrays.padded(grids.numbers.size))
    numbers[: len(state.numbers) + grids.numbers.size] = np.append(state.numbers, grids.numbers)
    features = variant_with(**state.features._replace(bracketed_sums=ON)._asdict())
    return state._replace(features=features, numbers=numbers, sum_bounds=grids.bounds.ravel())
