"""A dense array as a sheet, a sparse one as its entries, and both written as files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from tkma_cli.formats.tables.cells.fill import Fill
from tkma_cli.formats.tables.sheet import Sheet


class ArraySheet(Sheet):
    """A dense matrix, with NaN in its holes."""

    is_array = True

    def __init__(self, array: np.ndarray, name: str, format: str, key: str = "") -> None:
        """`key` is the array's name in an .npz."""
        self._array, self.name, self.format, self._key = array, name, format, key
        self.width = array.shape[1]
        self.first_index = first_index_of(format)

    def estimate_height(self) -> int:
        return len(self._array)

    def batches(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        kind = self._array.dtype.newbyteorder("=")
        is_kept = kind.kind in "iu" or kind == np.float32
        yield [pa.array(self._array[:, j].astype(kind if is_kept else float)) for j in columns]

    def write_filled(self, stream: BinaryIO, fills: Mapping[int, Fill]) -> None:
        kind = self._array.dtype
        keeps_type = kind.kind == "f" or all(_holds(kind, fill.values) for fill in fills.values())
        array = self._array.astype(kind if keeps_type else np.float64)
        for column, fill in fills.items():
            array[fill.rows, column] = fill.values
        write_array(stream, array, self.format, self._key)


def first_index_of(format: str) -> int:
    """Matrix Market counts rows and columns from 1, and NumPy from 0."""
    return int(format == "mtx")


def _holds(kind: np.dtype, values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.all(values.astype(kind) == values))


@dataclass(frozen=True)
class SparseFile:
    """The stored entries of a sparse matrix, in the file's order."""

    name: str
    format: str
    entries: Any
    description: str


def write_array(stream: BinaryIO, array: np.ndarray, format: str, key: str = "") -> None:
    if format == "npy":
        # np.save fails on a pipe, and hides the cause of a failed write.
        np.lib.format.write_array_header_1_0(
            stream, {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
        )
        stream.write(np.ascontiguousarray(array).data)
    elif format == "mtx":
        from scipy import io

        text = BytesIO()
        io.mmwrite(text, array, symmetry="general")
        stream.write(text.getvalue())
    else:
        members: dict[str, Any] = {key or "arr_0": array}
        np.savez(stream, **members)


def write_sparse(stream: BinaryIO, array: np.ndarray) -> None:
    """Write every cell as a stored entry, zeros included, for `scipy.sparse.load_npz`."""
    from scipy import sparse

    height, width = array.shape
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    matrix = sparse.csr_array((array.ravel(), columns, np.arange(height + 1) * width), array.shape)
    sparse.save_npz(stream, matrix, compressed=False)
