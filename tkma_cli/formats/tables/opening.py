"""A file's format, told from its first bytes rather than from its name."""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from tkma_cli.formats.files import input_name, open_input
from tkma_cli.formats.tables.arrays.npy import read_npy, read_npz
from tkma_cli.formats.tables.arrays.sheet import SparseFile
from tkma_cli.formats.tables.decoding import decoding
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import Sheet
from tkma_cli.formats.tables.text.sheet import TextSheet
from tkma_cli.runtime.errors import InputError

_IMAGE = "is an image, not a table. tkma denoise takes images."
_ARCHIVE = "is packed in a form that tkma does not read. Unpack it, or use gzip."
_OTHER_KINDS = {
    (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF87a", b"GIF89a"): _IMAGE,
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"): _ARCHIVE,
    (b"\xd0\xcf\x11\xe0",): "is an .xls workbook, or has a password. Save it as a plain .xlsx.",
    (b"%PDF-",): "is a PDF document, not a table.",
    (b"PARE\x15",): "is an encrypted Parquet file. Save it without encryption.",
    (b"ARROW1\0", b"FEA1\0"): "is a Feather file. Save it as Parquet or CSV.",
    (b"\x89HDF", b"MATLAB 5.0", b"SQLite format 3", b"$FL2@", b"$FL3@", b"<stata_dta>"): (
        "is an HDF5, MATLAB, SQLite, SPSS or Stata file. Export the table as CSV or Parquet."
    ),
}
_STREAM_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)


@contextmanager
def open_matrix(path: Path, hints: Hints) -> Iterator[Sheet | SparseFile]:
    """The file's cells. gzip and zip are unpacked as they are read, so their errors end here."""
    name = input_name(path)
    with open_input(path) as stream, decoding(name, *_STREAM_ERRORS):
        yield _open(stream, name, hints)


def _open(stream: BinaryIO, name: str, hints: Hints) -> Sheet | SparseFile:
    if _peek(stream).startswith(b"\x1f\x8b"):
        stream = cast(BinaryIO, gzip.GzipFile(fileobj=stream, mode="rb"))
    head = _peek(stream)
    for starts, complaint in _OTHER_KINDS.items():
        if head.startswith(starts):
            raise InputError(f"{name}: {complaint}")
    if head.startswith(b"\x93NUMPY"):
        return read_npy(stream, name)
    if head.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(b"%%matrixmarket"):
        from tkma_cli.formats.tables.arrays.market import read_market

        return read_market(stream, name)
    if head.startswith((b"PAR1\x15", b"PAR1\x26")):
        from tkma_cli.formats.tables.parquet import ParquetSheet

        return ParquetSheet(stream, name)
    if head.startswith(b"PK\x03\x04"):
        return _open_zip(stream, name, hints)
    if name.lower().removesuffix(".gz").endswith(".mtx"):
        raise InputError(f"{name}: does not start with %%MatrixMarket, as such a file must.")
    return TextSheet(stream, name, hints)


def _peek(stream: BinaryIO) -> bytes:
    head = stream.read(64)
    stream.seek(0)
    return head


def _open_zip(stream: BinaryIO, name: str, hints: Hints) -> Sheet | SparseFile:
    with decoding(name), zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{name}: is a zip archive with a password. Unpack it first.")
    stream.seek(0)
    if all(member.endswith(".npy") for member in members):
        return read_npz(stream, name)
    if "xl/workbook.xml" in members:
        from tkma_cli.formats.tables.excel.sheet import WorkbookSheet

        return WorkbookSheet(stream, name, hints)
    if "xl/workbook.bin" in members or "content.xml" in members:
        raise InputError(f"{name}: is an .xlsb or .ods workbook. Save it as .xlsx or CSV.")
    raise InputError(f"{name}: is a zip archive, but no .xlsx or .npz. Unpack it, or save as CSV.")
