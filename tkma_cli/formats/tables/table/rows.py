"""Which rows of a table hold data: not blank ones, headings, repeated headers, totals or notes."""

import re
from collections.abc import Sequence

import numpy as np

from tkma_cli.formats.tables.cells.names import fold
from tkma_cli.formats.tables.cells.spelling import is_number
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.formats.tables.table.columns import Column
from tkma_cli.runtime.messages import note, warn

TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[#*©†`]|(sources?|notes?|data from|last updated)\b", re.IGNORECASE)
_LONGEST_FOOTER = 50


def find_data_rows(sheet: Sheet, columns: Sequence[Column]) -> np.ndarray:
    if sheet.is_array or sheet.format == "parquet":
        return np.arange(len(columns[0].cells))
    filled = sum(~column.is_blank for column in columns) + np.zeros(1, int)
    rows = np.flatnonzero(filled)
    if not len(rows):
        return rows
    width = sum(not column.is_blank.all() for column in columns)
    headings = [down.start for down, across in sheet.merges if len(across) >= max(2, width)]
    rows = np.setdiff1d(rows, [*_repeated_headers(sheet, columns), *headings]).astype(int)
    end = _footer_start(columns, rows, filled)
    if end < len(rows):
        note(f"{sheet.place(rows[end])}: from here on are totals or notes, which pass through.")
    if end and (blank := np.flatnonzero(filled[rows[0] : rows[end - 1]] == 0) + rows[0]).size:
        warn(
            f"{sheet.place(blank[0])}: is blank, and stays so ({count_of(len(blank), 'row')} in "
            "all). Write NA in a row to have it filled."
        )
    return rows[:end]


def _repeated_headers(sheet: Sheet, columns: Sequence[Column]) -> list[int]:
    """The rows that repeat the header, as they do where several files were joined."""
    header = [fold(name) for name in sheet.header or []]
    named = [column for name, column in zip(header, columns, strict=False) if name]
    if len(named) < 2:
        return []
    sparsest = min(named, key=lambda column: column.is_word.sum())
    return [
        row
        for row in np.flatnonzero(sparsest.is_word)[:1000].tolist()
        if [fold(column.text_at(row)).lstrip("\ufeff") for column in columns] == header
    ]


def _footer_start(columns: Sequence[Column], rows: np.ndarray, filled: np.ndarray) -> int:
    first = next(column for column in columns if not column.is_blank.all())
    labels_are_numbers = first.is_word[rows].mean() < 0.5
    start = len(rows)
    for at in range(len(rows) - 1, max(0, len(rows) - _LONGEST_FOOTER), -1):
        row = rows[at]
        label = first.text_at(row)
        if TOTAL.fullmatch(label):
            # A label that earlier rows have too names a group, not the totals.
            if any(first.text_at(other) == label for other in rows[max(0, at - 200) : at]):
                break
            start = at
        elif filled[row] > 1 or not first.is_word[row] or is_number(label):
            break
        elif labels_are_numbers or _FOOTNOTE.match(label) or rows[at - 1] < row - 1:
            start = at
    return start
