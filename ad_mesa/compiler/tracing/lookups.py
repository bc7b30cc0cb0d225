"""Collections that a symbol can index, as in `temperature[int(t) % 365]` or `cull.get(int(t))`."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.compiler.tracing import indexing
from ad_mesa.compiler.tracing.arrays import SymbolArray, symbol_array
from ad_mesa.compiler.tracing.expressions import UntraceableError
from ad_mesa.compiler.tracing.symbols import Scalar, Symbol
from ad_mesa.ecology.functions.capturing import NumberList
from ad_mesa.support.checks import is_number
from ad_mesa.support.types import Floats


def _is_numeric(array: np.ndarray | pd.Index | pd.Series) -> bool:
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "biuf" and array.size > 0


def _has_symbol(index: object) -> bool:
    return any(isinstance(each, Symbol) for each in (index if type(index) is tuple else [index]))


class _Slice(np.lib.mixins.NDArrayOperatorsMixin):
    """A table whose first axes have been indexed by symbols, as in `deaths[int(t)]`.

    A further index completes one lookup. For any other use, each of its entries is looked up.
    """

    def __init__(self, entries: np.ndarray, indices: tuple[Symbol, ...] = ()):
        self._entries = entries
        self._indices = indices

    def __getitem__(self, index: Any) -> Any:
        entries, indices = self._entries, self._indices
        axis = len(indices)  # the one that the next part of the index is for
        for part in index if type(index) is tuple else [index]:
            if isinstance(part, Symbol):
                entries = np.moveaxis(entries, axis, len(indices))
                indices = (*indices, indexing.position(part, entries.shape[len(indices)]))
            elif isinstance(part, int | np.integer | slice):
                entries = entries[(*[slice(None)] * axis, part)]
            else:
                raise UntraceableError(f"it indexes a table with a {type(part).__name__}")
            axis += isinstance(part, Symbol | slice)
        if len(indices) == entries.ndim:
            return indexing.entry_of(entries, *indices)
        return _Slice(entries, indices)

    def __len__(self) -> int:
        return self._entries.shape[len(self._indices)]

    def __iter__(self) -> Iterator[Any]:
        return (_looked_up(self[index]) for index in range(len(self)))

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(_looked_up(self), name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(_looked_up, inputs), **options)

    def __array_function__(self, function: Callable, _: object, args: tuple, kwargs: dict) -> Any:
        return function(*map(_looked_up, args), **kwargs)


def _looked_up(value: object) -> SymbolArray | object:
    return symbol_array(list(value)) if isinstance(value, _Slice) else value


class _PositionalTable:
    def __getitem__(self, index: object) -> Any:
        if _has_symbol(index):
            return _Slice(np.asarray(self))[index]
        return super().__getitem__(index)  # type: ignore[misc]


class _ListTable(_PositionalTable, NumberList):
    """A list of numbers, or of equally long lists of them, that a symbol can index."""


class _TupleTable(_PositionalTable, tuple):
    """Likewise, a tuple."""


class _ArrayTable(_PositionalTable, np.ndarray):
    """An array that symbols can index."""


class _SetTable(frozenset):
    def __contains__(self, key: object) -> bool:
        if isinstance(key, Symbol):
            return bool(indexing.has_label(np.array(sorted(self), float), key))
        return super().__contains__(key)


class _LabelledTable:
    """Gives a dictionary or a Series its methods for a symbolic key."""

    def items(self) -> Iterable[tuple[Any, Any]]:
        raise NotImplementedError

    @functools.cached_property
    def _sorted(self) -> tuple[Floats, np.ndarray]:
        labels, values = map(np.array, zip(*self.items(), strict=True))
        if not _is_numeric(values):
            raise UntraceableError("it looks up a table of other things than numbers")
        order = np.argsort(labels)
        return labels[order].astype(float), values[order]

    def at_symbol(self, key: Symbol) -> Any:
        labels, values = self._sorted
        index = indexing.label_position(labels, key)
        return indexing.entry_of(values, index) if values.ndim == 1 else _Slice(values, (index,))

    def has_symbol(self, key: Symbol) -> bool:
        return bool(indexing.has_label(self._sorted[0], key))

    def at_symbol_or(self, key: Symbol, default: Any) -> Scalar:
        return indexing.value_or_default(*self._sorted, key, default)


class _DictTable(dict, _LabelledTable):  # type: ignore[misc]
    def __contains__(self, key: object) -> bool:
        return self.has_symbol(key) if isinstance(key, Symbol) else super().__contains__(key)

    def __getitem__(self, key: object) -> object:
        return self.at_symbol(key) if isinstance(key, Symbol) else super().__getitem__(key)

    def get(self, key: object, default: object = None) -> object:
        if isinstance(key, Symbol):
            return self.at_symbol_or(key, default)
        return super().get(key, default)


class _SeriesTable(_LabelledTable):
    """Replaces a pandas Series, and supports only the ways to read a single entry."""

    def __init__(self, series: pd.Series):
        self._series = series
        ordered = series.sort_index()
        self._sorted = ordered.index.to_numpy(float), ordered.to_numpy()
        self.loc = self.at = self
        self.index = _Labels(self, series.index)
        self.iloc = self.iat = self.values = series.to_numpy().view(_ArrayTable)

    def __contains__(self, key: object) -> bool:
        return self.has_symbol(key) if isinstance(key, Symbol) else key in self._series

    def __getitem__(self, key: object) -> object:
        return self.at_symbol(key) if isinstance(key, Symbol) else self._series.at[key]

    def get(self, key: object, default: object = None) -> object:
        if isinstance(key, Symbol):
            return self.at_symbol_or(key, default)
        return self._series.get(key, default)

    def __len__(self) -> int:
        return len(self._series)

    def __iter__(self) -> Iterator[float]:
        return iter(self.iloc)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self._series.to_numpy(dtype)


class _Labels:
    """Replaces the index of a Series."""

    def __init__(self, series: _SeriesTable, index: pd.Index):
        self._series = series
        self.values = index.to_numpy().view(_ArrayTable)

    def __contains__(self, key: object) -> bool:
        return key in self._series

    def __getitem__(self, index: object) -> object:
        return self.values[index]

    def __array__(self, dtype: Any = None, copy: object = None) -> np.ndarray:
        return np.asarray(self.values, dtype)


class _FrameTable:
    """Replaces a pandas DataFrame, and supports only the ways to read a column or an entry."""

    def __init__(self, frame: pd.DataFrame):
        self._frame = frame
        self.loc = self.at = self

    def __getitem__(self, key: Any) -> object:
        if not isinstance(key, tuple):
            return table_for(self._frame[key])
        row, column = key
        if not isinstance(column, Symbol):
            return table_for(self._frame[column]).loc[row]
        if not isinstance(row, Symbol):
            return table_for(self._frame.loc[row])[column]
        frame = self._frame.sort_index().sort_index(axis="columns")
        if not all(_is_numeric(axis) and axis.is_unique for axis in frame.axes):
            raise UntraceableError("it looks up a table whose labels are not distinct numbers")
        labels = [axis.to_numpy(float) for axis in frame.axes]
        return indexing.entry_of(frame.to_numpy(), *map(indexing.label_position, labels, key))

    def __getattr__(self, name: str) -> object:
        if name in ("iloc", "iat"):
            return table_for(self._frame.to_numpy())
        return table_for(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


_TABLES: dict[type, type] = {list: _ListTable, tuple: _TupleTable, dict: _DictTable}
_TABLES[set] = _TABLES[frozenset] = _SetTable


def _are_numbers(values: Collection[object]) -> bool:
    return len(values) > 0 and all(map(is_number, values))


def _are_rows(values: Any) -> bool:
    is_tabled = isinstance(values, list | tuple) and len(values) > 0
    is_tabled = is_tabled and all(isinstance(each, _PositionalTable) for each in values)
    return is_tabled and len(set(map(np.shape, values))) == 1


def table_for(value: Any) -> Any:
    """Convert a collection of numbers to a table. Leave other values."""
    if isinstance(value, NumberList):
        return _ListTable(value)
    if isinstance(value, np.ndarray):
        return value.view(_ArrayTable) if value.ndim and _is_numeric(value) else value
    if isinstance(value, pd.Series):
        is_table = value.index.is_unique and _is_numeric(value.index) and _is_numeric(value)
        return _SeriesTable(value) if is_table else value
    if isinstance(value, pd.DataFrame):
        return _FrameTable(value)
    if type(value) in _TABLES and (_are_numbers(value) or _are_rows(value)):
        return _TABLES[type(value)](value)
    return value
