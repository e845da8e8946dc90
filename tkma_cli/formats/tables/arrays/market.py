"""Matrix Market files, read by SciPy. The size in the header is checked first."""

import re
from io import BytesIO
from typing import BinaryIO

from scipy import io

from tkma_cli.formats.tables.arrays.sheet import ArraySheet, SparseFile
from tkma_cli.formats.tables.decoding import decoding
from tkma_cli.formats.tables.sheet import require_sparse_memory, require_table_memory
from tkma_cli.formats.tables.triplets.pairs import warn_of_long_values
from tkma_cli.runtime.errors import InputError

_COMMENT = re.compile(rb"%[^\n]*+")
_NUMBERS = re.compile(
    rb"(?:\s*+[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|nan|inf(?:inity)?)(?!\S))*+\s*+",
    re.IGNORECASE,
)
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def read_market(stream: BinaryIO, name: str) -> SparseFile | ArraySheet:
    with decoding(name):
        banner, body = _split(stream.read(1 << 20))
        if b"vector" in banner:
            raise InputError(f"{name}: holds a vector, but completion needs a matrix.")
        height, width, count, form, field, symmetry = io.mminfo(BytesIO(banner + body.lstrip()))
    if field == "complex":
        raise InputError(f"{name}: holds complex numbers. Complete each part by itself.")
    if form == "array":
        require_table_memory(name, height, width)
    else:
        require_sparse_memory(name, height, width, count * (1 if symmetry == "general" else 2))
    stream.seek(0)
    banner, body = _split(stream.read())
    _check_numbers(body, name)
    # SciPy would cut 1.5 short in a file of integers, and 1.5D2 in any file.
    banner = re.sub(rb"\S*integer", b"real", banner)
    with decoding(name):
        matrix = io.mmread(BytesIO(banner + body.translate(_FORTRAN_EXPONENTS)))
    if form == "array":
        if field == "integer" and matrix.size:
            warn_of_long_values(name, matrix)
        return ArraySheet(matrix, name, "mtx")
    return SparseFile(name, "mtx", matrix, f"Matrix Market, {field} {symmetry}")


def _split(text: bytes) -> tuple[bytes, bytes]:
    """The banner and the lines under it, as SciPy expects them: no plus signs or comments."""
    text = text.removeprefix(b"\xef\xbb\xbf").lstrip().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    banner, _, body = text.partition(b"\n")
    body = _COMMENT.sub(b"", body)
    for space in (b" ", b"\t", b"\n"):
        body = body.replace(space + b"+", space)
    return b" ".join([b"%%MatrixMarket", *banner.lower().split()[1:]]) + b"\n", body + b"\n"


def _check_numbers(body: bytes, name: str) -> None:
    """SciPy would read 1,5 as 1 without a word."""
    numbers = _NUMBERS.match(body)
    if numbers and (end := numbers.end()) < len(body):
        line, word = body.count(b"\n", 0, end) + 2, body[end : end + 40].split()[0]
        raise InputError(
            f"{name}, line {line}: {word.decode(errors='replace')!r} is not a number. Correct it."
        )
