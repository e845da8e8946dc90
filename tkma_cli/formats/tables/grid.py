"""New files of rows and columns, written a block at a time: text, a workbook or Parquet."""

from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.dialect import Dialect
from tkma_cli.formats.tables.numbers import as_text
from tkma_cli.formats.tables.target import Target

Blocks = Iterable[Sequence[pa.Array]]


def write_grid(target: Target, header: Sequence[str], blocks: Blocks) -> None:
    """An empty `header` writes none. There is at least one block."""
    with target.open() as stream:
        if target.format == "xlsx":
            _write_workbook(stream, header, blocks)
        elif target.format == "parquet":
            _write_parquet(stream, header, blocks)
        else:
            _write_text(stream, header, blocks, target.dialect)


def as_integers(cells: pa.Array) -> pa.Array:
    """Text as integers if they spell it exactly, as 007 does not. Otherwise as it is."""
    is_plain = pc.all(pc.match_substring_regex(cells, r"^(0|-?[1-9]\d{0,14})$")).as_py()
    return cells.cast(pa.int64()) if is_plain else cells


def _write_text(stream: BinaryIO, header: Sequence[str], blocks: Blocks, dialect: Dialect) -> None:
    encoding = dialect.encoding
    stream.write(encoding.mark)
    if header:
        stream.write(encoding.encode(_as_lines([pa.array([name]) for name in header], dialect)))
    for block in blocks:
        if len(block[0]):
            stream.write(encoding.encode(_as_lines(block, dialect)))


def _as_lines(columns: Sequence[pa.Array], dialect: Dialect) -> bytes:
    # Arrow's own writer quotes either all text or none, and takes no separator such as ::.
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


def _write_workbook(stream: BinaryIO, header: Sequence[str], blocks: Blocks) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    if header:
        sheet.append([_as_cell(sheet, name) for name in header])
    for block in blocks:
        for row in zip(*(column.to_pylist() for column in block), strict=True):
            sheet.append([_as_cell(sheet, value) for value in row])
    book.save(stream)


def _as_cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, KNOWN_TYPES, WriteOnlyCell

    is_inexact = isinstance(value, int) and abs(value) >= 10**15
    is_foreign = getattr(value, "tzinfo", None) or not isinstance(value, KNOWN_TYPES)
    if not (is_inexact or is_foreign or isinstance(value, str | bytes)):
        return value
    # A workbook spells control characters so, since XML cannot hold them.
    text = ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"  # openpyxl takes =A1 for a formula, and #N/A for an error.
    return cell if text else None


def _write_parquet(stream: BinaryIO, header: Sequence[str], blocks: Blocks) -> None:
    from pyarrow import parquet

    tables = (
        pa.table(
            [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in block],
            names=list(header) or [str(j + 1) for j in range(len(block))],
        )
        for block in blocks
    )
    first = next(tables)
    with parquet.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
