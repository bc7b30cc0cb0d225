"""Tables that a symbol can index, as in `temperature[int(t) % 365]`."""

import math
from typing import Any

import numpy as np

from ad_mesa.compiler.symbols import Symbol, where
from ad_mesa.ecology.capturing import Numbers

_LONGEST = 2000


def _looked_up(table: Any, index: Symbol) -> Any:
    """By halving. An index that Python would refuse gives NaN, which stops a run."""
    index = where(index < 0, index + len(table), index)

    def among(first: int, stop: int) -> Any:
        if stop - first == 1:
            return float(table[first])
        middle = (first + stop) // 2
        return where(index < middle, among(first, middle), among(middle, stop))

    is_valid = (index >= 0) & (index < len(table)) & (index == math.floor(index))
    return where(is_valid, among(0, len(table)), math.nan)


class _List(Numbers):
    def __getitem__(self, index: Any) -> Any:
        return _looked_up(self, index) if isinstance(index, Symbol) else super().__getitem__(index)


class _Array(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _looked_up(self, index) if isinstance(index, Symbol) else super().__getitem__(index)


def table_for(value: Any) -> Any:
    """A list or a vector of numbers as a table, unless it is very long; any other value itself."""
    if isinstance(value, Numbers) and len(value) <= _LONGEST:
        return _List(value)
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "biuf"
    return value.view(_Array) if is_vector and len(value) <= _LONGEST else value
