"""New text files. Arrow's own writer quotes all text or none, and takes no :: separator."""

from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.numbers import as_text
from tkma_cli.formats.tables.text.dialect import Dialect


def write_text(
    stream: BinaryIO, header: Sequence[str], blocks: Iterable[Sequence[pa.Array]], dialect: Dialect
) -> None:
    encoding = dialect.encoding
    stream.write(encoding.mark)
    if header:
        stream.write(encoding.encode(_as_lines([pa.array([name]) for name in header], dialect)))
    for block in blocks:
        if len(block[0]):
            stream.write(encoding.encode(_as_lines(block, dialect)))


def _as_lines(columns: Sequence[pa.Array], dialect: Dialect) -> bytes:
    cells = [_quoted(column, dialect) for column in columns]
    lines = pc.binary_join_element_wise(*cells, dialect.separator)
    together = pa.ListArray.from_arrays(np.array([0, len(lines)], np.int32), lines)
    return (
        bytes(pc.binary_join(together, dialect.line_end)[0].as_buffer()) + dialect.line_end.encode()
    )


def _quoted(cells: pa.Array, dialect: Dialect) -> pa.Array:
    if pa.types.is_dictionary(cells.type) and len(cells.dictionary) < len(cells):
        return _quoted(cells.dictionary, dialect).take(cells.indices)
    return dialect.quoted(as_text(cells))
