"""Excel workbooks. openpyxl reads the values; the holes are filled in the sheet's own XML."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, time
from io import BytesIO
from itertools import islice
from typing import Any, BinaryIO

import openpyxl
import pyarrow as pa

from tkma_cli.formats.tables.frame import find_frame
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import Fill, Sheet, count_of
from tkma_cli.formats.tables.sheet_xml import fill_cells
from tkma_cli.formats.tables.spelling import fold, is_hole, is_number
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory
from tkma_cli.runtime.messages import warn

_SAMPLE_ROWS = 200


class WorkbookSheet(Sheet):
    format = "xlsx"

    def __init__(self, stream: BinaryIO, name: str, hints: Hints) -> None:
        self.name = name
        self._bytes = stream.read()
        with zipfile.ZipFile(BytesIO(self._bytes)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            require_memory(4 * unpacked, f"{name}: this workbook", "Save the sheet as CSV.")
            # The parts that are only copied would otherwise show their damage after the solving.
            if part := archive.testzip():
                raise InputError(f"{name}: is damaged, in its part {part}.")
        book = openpyxl.load_workbook(BytesIO(self._bytes), read_only=True, data_only=True)
        sheet = _choose_sheet(book.worksheets, name, hints.sheet)
        self._title, self._member = sheet.title, sheet._worksheet_path
        self._is_one_of_several = len(book.worksheets) > 1
        rows = list(_rows_of(sheet))
        self.width = max(map(len, rows), default=1)
        rows = [row + (None,) * (self.width - len(row)) for row in rows]
        if (hints.header or 0) > len(rows):
            raise InputError(f"{name}: has no row {hints.header}, which --header names.")
        top = [list(map(_as_typed, row)) for row in rows[: (hints.header or 0) + _SAMPLE_ROWS]]
        self._frame = find_frame(top, hints)
        if self._frame.header is not None:
            self.header = top[self._frame.header]
        self._has_titles = self._frame.first > (self.header is not None)
        self.has_more_than_table = self._has_titles or self._is_one_of_several
        body = rows[self._frame.first :]
        self._columns = [_as_array([row[j] for row in body]) for j in range(self.width)]

    def describe(self) -> list[str]:
        header = self._frame.header
        return [
            f"sheet {self._title}" + (" (--sheet picks another)" * self._is_one_of_several),
            "no header" if header is None else f"header in row {header + 1}",
            *([f"data from row {self.number_of(0)}"] if self._has_titles else []),
        ]

    def number_of(self, row: int) -> int:
        return self._frame.first + row + 1

    def estimate_height(self) -> int:
        return len(self._columns[0])

    def load(self) -> None:
        """It is in memory from the start."""

    def batches(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [self._columns[j] for j in columns]

    def write_filled(self, stream: BinaryIO, fills: Mapping[int, Fill]) -> None:
        if not fills:
            stream.write(self._bytes)
            return
        values: dict[int, dict[int, float]] = {}
        for column, fill in fills.items():
            rounded = fill.style.round(fill.values).tolist()
            for row, value in zip(fill.rows.tolist(), rounded, strict=True):
                values.setdefault(self.number_of(row), {})[column + 1] = value
        with zipfile.ZipFile(BytesIO(self._bytes)) as old, zipfile.ZipFile(stream, "w") as new:
            for member in old.infolist():
                content = old.read(member)
                if member.filename == self._member:
                    content, formulas = fill_cells(content, values)
                elif member.filename == "xl/workbook.xml" and b"fullCalcOnLoad" not in content:
                    # Formulas that read the holes hold stale results until they are recalculated.
                    content = re.sub(rb"(<(?:\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', content)
                new.writestr(member, content)
        if formulas:
            warn(f"{self.name}: left as they were: {count_of(formulas, 'formula')} with no value.")


def _choose_sheet(sheets: list[Any], name: str, title: str | None) -> Any:
    """The named sheet, or else the first visible one that holds a table of numbers."""
    if title is not None:
        named = [sheet for sheet in sheets if fold(sheet.title) == fold(title)]
        if not named:
            titles = ", ".join(sheet.title for sheet in sheets)
            raise InputError(f"{name}: --sheet is {title!r}, but the sheets are: {titles}.")
        return named[0]
    return max(sheets, key=lambda sheet: (sheet.sheet_state == "visible", _count_numbers(sheet)))


def _count_numbers(sheet: Any) -> int:
    """Up to a few: a cover sheet has its year or version too."""
    cells = (cell for row in islice(_rows_of(sheet), _SAMPLE_ROWS) for cell in row)
    return min(6, sum(is_number(_as_typed(cell)) for cell in cells))


def _rows_of(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs declare a wrong size, and a formatted but empty cell may lie far to the right.
    sheet.reset_dimensions()
    for row in sheet.iter_rows(values_only=True):
        end = max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0)
        yield tuple(row[:end])


def _as_typed(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell).strip()


def _as_array(cells: list[Any]) -> pa.Array:
    """A column in its own type where it has one, and otherwise as text."""
    kinds = {type(cell) for cell in cells if not (isinstance(cell, str) and is_hole(cell))}
    kinds.discard(type(None))
    if kinds and str not in kinds and (len(kinds) == 1 or kinds == {int, float}):
        with suppress(pa.ArrowException, OverflowError):
            return pa.array([None if isinstance(cell, str) else cell for cell in cells])
    return pa.array([cell if isinstance(cell, str) else _as_typed(cell) for cell in cells], "str")
