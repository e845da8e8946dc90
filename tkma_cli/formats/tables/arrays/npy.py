"""NumPy's .npy and SciPy's .npz. The size in the header is checked before any data is read."""

import math
import zipfile
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from tkma_cli.formats.tables.arrays.sheet import ArraySheet, SparseFile
from tkma_cli.formats.tables.decoding import decoding
from tkma_cli.formats.tables.sheet import require_sparse_memory, require_table_memory
from tkma_cli.runtime.errors import InputError


def read_npy(stream: IO[bytes], name: str, key: str = "") -> ArraySheet:
    shape, dtype = _read_header(stream, name)
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(
            f"{name}: holds {dtype} in the shape {shape}, but a matrix has two axes of reals."
        )
    require_table_memory(name, *shape)
    stream.seek(0)
    with decoding(name):
        array = npy.read_array(stream)
    return ArraySheet(array, name, "npz" if key else "npy", key)


def _read_header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
    with decoding(name):
        major, _ = npy.read_magic(stream)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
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
        with decoding(name):
            shape = npy.read_array(archive.open("shape.npy")).ravel().tolist()
        stored, dtype = _read_header(archive.open("data.npy"), name)
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(f"{name}: is not a matrix of real numbers: it has {dtype} in {shape}.")
    require_sparse_memory(name, shape[0], shape[1], math.prod(stored))
    from scipy import sparse

    stream.seek(0)
    with decoding(name):
        matrix = sparse.load_npz(stream)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return SparseFile(name, "npz", matrix.tocoo(), f"SciPy {matrix.format}")
