"""Matrix Market files, read by SciPy, and judged by their header before that."""

import re
from io import BytesIO
from typing import BinaryIO

from scipy import io

from tkma_cli.formats.tables.arrays import ArraySheet, SparseFile, require_sparse_memory
from tkma_cli.formats.tables.sheet import require_table_memory
from tkma_cli.runtime.errors import InputError

_PREAMBLE = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*+")
_ENTRIES = re.compile(
    rb"(?:\s*+[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|nan|inf(?:inity)?)(?!\S))*+\s*+",
    re.IGNORECASE,
)
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def read_market(stream: BinaryIO, name: str) -> SparseFile | ArraySheet:
    height, width, count, form, field, symmetry = io.mminfo(BytesIO(_plain(stream.read(1 << 20))))
    if field == "complex":
        raise InputError(f"{name}: holds complex numbers. Complete each part by itself.")
    if form == "array":
        require_table_memory(name, height, width)
    else:
        require_sparse_memory(name, height, width, count * (1 if symmetry == "general" else 2))
    stream.seek(0)
    matrix = io.mmread(BytesIO(_checked(_plain(stream.read()), name)))
    if form == "array":
        return ArraySheet(matrix, name, "mtx")
    return SparseFile(name, "mtx", matrix, f"Matrix Market, {field} {symmetry}")


def _plain(text: bytes) -> bytes:
    """With the exact banner and the line ends that SciPy expects."""
    after_banner = text.removeprefix(b"\xef\xbb\xbf").lstrip()[len(b"%%MatrixMarket") :]
    return b"%%MatrixMarket" + after_banner.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"


def _checked(text: bytes, name: str) -> bytes:
    """SciPy would silently cut short 1,5 or 1.5D2, and 1.5 in a file of integers."""
    start = _end_of(_PREAMBLE, text, 0)
    end = _end_of(_ENTRIES, text, start)
    if end < len(text):
        line, word = text.count(b"\n", 0, end) + 1, text[end : end + 40].split()[0]
        raise InputError(
            f"{name}, line {line}: {word.decode(errors='replace')!r} is not a number. Correct it."
        )
    preamble = re.sub(rb"(?i)(?<=\s)integer\b", b"real", text[:start], count=1)
    return preamble + text[start:].translate(_FORTRAN_EXPONENTS)


def _end_of(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start
