"""Read tables from binary files: Excel, Parquet, NumPy and MATLAB."""

import contextlib
import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.inputs import columns
from ad_mesa.inputs.columns import NoSuchColumns, cells_of, no_such_columns, roles_of
from ad_mesa.inputs.numerals import Cells
from ad_mesa.inputs.workbooks import Workbook
from ad_mesa.simulation.founders.headers import normalised
from ad_mesa.simulation.founders.query import Query
from ad_mesa.simulation.founders.roles import Roles
from ad_mesa.simulation.scheduler import MAX_POPULATION
from ad_mesa.support.catching import ignoring_warnings

_MAX_UNPACKED_BYTES = 2**30
Reader = Callable[[bytes, Path, Query], Cells]


def _is_version_4_mat(data: bytes) -> bool:
    """Recognise a version 4 MAT-file, which has no signature, by its five integers and a name."""
    for order in "<>" if len(data) > 20 else "":
        kind, rows, width, is_complex, length = struct.unpack_from(f"{order}5i", data)
        is_header = 0 <= kind < 2000 and min(rows, width) >= 0 and is_complex in (0, 1)
        if is_header and 1 < length < 256 and re.fullmatch(rb"\w+\0", data[20 : 20 + length]):
            return True
    return False


def reader_for(data: bytes, path: Path) -> Reader | None:
    """Choose a reader by the file's first bytes. Return None for a text file."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a protected workbook. Save it as .xlsx or as CSV")
    if data.startswith((b"\x1f\x8b", b"RDX")):
        raise ValueError(f"{path} is compressed, or is R's own format. From R, use write.csv")
    if data.startswith(b"Octave-1-"):
        raise ValueError(f"{path} is in Octave's binary format. Save it with save -v7")
    if _is_version_4_mat(data):
        return _from_mat
    readers: dict[bytes, Reader] = {
        b"PAR1": _from_parquet,
        b"PK\x03\x04": _from_archive,
        b"\x93NUMPY": _from_npy,
        b"MATLAB ": _from_mat,
    }
    return next((reader for mark, reader in readers.items() if data.startswith(mark)), None)


@contextlib.contextmanager
def _opening(path: Path, advice: str) -> Iterator[None]:
    """Turn any error from a library's reader into a ValueError that ends with `advice`."""
    try:
        with ignoring_warnings():  # they concern styles and other parts that are not read
            yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(f"{path} cannot be read ({error}). {advice}") from None


def _numbered(rows: Iterable[Iterable[object]]) -> Iterator[columns.Row]:
    for number, row in enumerate(rows, start=1):
        yield number, ["" if value is None else str(value) for value in row]


def _from_parquet(data: bytes, path: Path, query: Query) -> Cells:
    import pyarrow.parquet as pq

    with _opening(path, "It may be cut short"):
        file = pq.ParquetFile(io.BytesIO(data))
    names = file.schema_arrow.names
    header = ["" if re.fullmatch(r"__index_level_\d+__", name) else name for name in names]
    roles = roles_of(header, query, str(path))
    if roles is None:
        raise no_such_columns(path, query, [names])
    if file.metadata.num_rows > MAX_POPULATION:
        raise ValueError(f"{path} has more than the {MAX_POPULATION:,} rows allowed")
    labels = [k for k, each in enumerate(file.schema_arrow) if "string" in str(each.type)]
    kept = [k for k in {*roles.numeric, *labels, roles.population, roles.step} if k is not None]
    with _opening(path, "It may be damaged"):
        table = file.read([names[k] for k in kept])
        values = {k: table[names[k]].to_pylist() for k in kept}
    for k in roles.numeric:
        values[k] = [np.nan if value is None else value for value in values[k]]
    return _from_columns(values, roles, path)


def _from_columns(values: dict[int, list[object]], roles: Roles, path: Path) -> Cells:
    """Make cells from the columns that were read, which are keyed by their index in the header."""
    blank = [None] * len(values[roles.numeric[0]])
    rows = zip(*(values.get(k, blank) for k in range(len(roles.header))), strict=True)
    return cells_of(_numbered(rows), roles, path)


def _from_archive(data: bytes, path: Path, query: Query) -> Cells:
    advice = "From a spreadsheet, save it as CSV or as .xlsx"
    with _opening(path, advice), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
        raise ValueError(f"{path} unpacks to more than the 1 GB allowed")
    if all(member.filename.endswith(".npy") for member in members):
        with _opening(path, "Save plain arrays of numbers"):
            arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        return _from_arrays(arrays, path, query)
    with _opening(path, advice):
        book = Workbook(data)
    with contextlib.closing(book), ignoring_warnings():
        return book.cells(path, query)


def _from_npy(data: bytes, path: Path, query: Query) -> Cells:
    with _opening(path, "Save a plain array of numbers"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.names:
        return _from_arrays({name: array[name] for name in array.dtype.names}, path, query)
    return _from_matrix(array, path, query)


def _from_mat(data: bytes, path: Path, query: Query) -> Cells:
    from scipy.io import loadmat

    with _opening(path, "Save a matrix with save(..., '-v7'), or use writematrix"):
        variables = loadmat(io.BytesIO(data))
    return _from_arrays({k: v for k, v in variables.items() if k[0] != "_"}, path, query)


def _from_arrays(arrays: dict[str, np.ndarray], path: Path, query: Query) -> Cells:
    """Read named arrays: a vector for each trait or one matrix for all, and any for other roles."""
    names = list(arrays)
    roles = roles_of(names, query, str(path))
    if roles is None and len(arrays) == 1:
        with contextlib.suppress(NoSuchColumns):
            return _from_matrix(arrays[names[0]], path, query)
    if roles is None:
        raise no_such_columns(path, query, [names])
    name, *others = (names[k] for k in roles.trait_columns)
    if not others and normalised(name) != "trait_0" and np.squeeze(arrays[name]).ndim > 1:
        matrix = _real_array(arrays[name], path)
        traits = {f"{name}, column {k + 1}": column for k, column in enumerate(matrix.T)}
        rest = {key: array for key, array in arrays.items() if key != name}
        return _from_arrays(traits | rest, path, columns.with_traits(query, names, list(traits)))
    vectors = {k: _real_array(arrays[names[k]], path) for k in roles.numeric}
    if roles.population is not None and query.schema.is_community:
        vectors[roles.population] = np.asarray(arrays[names[roles.population]])
    for k, vector in vectors.items():
        if vector.squeeze().ndim > 1 or vector.size != vectors[roles.numeric[0]].size:
            rule = "each array that is read must be a vector, and all of one length"
            raise ValueError(f"{path}: {rule}, but {names[k]} has the shape {vector.shape}")
    values = {k: list(map(_unwrapped, each.ravel().tolist())) for k, each in vectors.items()}
    return _from_columns(values, roles, path)


def _unwrapped(value: object) -> object:
    """Return a plain value. MATLAB stores a name as an array, and NumPy may store it as bytes."""
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _real_array(array: ArrayLike, path: Path) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype.kind not in "iuf" or array.ndim > 2:
        raise ValueError(f"{path} must hold a vector or a matrix of real numbers")
    return array


def _from_matrix(given: ArrayLike, path: Path, query: Query) -> Cells:
    """Read a matrix with one row for each individual. A row or column vector is a single trait."""
    array = _real_array(given, path)
    if array.ndim < 2 or (len(array) == 1 and not query.columns):
        array = array.reshape(-1, 1)
    roles = columns.numbered_roles(array.shape[1], query, str(path))
    return cells_of(_numbered(row.tolist() for row in array), roles, path)
