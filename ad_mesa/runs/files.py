"""Write files atomically, so that a kill or a full disk never leaves half of one."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import filelock
import pandas as pd

from ad_mesa.support.portability import has_system_locks, replace_file
from ad_mesa.support.types import Json

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

JsonRecord = dict[str, Any]  # the contents of run.json or sweep.json, or one entry of those


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Give `path` new contents, all at once or not at all."""
    partial = path.with_name(f".{path.name}.partial")  # Parquet readers pass over hidden files
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        replace_file(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, data: Json) -> None:
    """Write data as indented JSON."""
    text = json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    write_atomically(path, lambda file: file.write(text.encode()))


def write_parquet(path: Path, table: pd.DataFrame, **options: object) -> None:
    """Write one table. The options are those of `pyarrow.parquet.write_table`."""
    write_atomically(path, lambda file: table.to_parquet(file, index=False, **options))


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def escape_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""
    texts = table.select_dtypes(exclude=["number", "bool"])
    safe = table.assign(**{name: texts[name].map(_as_text) for name in texts.columns})
    return safe.rename(columns=_as_text)


def write_csv(path: Path, pieces: Iterable[pd.DataFrame]) -> None:
    """Write the pieces of a table one after another, under one header."""

    def write(file: IO[bytes]) -> None:
        for index, table in enumerate(pieces):
            escape_formulas(table).to_csv(file, index=False, header=index == 0)

    write_atomically(path, write)


def read_record(path: Path, kind: str, newest: int) -> JsonRecord:
    """Read the JSON record of a run or a sweep, refusing any format after `newest`."""
    if not path.is_file():
        raise FileNotFoundError(f"{path.parent} is not a {kind} folder: it has no {path.name}")
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    if version > newest:
        raise ValueError(f"{path} has format version {version}. Upgrade ad-mesa to open it")
    return record


def unused_folder(stem: str) -> Path:
    """Make results/STEM, or else the first free one of results/STEM-2, results/STEM-3, …."""
    Path("results").mkdir(exist_ok=True)
    number = 1
    while True:
        path = Path("results") / (stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            return path
        number += 1


def refuse_to_overwrite(folder: Path, names: list[str]) -> None:
    """Raise if the folder holds any of these files."""
    for name in names:
        if (folder / name).exists():
            raise FileExistsError(f"{folder / name} exists already. Choose another --out")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock for writing. If the system has locks, a dead process frees its own."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    # A soft lock is held for as long as its file exists.
    lock = filelock.FileLock(path) if has_system_locks(folder) else filelock.SoftFileLock(path)
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError(
            f"Another process is writing to {folder}. If none is, a killed run has left its lock "
            f"behind, as it can on a network drive: delete {path} and try again"
        ) from None
    with held:
        yield
