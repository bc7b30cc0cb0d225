"""Keep compiled code on disk. A damaged, full or read-only cache costs time, never the run."""

import contextlib
import enum
import hashlib
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, UnionType

import numba
import numpy as np
from numba.core import caching
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature


def _nested(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of the functions that are defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _values_read_by(function: FunctionType) -> Iterator[object]:
    """A function's constants, annotations and globals, and what it reads of modules."""
    codes = list(_nested(function.__code__))
    names = [name for code in codes for name in code.co_names]
    yield tuple(code.co_code for code in codes), tuple(names), function.__defaults__
    yield from (code.co_consts for code in codes)
    yield from function.__annotations__.values()  # the classes whose compiled methods it may call
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for value in (function.__globals__.get(name) for name in names):
        yield value
        if isinstance(value, ModuleType) and _package_of(value) == _package_of(function):
            yield from (vars(value).get(name) for name in names)


def _package_of(value: ModuleType | FunctionType | type) -> str:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return (module or "").partition(".")[0]


def _ingredients(value: object, package: str, seen: set[FunctionType]) -> Iterator[bytes]:
    """All that Numba builds into machine code that uses a value, alike in every process."""
    if isinstance(value, Dispatcher | numba.core.extending._Intrinsic):  # noqa: SLF001
        value = value.__wrapped__
    if isinstance(value, FunctionType):
        if value not in seen and _package_of(value) == package:
            seen.add(value)
            yield from _ingredients(tuple(_values_read_by(value)), package, seen)
    elif isinstance(value, UnionType):
        yield from _ingredients(value.__args__, package, seen)
    elif isinstance(value, type) and _package_of(value) == package:
        members = [each for each in vars(value).values() if isinstance(each, Dispatcher)]
        constants = tuple(value) if issubclass(value, enum.Enum) else ()
        yield from _ingredients((*members, *constants), package, seen)
    elif isinstance(value, tuple):
        for each in value:
            yield from _ingredients(each, package, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value).encode()


def _digest_of(function: FunctionType) -> str:
    """A digest of a function, and of the functions and constants of its package that it uses."""
    ingredients = _ingredients(function, _package_of(function), set())
    return hashlib.sha256(b"\0".join(ingredients)).hexdigest()


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba's index and data files, of which a damaged one counts as missing.

    Machine code is stored with a digest, since LLVM would crash on damaged code; and with its key,
    since a failed write can leave the index pointing to the code of another.
    """

    def save(self, key: tuple, data: object) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: tuple) -> object:
        stamp, stored_key, data = super().load(key) or (None, None, None)
        return data if (stamp, stored_key) == (self._source_stamp, key) else None

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise nearly anything
            return {}

    def _save_data(self, name: str, data: object) -> None:
        contents = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(contents).digest() + contents)

    def _load_data(self, name: str) -> object:
        stored = Path(self._data_path(name)).read_bytes()
        if stored[:32] != hashlib.sha256(stored[32:]).digest():
            return None
        caching._cache_log("[cache] data loaded from %r", name)  # noqa: SLF001
        return pickle.loads(stored[32:])


class _Cache(caching.FunctionCache):
    """Numba checks cached code against its own file only. This also checks all that it calls."""

    def __init__(self, function: Callable):
        super().__init__(function)
        self._file_stamp = self._impl.locator.get_source_stamp()

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        # Numba asks here before it compiles, and only by now is all that the function uses defined.
        stamp = self._file_stamp, _digest_of(self._py_func)
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Signature, data: CompileResult) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
            caching._cache_log("[cache] data saved for %r", self._name)  # noqa: SLF001


def keep_on_disk(compiled: Dispatcher, function: Callable) -> None:
    """Like Numba's `cache=True`, but with a cache that cannot fail or go stale."""
    with contextlib.suppress(RuntimeError, OSError):  # no folder for it can be written
        compiled._cache = _Cache(function)  # noqa: SLF001 - Numba has no public way to set one
