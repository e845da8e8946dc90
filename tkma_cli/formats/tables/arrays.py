"""Bare matrices: NumPy's .npy and SciPy's .npz. Each is judged by its header."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import IO, Any, BinaryIO

import numpy as np
import pyarrow as pa

from tkma_cli.formats.tables.sheet import Fill, Sheet, require_table_memory
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory

# Reading, and then solving: the cells, and a row of factors for each row and column.
BYTES_PER_TRIPLET, _BYTES_PER_INDEX = 60, 400


class ArraySheet(Sheet):
    """A dense matrix, with NaN in its holes."""

    is_bare = True

    def __init__(self, array: np.ndarray, name: str, format: str, key: str = "") -> None:
        """`key` is the array's name in an .npz."""
        self._array, self.name, self.format, self._key = array, name, format, key
        self.width = array.shape[1]
        self.first_index = int(format == "mtx")

    def estimate_height(self) -> int:
        return len(self._array)

    def load(self) -> None:
        """It is in memory from the start."""

    def batches(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        kind = np.float32 if self._array.dtype == np.float32 else np.float64
        yield [pa.array(self._array[:, j].astype(kind)) for j in columns]

    def write_filled(self, stream: BinaryIO, fills: Mapping[int, Fill]) -> None:
        keeps_type = self._array.dtype.kind == "f" or not fills
        array = self._array.astype(self._array.dtype if keeps_type else np.float64)
        for column, fill in fills.items():
            array[fill.rows, column] = fill.values
        write_array(stream, array, self.format, self._key)


@dataclass(frozen=True)
class SparseFile:
    """The stored entries of a sparse matrix, in the file's order."""

    name: str
    format: str
    entries: Any
    description: str


def read_npy(stream: IO[bytes], name: str, key: str = "") -> ArraySheet:
    shape, dtype = _npy_header(stream)
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(
            f"{name}: holds {dtype} in the shape {shape}, but a matrix has two axes of reals."
        )
    require_table_memory(name, *shape)
    stream.seek(0)
    return ArraySheet(np.lib.format.read_array(stream), name, "npz" if key else "npy", key)


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return shape, dtype


def read_npz(stream: BinaryIO, name: str) -> SparseFile | ArraySheet:
    with zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
        if len(members) == 1:
            with archive.open(members[0]) as member:
                return read_npy(member, name, members[0].removesuffix(".npy"))
        if "tkma_model.npy" in members:
            raise InputError(f"{name}: is a saved model, not a matrix. Pass it as --model.")
        if not {"format.npy", "shape.npy", "data.npy"} <= set(members):
            raise InputError(
                f"{name}: holds several arrays. Save one with numpy.save or scipy.sparse.save_npz."
            )
        shape = np.lib.format.read_array(archive.open("shape.npy")).tolist()
        stored, dtype = _npy_header(archive.open("data.npy"))
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(f"{name}: is not a matrix of real numbers: it has {dtype} in {shape}.")
    require_sparse_memory(name, shape[0], shape[1], math.prod(stored))
    from scipy import sparse

    stream.seek(0)
    matrix = sparse.load_npz(stream)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return SparseFile(name, "npz", matrix.tocoo(), f"SciPy {matrix.format}")


def require_sparse_memory(name: str, height: int, width: int, count: int) -> None:
    require_memory(
        BYTES_PER_TRIPLET * count + _BYTES_PER_INDEX * (height + width),
        f"{name}: a {height:,} × {width:,} matrix with {count:,} entries",
        "Complete a part of it, or give it as triplets, where unused rows take no room.",
    )


def write_array(stream: BinaryIO, array: np.ndarray, format: str, key: str = "") -> None:
    if format == "npy":
        # np.save asks a real file for its position, which a pipe does not have.
        np.lib.format.write_array_header_1_0(
            stream, {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
        )
        stream.write(np.ascontiguousarray(array).data)
    elif format == "mtx":
        from scipy import io

        text = BytesIO()
        io.mmwrite(text, array, symmetry="general")
        stream.write(text.getbuffer())
    else:
        members: dict[str, Any] = {key or "arr_0": array}
        np.savez(stream, **members)


def write_sparse(stream: BinaryIO, array: np.ndarray) -> None:
    """Every cell as a stored entry, zeros included, for `scipy.sparse.load_npz`."""
    from scipy import sparse

    height, width = array.shape
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    matrix = sparse.csr_array((array.ravel(), columns, np.arange(height + 1) * width), array.shape)
    sparse.save_npz(stream, matrix, compressed=False)
