"""Tables that a symbol can index, as in `temperature[int(t) % 365]` or `cull.get(int(t), 0)`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Symbol, where
from ad_mesa.ecology.functions.capturing import NumberList
from ad_mesa.support.checks import is_number

_LONGEST = 100_000
_MOST_RUNS = 2000  # of equal entries. Each takes a condition in the machine code.
_NO_DEFAULT = object()


def _by_halving(key: Symbol, starts: Sequence[float], entries: Sequence[Any]) -> Any:
    """The entry of the last start that the key has reached; or else the first entry."""
    if len(entries) == 1:
        return entries[0]
    middle = len(entries) // 2
    lower = _by_halving(key, starts[:middle], entries[:middle])
    upper = _by_halving(key, starts[middle:], entries[middle:])
    return where(key < starts[middle], lower, upper)


def _by_runs(key: Symbol, starts: Sequence[float], entries: Sequence[float]) -> Any:
    """The same for plain numbers, of which equal neighbours are taken as one."""
    values = np.array(entries, float)
    firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    if len(firsts) > _MOST_RUNS:
        raise UntraceableError(f"it looks up a table whose value changes over {_MOST_RUNS:,} times")
    return _by_halving(key, np.array(starts, float)[firsts].tolist(), values[firsts].tolist())


def _at_position(table: Any, index: Symbol) -> Any:
    """An index that Python would refuse makes the function's result NaN, which stops a run."""
    index = where(index < 0, index + len(table), index)
    index.trace.require((index >= 0) & (index < len(table)) & (index == math.floor(index)))
    return _by_runs(index, range(len(table)), list(table))


def _has_label(labels: Any, key: Symbol) -> Any:
    ordered = np.array(sorted(labels), float)
    if (ordered % 1).any():
        return _by_halving(key, ordered.tolist(), [key == each for each in ordered.tolist()])
    # Whole labels mostly come in unbroken stretches, such as years.
    breaks = np.flatnonzero(np.diff(ordered) > 1)
    firsts, lasts = (
        ordered[np.append(0, breaks + 1)].tolist(),
        ordered[np.append(breaks, -1)].tolist(),
    )
    stretches = [(first <= key) & (key <= last) for first, last in zip(firsts, lasts, strict=True)]
    return _by_halving(key, firsts, stretches) & (key == math.floor(key))


def _at_label(table: Mapping, key: Symbol, default: Any = _NO_DEFAULT) -> Any:
    """Likewise for a missing label, unless there is a default."""
    labels, values = zip(*sorted(table.items()), strict=True)
    if not all(map(is_number, values)):
        raise UntraceableError("it looks up a table of other things than numbers")
    if default is _NO_DEFAULT:
        key.trace.require(_has_label(labels, key))
        return _by_runs(key, labels, values)
    if any(label % 1 for label in labels) or not is_number(default):
        return where(_has_label(labels, key), _by_runs(key, labels, values), default)
    # With the default as an entry between the labels, a bound is tight for a whole-numbered key.
    entries = {
        labels[0] - 1: default,
        **{label + 1: default for label in labels},
        **dict(table.items()),
    }
    starts = sorted(entries)
    value = _by_runs(key, starts, [entries[each] for each in starts])
    return value if _is_whole(key) else where(key == math.floor(key), value, default)


def _is_whole(key: Symbol) -> bool:
    """Whether it is plainly a whole number, as `int(t) % 12 + 1` is."""
    operation, operands, value = key.trace.steps[key.number]
    if operation in ("add", "subtract", "multiply", "remainder", "min", "max"):
        return all(_is_whole(Symbol(key.trace, each)) for each in operands)
    is_rounded = operation in ("trunc", "floor", "ceil", "rint", "floor_divide")
    return is_rounded or (operation == "constant" and float(value).is_integer())


class _PositionalTable:
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Symbol):
            return _at_position(self, index)
        return super().__getitem__(index)  # type: ignore[misc]


class _ListTable(_PositionalTable, NumberList):
    pass


class _TupleTable(_PositionalTable, tuple):
    pass


class _ArrayTable(_PositionalTable, np.ndarray):
    pass


class _SetTable(frozenset):
    def __contains__(self, key: Any) -> bool:
        return bool(_has_label(self, key)) if isinstance(key, Symbol) else super().__contains__(key)


class _DictTable(dict):
    def __contains__(self, key: Any) -> bool:
        return key in _SetTable(self.keys())

    def __getitem__(self, key: Any) -> Any:
        return _at_label(self, key) if isinstance(key, Symbol) else super().__getitem__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        """As a dictionary's."""
        return (
            _at_label(self, key, default) if isinstance(key, Symbol) else super().get(key, default)
        )


class _SeriesTable(_DictTable):
    """Of a pandas Series, only the ways to read one entry."""

    def __init__(self, series: pd.Series):
        super().__init__(series.items())
        self.loc = self.at = self
        self.index = _SetTable(series.index)
        self.iloc = self.iat = self.values = series.to_numpy().view(_ArrayTable)  # type: ignore[method-assign]

    def __iter__(self) -> Any:
        return iter(self.iloc)


class _FrameTable:
    """Of a pandas DataFrame, only the ways to read one column or one entry."""

    def __init__(self, frame: pd.DataFrame):
        self._frame = frame
        self.loc = self.at = self

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return table_for(self._frame[key[1]]).loc[key[0]]
        return table_for(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        return table_for(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


def _are_numbers(values: Any) -> bool:
    return 0 < len(values) <= _LONGEST and all(map(is_number, values))


def table_for(value: Any) -> Any:
    """A collection of numbers as a table, unless it is very long; any other value itself."""
    if isinstance(value, NumberList) and len(value) <= _LONGEST:
        return _ListTable(value)
    if isinstance(value, np.ndarray):
        is_vector = value.ndim == 1 and value.dtype.kind in "biuf"
        return value.view(_ArrayTable) if is_vector and len(value) <= _LONGEST else value
    if isinstance(value, pd.Series):
        is_table = value.index.is_unique and _are_numbers(value.index) and _are_numbers(value)
        return _SeriesTable(value) if is_table else value
    if isinstance(value, pd.DataFrame):
        return _FrameTable(value)
    kinds: dict[type, type] = {
        tuple: _TupleTable,
        set: _SetTable,
        frozenset: _SetTable,
        dict: _DictTable,
    }
    return kinds[type(value)](value) if type(value) in kinds and _are_numbers(value) else value
