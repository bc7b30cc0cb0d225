"""Tables in files that are not text: Excel, Parquet, NumPy and MATLAB."""

import contextlib
import io
import itertools
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ad_mesa.catching import ignoring_warnings
from ad_mesa.inputs.columns import (
    HEADER_ROWS,
    NoSuchColumns,
    Row,
    cells_of,
    layout_of,
    no_such_columns,
    numbered_layout,
    plain,
)
from ad_mesa.inputs.numerals import Cells, looks_like_a_number
from ad_mesa.scheduler import MAX_POPULATION

_MOST_UNPACKED = 2**30  # bytes
Reader = Callable[[bytes, Path, list[str] | None], Cells]


def reader_for(data: bytes, path: Path) -> Reader | None:
    """What reads a file that begins like this; None for text."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a protected workbook. Save it as .xlsx or as CSV")
    if data.startswith((b"\x1f\x8b", b"RDX")):
        raise ValueError(f"{path} is compressed, or is R's own format. From R, use write.csv")
    readers: dict[bytes, Reader] = {
        b"PAR1": _from_parquet,
        b"PK\x03\x04": _from_archive,
        b"\x93NUMPY": _from_npy,
        b"MATLAB ": _from_mat,
    }
    return next((reader for mark, reader in readers.items() if data.startswith(mark)), None)


@contextlib.contextmanager
def _opening(path: Path, mend: str) -> Iterator[None]:
    try:
        with ignoring_warnings():  # of styles and other things not read
            yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(f"{path} cannot be read ({error}). {mend}") from None


def _as_text(values: Iterable[Any]) -> list[str]:
    return ["" if value is None else str(value) for value in values]


def _numbered(rows: Iterable[Iterable[Any]]) -> Iterator[Row]:
    return enumerate(map(_as_text, rows), start=1)


def _from_parquet(data: bytes, path: Path, columns: list[str] | None) -> Cells:
    import pyarrow.parquet as pq

    with _opening(path, "It may be cut short"):
        file = pq.ParquetFile(io.BytesIO(data))
    names = file.schema_arrow.names
    layout = layout_of(names, columns, str(path))
    if layout is None:
        raise no_such_columns(path, columns, [names])
    if file.metadata.num_rows > MAX_POPULATION:
        raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
    traits = [names[k] for k in layout.traits]
    labels = [each.name for each in file.schema_arrow if "string" in str(each.type)]
    kept = list(dict.fromkeys([*traits, *labels, *({"step", "population"} & set(names))]))
    with _opening(path, "It may be damaged"):
        values = [column.to_pylist() for column in file.read(kept).columns]
    for column in values[: len(traits)]:
        column[:] = [np.nan if value is None else value for value in column]
    rows = zip(*values, strict=True)
    return cells_of(
        _numbered(rows), layout._replace(names=kept, traits=[*range(len(traits))]), path
    )


def _from_archive(data: bytes, path: Path, columns: list[str] | None) -> Cells:
    mend = "From a spreadsheet, save it as CSV or as .xlsx"
    with _opening(path, mend), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > _MOST_UNPACKED:
        raise ValueError(f"{path} unpacks to more than the 1 GB allowed")
    if all(member.filename.endswith(".npy") for member in members):
        with _opening(path, "Save plain arrays of numbers"):
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        return _from_arrays(arrays, path, columns)
    import openpyxl

    with _opening(path, mend):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with contextlib.closing(book), ignoring_warnings():
        return _from_workbook(book, path, columns)


def _from_workbook(book: Any, path: Path, columns: list[str] | None) -> Cells:
    """The one sheet that has the trait columns; or a lone sheet of bare numbers."""
    found = {}
    heads = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # which some programs write wrongly
        rows = _numbered(sheet.iter_rows(values_only=True))
        for number, row in itertools.islice(rows, HEADER_ROWS):
            heads.append(row)
            if layout := layout_of(row, columns, f"{path}, sheet {sheet.title}, row {number}"):
                found[sheet.title] = cells_of(rows, layout, path)
                break
    if len(found) > 1:
        raise ValueError(f"{path} has the trait columns on several sheets, {list(found)}. Keep one")
    if found:
        return found.popitem()[1]
    first = next((row for row in heads if any(row)), [""])
    if len(book.worksheets) == 1 and all(map(looks_like_a_number, first)):
        rows = _numbered(book.worksheets[0].iter_rows(values_only=True))
        return cells_of(rows, numbered_layout(len(first), columns, str(path)), path)
    raise no_such_columns(path, columns, heads)


def _from_npy(data: bytes, path: Path, columns: list[str] | None) -> Cells:
    with _opening(path, "Save a plain array of numbers"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names:
        return _from_arrays({name: array[name] for name in array.dtype.names}, path, columns)
    return _from_matrix(array, path, columns)


def _from_mat(data: bytes, path: Path, columns: list[str] | None) -> Cells:
    from scipy.io import loadmat

    with _opening(path, "Save a matrix with save(..., '-v7'), or use writematrix"):
        variables = loadmat(io.BytesIO(data))
    return _from_arrays({k: v for k, v in variables.items() if k[0] != "_"}, path, columns)


def _from_arrays(arrays: dict[str, Any], path: Path, columns: list[str] | None) -> Cells:
    """Named arrays: one for each trait, or one matrix for all."""
    names = list(arrays)
    layout = layout_of(names, columns, str(path))
    if layout is None and len(arrays) == 1:
        with contextlib.suppress(NoSuchColumns):
            return _from_matrix(arrays[names[0]], path, columns)
    if layout is None:
        raise no_such_columns(path, columns, [names])
    chosen = [np.asarray(arrays[names[k]]) for k in layout.traits]
    if len(chosen) == 1 and plain(names[layout.traits[0]]) != "trait_0":
        cells = _from_matrix(chosen[0], path, None)
        name = names[layout.traits[0]]
        return cells._replace(columns=[f"{name}, column {k}" for k in cells.columns])
    if len({each.size for each in chosen}) > 1 or any(e.squeeze().ndim > 1 for e in chosen):
        raise ValueError(f"{path}: each trait must be a vector, and all of one length")
    cells = _from_matrix(np.column_stack([each.ravel() for each in chosen]), path, None, True)
    return cells._replace(columns=[names[k] for k in layout.traits])


def _from_matrix(
    array: Any, path: Path, columns: list[str] | None, as_it_is: bool = False
) -> Cells:
    """A row for each individual. A vector, lying either way, is one trait."""
    array = np.asarray(array)
    if array.dtype.kind not in "iuf" or array.ndim > 2:
        raise ValueError(f"{path} must hold a vector or a matrix of real numbers")
    if array.ndim < 2 or (len(array) == 1 and columns is None and not as_it_is):
        array = array.reshape(-1, 1)
    layout = numbered_layout(array.shape[1], columns, str(path))
    return cells_of(_numbered(row.tolist() for row in array), layout, path)
