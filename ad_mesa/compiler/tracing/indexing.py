"""Record the steps that read a table at a symbolic index, label or abscissa."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Scalar, Symbol, apply, where
from ad_mesa.compiler.tracing.tables import MOST_ENTRIES, Table
from ad_mesa.support.types import Floats


def _table_of(entries: Floats) -> Table:
    if entries.size > MOST_ENTRIES:
        raise UntraceableError(f"it looks up a table of over {MOST_ENTRIES:,} numbers")
    return Table.of(entries)


def entry_of(table: ArrayLike, *indices: Symbol) -> Scalar:
    """Record the entry at an index for each axis. An index beyond its axis is clipped."""
    entries = np.asarray(table, float)
    *leading, column = indices
    row: Scalar = leading[0] if leading else 0.0
    for index, size in zip(leading[1:], entries.shape[1:], strict=False):
        row = row * size + index
    entries = entries.reshape(-1, entries.shape[-1])
    gaps = np.isnan(entries)
    if not gaps.any():
        return apply("lookup", row, column, value=_table_of(entries))
    filler = np.min(entries, where=~gaps, initial=np.inf)
    value = apply("lookup", row, column, value=_table_of(np.where(gaps, filler, entries)))
    return where(apply("lookup", row, column, value=_table_of(gaps * 1.0)) > 0, math.nan, value)


def count_up_to(edges: ArrayLike, key: Symbol) -> Symbol:
    """Record how many of some sorted edges are at most the key. All are, if the key is NaN."""
    edges = np.asarray(edges, float)
    if edges.ndim != 1 or not edges.size or not np.all(edges[1:] >= edges[:-1]):
        raise UntraceableError("it searches a table that is not a sorted vector")
    return apply("search", key, value=_table_of(edges))


def is_whole(key: Symbol) -> bool:
    """Whether a symbol is an integer by construction, as `int(t) % 12 + 1` is."""
    operation, operands, value = key.trace.steps[key.number]
    if operation in ("add", "subtract", "multiply", "remainder", "min", "max"):
        return all(is_whole(Symbol(key.trace, each)) for each in operands)
    is_counted = operation in ("trunc", "floor", "ceil", "rint", "floor_divide", "search")
    return is_counted or (operation == "constant" and float(value).is_integer())


def position(key: Symbol, length: int) -> Symbol:
    """Record the place that an index means. Where Python would raise, the result becomes NaN."""
    index = apply("where", key < 0, key + length, key)
    is_within = (index >= 0) & (index < length)
    index.trace.require(is_within if is_whole(key) else is_within & (index == math.floor(index)))
    return index


def chosen_from(entries: Sequence[Scalar], index: Symbol, first: int = 0) -> Scalar:
    """Record a choice among entries that may be symbols, as a balanced tree of conditions."""
    if len(entries) == 1:
        return entries[0]
    middle = len(entries) // 2
    lower = chosen_from(entries[:middle], index, first)
    return where(
        index < first + middle, lower, chosen_from(entries[middle:], index, first + middle)
    )


def _label_index(labels: Floats, key: Symbol) -> tuple[Symbol, Scalar]:
    """The index of the last of some sorted labels that is at most the key; and if it is the key."""
    if np.any(labels % 1) or np.any(np.diff(labels) != 1):
        index = count_up_to(labels, key) - 1
        return index, entry_of(labels, index) == key
    is_within = (key >= float(labels[0])) & (key <= float(labels[-1]))
    is_label = is_within if is_whole(key) else is_within & (key == math.floor(key))
    return key - float(labels[0]), is_label


def has_label(labels: Floats, key: Symbol) -> Scalar:
    """Record `key in labels`, which are sorted."""
    return _label_index(labels, key)[1]


def label_position(labels: Floats, key: Symbol) -> Symbol:
    """Record the index of a key among sorted labels. A missing key makes the result NaN."""
    index, is_label = _label_index(labels, key)
    key.trace.require(is_label)
    return index


def value_or_default(labels: Floats, values: Floats, key: Symbol, default: Scalar) -> Scalar:
    """Record `dictionary.get(key, default)`, for sorted labels."""
    if np.any(labels % 1) or isinstance(default, Symbol) or not is_whole(key):
        index, is_label = _label_index(labels, key)
        return where(is_label, entry_of(values, index), default)
    # With the default as an entry between the labels, a bound is close between distant ones.
    edges = np.union1d(labels, labels + 1)
    entries = np.full(1 + len(edges), float(default))
    entries[1 + np.searchsorted(edges, labels)] = values
    return entry_of(entries, count_up_to(edges, key))


def interpolated(x: Symbol, xp: Floats, fp: Floats) -> Scalar:
    """Record linear interpolation between plain numbers, for an x from the first to the last."""
    index = count_up_to(xp, x) - 1
    slope = entry_of(np.nan_to_num(np.diff(fp) / np.diff(xp)), index)
    value = slope * (x - entry_of(xp[:-1], index)) + entry_of(fp[:-1], index)
    # This changes nothing but rounding. It keeps a bound close when x spans many segments.
    value = apply("maximum", value, entry_of(np.minimum(fp[:-1], fp[1:]), index))
    return apply("minimum", value, entry_of(np.maximum(fp[:-1], fp[1:]), index))
