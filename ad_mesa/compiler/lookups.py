"""Tables that a symbol can index, as in `temperature[int(t) % 365]` or `cull.get(int(t), 0)`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.checks import is_number
from ad_mesa.compiler.symbols import Symbol, where
from ad_mesa.ecology.capturing import Numbers

_LONGEST = 2000
_NO_DEFAULT = object()


def _by_halving(key: Symbol, starts: Sequence[float], entries: Sequence[Any]) -> Any:
    """The entry of the last start that the key has reached; or else the first entry."""
    if len(entries) == 1:
        return entries[0]
    middle = len(entries) // 2
    lower = _by_halving(key, starts[:middle], entries[:middle])
    upper = _by_halving(key, starts[middle:], entries[middle:])
    return where(key < starts[middle], lower, upper)


def _at_position(table: Any, index: Symbol) -> Any:
    """An index that Python would refuse makes the function's result NaN, which stops a run."""
    index = where(index < 0, index + len(table), index)
    index.trace.require((index >= 0) & (index < len(table)) & (index == math.floor(index)))
    return _by_halving(index, range(len(table)), [float(each) for each in table])


def _has_label(labels: Any, key: Symbol) -> Symbol:
    ordered = sorted(map(float, labels))
    return _by_halving(key, ordered, [key == each for each in ordered])


def _at_label(table: Mapping, key: Symbol, default: Any = _NO_DEFAULT) -> Any:
    """Likewise for a missing label, unless there is a default."""
    pairs = sorted((float(label), value) for label, value in table.items())
    labels, values = zip(*pairs, strict=True)
    if default is _NO_DEFAULT:
        key.trace.require(_has_label(labels, key))
        return _by_halving(key, labels, values)
    return _by_halving(key, labels, [where(key == label, value, default) for label, value in pairs])


class _ByPosition:
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Symbol):
            return _at_position(self, index)
        return super().__getitem__(index)  # type: ignore[misc]


class _List(_ByPosition, Numbers):
    pass


class _Tuple(_ByPosition, tuple):
    pass


class _Array(_ByPosition, np.ndarray):
    pass


class _Set(frozenset):
    def __contains__(self, key: Any) -> bool:
        return bool(_has_label(self, key)) if isinstance(key, Symbol) else super().__contains__(key)


class _Dictionary(dict):
    def __contains__(self, key: Any) -> bool:
        return key in _Set(self.keys())

    def __getitem__(self, key: Any) -> Any:
        return _at_label(self, key) if isinstance(key, Symbol) else super().__getitem__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        """As a dictionary's."""
        return (
            _at_label(self, key, default) if isinstance(key, Symbol) else super().get(key, default)
        )


class _Series(_Dictionary):
    """Of a pandas Series, only the ways to read one entry."""

    def __init__(self, series: pd.Series):
        super().__init__(series.items())
        self.loc = self.at = self
        self.index = _Set(series.index)
        self.iloc = self.iat = self.values = series.to_numpy().view(_Array)  # type: ignore[method-assign]

    def __iter__(self) -> Any:
        return iter(self.iloc)


class _Frame:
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
    if isinstance(value, Numbers) and len(value) <= _LONGEST:
        return _List(value)
    if isinstance(value, np.ndarray):
        is_vector = value.ndim == 1 and value.dtype.kind in "biuf"
        return value.view(_Array) if is_vector and len(value) <= _LONGEST else value
    if isinstance(value, pd.Series):
        is_table = value.index.is_unique and _are_numbers(value.index) and _are_numbers(value)
        return _Series(value) if is_table else value
    if isinstance(value, pd.DataFrame):
        return _Frame(value)
    kinds: dict[type, type] = {tuple: _Tuple, set: _Set, frozenset: _Set, dict: _Dictionary}
    return kinds[type(value)](value) if type(value) in kinds and _are_numbers(value) else value
