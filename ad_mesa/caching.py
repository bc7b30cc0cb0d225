"""Keep compiled code on disk. A damaged, full or read-only cache costs time, never the run."""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from ad_mesa.progress import tell_of_compiling


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba's index and data files, of which a damaged one counts as missing.

    Machine code is stored with a digest, since LLVM would crash on damaged code; and with its key,
    since a failed write can leave the index pointing to the code of another.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        stamp, stored_key, data = super().load(key) or (None, None, None)
        return data if (stamp, stored_key) == (self._source_stamp, key) else None

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise nearly anything
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        contents = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(contents).digest() + contents)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        if stored[:32] != hashlib.sha256(stored[32:]).digest():
            return None
        caching._cache_log("[cache] data loaded from %r", name)  # noqa: SLF001
        return pickle.loads(stored[32:])


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any):
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (code := super().load_overload(signature, context)) is not None:
                return code
        tell_of_compiling()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
            caching._cache_log("[cache] data saved for %r", self._name)  # noqa: SLF001


def cached_njit(function: Any, **options: Any) -> Any:
    """`numba.njit(cache=True)`, with a cache that cannot fail."""
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for it can be written
        compiled._cache = _Cache(function)  # noqa: SLF001 - Numba has no public way to set one
    return compiled
