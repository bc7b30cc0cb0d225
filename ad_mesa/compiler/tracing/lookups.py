"""Tables that a symbol can index, as in `temperature[int(t) % 365]` or `cull.get(int(t))`."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Scalar, Symbol, apply, where
from ad_mesa.ecology.functions.capturing import NumberList
from ad_mesa.support.checks import is_number

_MAX_LENGTH = 100_000
_MAX_RUNS = 2000  # Each run of equal entries takes one comparison in the machine code.
_NO_DEFAULT = object()


def _binary_search(key: Symbol, starts: Sequence[float], entries: Sequence[Scalar]) -> Scalar:
    """Record a search for the entry of the last start ≤ key, or else the first entry."""
    if len(entries) == 1:
        return entries[0]
    middle = len(entries) // 2
    lower = _binary_search(key, starts[:middle], entries[:middle])
    upper = _binary_search(key, starts[middle:], entries[middle:])
    return where(key < starts[middle], lower, upper)


def _search_runs(key: Symbol, starts: Sequence[float], entries: Sequence[float]) -> Scalar:
    """Record a binary search among plain numbers, after merging runs of equal entries."""
    values = np.array(entries, float)
    firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    if len(firsts) > _MAX_RUNS:
        raise UntraceableError(f"it looks up a table whose value changes over {_MAX_RUNS:,} times")
    return _binary_search(key, np.array(starts, float)[firsts].tolist(), values[firsts].tolist())


def _at_position(table: Collection[float], key: Symbol) -> Scalar:
    """Record `table[key]`. Where Python would raise, the function's result becomes NaN."""
    index = apply("where", key < 0, key + len(table), key)
    index.trace.require((index >= 0) & (index < len(table)) & (index == math.floor(index)))
    return _search_runs(index, range(len(table)), list(table))


def _has_label(labels: Iterable[float], key: Symbol) -> Scalar:
    """Record `key in labels`."""
    ordered = np.array(sorted(labels), float)
    if (ordered % 1).any():
        return _binary_search(key, ordered.tolist(), [key == each for each in ordered.tolist()])
    # Integer labels, such as years, are mostly consecutive, so test each stretch as a range.
    breaks = np.flatnonzero(np.diff(ordered) > 1)
    firsts = ordered[np.append(0, breaks + 1)].tolist()
    lasts = ordered[np.append(breaks, -1)].tolist()
    stretches = [(first <= key) & (key <= last) for first, last in zip(firsts, lasts, strict=True)]
    return _binary_search(key, firsts, stretches) & (key == math.floor(key))


def _at_label(table: Mapping, key: Symbol, default: Any = _NO_DEFAULT) -> Scalar:
    """Record `table.get(key, default)`. Without a default, a missing key makes the result NaN."""
    labels, values = zip(*sorted(table.items()), strict=True)
    if not all(map(is_number, values)):
        raise UntraceableError("it looks up a table of other things than numbers")
    if default is _NO_DEFAULT:
        key.trace.require(_has_label(labels, key))
        return _search_runs(key, labels, values)
    if any(label % 1 for label in labels) or not is_number(default):
        return where(_has_label(labels, key), _search_runs(key, labels, values), default)
    # With the default as an entry between the labels, a bound is tight for a whole-numbered key.
    entries = dict.fromkeys([labels[0] - 1, *(label + 1 for label in labels)], default)
    entries.update(table.items())
    starts = sorted(entries)
    value = _search_runs(key, starts, [entries[each] for each in starts])
    return value if _is_whole(key) else where(key == math.floor(key), value, default)


def _is_whole(key: Symbol) -> bool:
    """Whether a symbol is an integer by construction, as `int(t) % 12 + 1` is."""
    operation, operands, value = key.trace.steps[key.number]
    if operation in ("add", "subtract", "multiply", "remainder", "min", "max"):
        return all(_is_whole(Symbol(key.trace, each)) for each in operands)
    is_rounded = operation in ("trunc", "floor", "ceil", "rint", "floor_divide")
    return is_rounded or (operation == "constant" and float(value).is_integer())


class _PositionalTable:
    def __getitem__(self, index: object) -> Any:
        if isinstance(index, Symbol):
            return _at_position(self, index)  # type: ignore[arg-type]
        return super().__getitem__(index)  # type: ignore[misc]


class _ListTable(_PositionalTable, NumberList):
    """A list of numbers that a symbol can index."""


class _TupleTable(_PositionalTable, tuple):
    """A tuple of numbers that a symbol can index."""


class _ArrayTable(_PositionalTable, np.ndarray):
    """A vector that a symbol can index."""


class _SetTable(frozenset):
    def __contains__(self, key: object) -> bool:
        return bool(_has_label(self, key)) if isinstance(key, Symbol) else super().__contains__(key)


class _DictTable(dict):
    def __contains__(self, key: object) -> bool:
        return key in _SetTable(self.keys())

    def __getitem__(self, key: object) -> object:
        return _at_label(self, key) if isinstance(key, Symbol) else super().__getitem__(key)

    def get(self, key: object, default: object = None) -> object:
        if isinstance(key, Symbol):
            return _at_label(self, key, default)
        return super().get(key, default)


class _SeriesTable(_DictTable):
    """Replaces a pandas Series, and supports only the ways to read a single entry."""

    def __init__(self, series: pd.Series):
        super().__init__(series.items())
        self.loc = self.at = self
        self.index = _SetTable(series.index)
        self.iloc = self.iat = self.values = series.to_numpy().view(_ArrayTable)  # type: ignore[method-assign]

    def __iter__(self) -> Iterator[float]:
        return iter(self.iloc)


class _FrameTable:
    """Replaces a pandas DataFrame, and supports only the ways to read a column or an entry."""

    def __init__(self, frame: pd.DataFrame):
        self._frame = frame
        self.loc = self.at = self

    def __getitem__(self, key: object) -> object:
        if isinstance(key, tuple):
            return table_for(self._frame[key[1]]).loc[key[0]]
        return table_for(self._frame[key])

    def __getattr__(self, name: str) -> object:
        return table_for(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


_TABLES: dict[type, type] = {tuple: _TupleTable, dict: _DictTable}
_TABLES[set] = _TABLES[frozenset] = _SetTable


def _are_numbers(values: Collection[object]) -> bool:
    return 0 < len(values) <= _MAX_LENGTH and all(map(is_number, values))


def table_for(value: Any) -> Any:
    """Convert a collection of numbers to a table, unless it is very long. Leave other values."""
    if isinstance(value, NumberList) and len(value) <= _MAX_LENGTH:
        return _ListTable(value)
    if isinstance(value, np.ndarray):
        is_vector = value.ndim == 1 and value.dtype.kind in "biuf"
        return value.view(_ArrayTable) if is_vector and len(value) <= _MAX_LENGTH else value
    if isinstance(value, pd.Series):
        is_table = value.index.is_unique and _are_numbers(value.index) and _are_numbers(value)
        return _SeriesTable(value) if is_table else value
    if isinstance(value, pd.DataFrame):
        return _FrameTable(value)
    if type(value) in _TABLES and _are_numbers(value):
        return _TABLES[type(value)](value)
    return value
