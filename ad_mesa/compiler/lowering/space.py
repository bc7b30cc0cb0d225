"""The numbers for a space: its cells, and the tables from which a nearby cell is drawn."""

import math

import numpy as np

from ad_mesa.ecology import ResolvedModel, Space
from ad_mesa.ecology.space import CUT
from ad_mesa.engine.state import tables
from ad_mesa.support.types import Floats

_WIDTH = 2.0  # of a cell, in standard deviations. Smaller ones are more unevenly filled.
_MOST_CELLS = 2**20


def _is_met_by(resolved: ResolvedModel, population: int, reader: int) -> bool:
    """Whether one population takes partners from another, or from itself."""
    member = resolved.members[reader]
    keys = {key for rate in member.rates for key in rate.keys} & resolved.kernel_sums.keys()
    if any(population in resolved.kernel_sums[key].over for key in keys):
        return True
    parts = member.ecology.competition, member.ecology.birth_kernel, member.sex
    return population == reader and any(each is not None for each in parts)


def axes_of(resolved: ResolvedModel, population: int) -> Floats:
    """A row of numbers for each axis, from LENGTH on, with cells that suit those who meet it."""
    space = resolved.state_layout.space
    assert space is not None
    members = enumerate(resolved.members)
    spaces = [each.ecology.space for k, each in members if _is_met_by(resolved, population, k)]
    ranges = [each.interaction for each in spaces if each and each.interaction] or [math.inf]
    size = np.array(space.size)
    width = max(_WIDTH * min(ranges), *ranges)
    while (cells := np.maximum(size // width, 1)).prod() > _MOST_CELLS:
        width *= 1.1
    return np.column_stack([size, np.array(space.periods) > 0, cells, cells / size])


def _table(sd: float, axis: Floats) -> tuple[Floats, Floats, float]:
    """For each strip of a cell: each entry's offset, and log₂ of its envelope; and their sum."""
    width = 1 / axis[tables.PER_LENGTH]
    farthest = math.ceil(CUT * sd / width) + 1
    farthest = farthest if axis[tables.WRAPS] else min(farthest, int(axis[tables.CELLS]) - 1)
    offsets = np.arange(-farthest, farthest + 1)
    strips = np.c_[: tables.STRIPS] / tables.STRIPS
    gaps = np.maximum(offsets - strips - 1 / tables.STRIPS, strips - offsets - 1)
    gaps = np.maximum(gaps - 1e-6, 0) * width / sd
    needs = np.exp(-(gaps**2) / 2) * (gaps <= CUT)
    unit = needs.sum(axis=1).max() / tables.ENTRIES
    while (counts := np.ceil(needs / unit).astype(int)).sum(axis=1).max() > tables.ENTRIES:
        unit *= 1.005
    counts[:, farthest] += tables.ENTRIES - counts.sum(axis=1)
    entries = np.array([np.repeat(np.arange(len(offsets)), each) for each in counts])
    envelopes = np.take_along_axis(counts, entries, axis=1) * unit
    return offsets[entries], np.log2(envelopes), tables.ENTRIES * unit


def local_numbers(space: Space, axes: Floats) -> Floats:
    """The numbers that a kernel's `local` points to, from DECAY on."""
    sd = space.interaction
    assert sd is not None
    lookups = np.zeros((2, 2, tables.STRIPS, tables.ENTRIES))
    head = np.zeros(tables.OFFSET_TABLES)
    head[[tables.DECAY, tables.CUTOFF]] = 1 / (2 * math.log(2) * sd**2), (CUT * sd) ** 2
    head[[tables.PEAK, tables.ENVELOPE]] = space.peak
    for k, axis in enumerate(axes):
        lookups[0, k], lookups[1, k], total = _table(sd, axis)
        head[tables.ENVELOPE] *= total
    return np.append(head, lookups)
