"""New workbooks. A value that a cell's own types would change is written as text."""

import math
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from io import BytesIO
from typing import Any, BinaryIO

import openpyxl
import pyarrow as pa
from openpyxl.cell import WriteOnlyCell

from tkma_cli.formats.tables.cells.numbers import as_text
from tkma_cli.formats.tables.excel.patching import escape_controls
from tkma_cli.runtime.errors import InputError

_LONGEST_TEXT = 32_767


def write_workbook(
    stream: BinaryIO, header: Sequence[str], blocks: Iterable[Sequence[pa.Array]]
) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    try:
        if header:
            sheet.append([_as_cell(sheet, name) for name in header])
        for block in blocks:
            for row in zip(*map(_as_values, block), strict=True):
                sheet.append([_as_cell(sheet, value) for value in row])
    finally:
        # Left open, its temporary file would print a traceback when it is collected.
        sheet.close()
    # After a failed write, openpyxl would leave its archive open too.
    book.save(packed := BytesIO())
    stream.write(packed.getvalue())


def _as_values(cells: pa.Array) -> list[Any]:
    """A cell holds times to the millisecond and with no zone, so other times become text."""
    kind = cells.type
    if hasattr(kind, "unit"):
        is_clock, is_span = pa.types.is_time(kind), pa.types.is_duration(kind)
        coarse = pa.time32 if is_clock else pa.duration if is_span else pa.timestamp
        try:
            cells = as_text(cells) if getattr(kind, "tz", None) else cells.cast(coarse("ms"))
        except pa.ArrowInvalid:
            cells = as_text(cells)
    return list(cells.to_pylist())


def _as_cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, Decimal) and Decimal(f"{value:.15g}") == value:
        value = float(value)
    if isinstance(value, float) and math.isfinite(value):
        # openpyxl writes 16 digits, and some floats need 17.
        return value if float(f"{value:.16g}") == value else _typed(sheet, repr(value), "n")
    if (
        isinstance(value, time | timedelta | None)
        or (isinstance(value, int) and abs(value) < 10**15)
        or (isinstance(value, date) and value.year >= 1900)
    ):
        return value
    text = escape_controls(str(value))
    if len(text) > _LONGEST_TEXT:
        raise InputError(
            f"A workbook's cell holds {_LONGEST_TEXT:,} characters, but {text[:20]!r}… has "
            f"{len(text):,}. Write .csv or .parquet."
        )
    # Without a stated type, openpyxl takes =A1 for a formula, and #N/A for an error.
    return _typed(sheet, text, "s") if text and value == value else None


def _typed(sheet: Any, text: str, data_type: str) -> Any:
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = data_type
    return cell
