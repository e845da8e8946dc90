"""Cells that cannot be modelled, each refused with its place and a way out."""

import numpy as np
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.numbers import is_text
from tkma_cli.formats.tables.cells.spelling import UNIT, is_number
from tkma_cli.formats.tables.sheet import Sheet
from tkma_cli.formats.tables.table.columns import Column
from tkma_cli.runtime.errors import InputError


def check_numbers(sheet: Sheet, j: int, column: Column, rows: np.ndarray) -> None:
    """Refuse words, infinities and mixed units in a column that is to be modelled."""
    words, infinite = rows[column.is_word[rows]], rows[np.isinf(column.values[rows])]
    if len(words):
        other_way = f"--ignore {sheet.label(j)!r} to leave the column alone"
        raise not_a_number(sheet.place(words[0], j), column.text_at(words[0]), other_way)
    if len(infinite):
        raise not_finite(sheet.place(infinite[0], j), column.text_at(infinite[0]))
    if clash := _clashing_units(column, rows):
        one, other = map(column.text_at, clash)
        raise InputError(
            f"{sheet.place(clash[1], j)}: {other!r} has another unit than {one!r} above it. "
            f"Use one unit, or pass --ignore {sheet.label(j)!r}."
        )


def _clashing_units(column: Column, rows: np.ndarray) -> tuple[int, int] | None:
    """The rows of, say, $5 and €6, or of 5% and 0.06. $5 and a plain 6 do not clash."""
    if not (is_text(column.cells) and pc.any(pc.match_substring_regex(column.cells, UNIT)).as_py()):
        return None
    rows = rows[np.abs(column.values[rows]) > 0]
    units = pc.replace_substring_regex(column.cells.take(rows), f"[^{UNIT[1:]}", "").to_pylist()
    has_percents = "%" in units
    marked = [(row, unit) for row, unit in zip(rows, units, strict=True) if unit or has_percents]
    return next(((marked[0][0], row) for row, unit in marked if unit != marked[0][1]), None)


def not_a_number(place: str, cell: str, other_way: str) -> InputError:
    if is_number(cell):
        return InputError(
            f"{place}: {cell!r} does not fit the decimal mark of the other numbers. "
            "Correct it, or pass --decimal."
        )
    return InputError(
        f"{place}: {cell!r} is not a number. Correct it, or pass --missing {cell!r} "
        f"if it marks a hole, or {other_way}."
    )


def not_finite(place: str, cell: str) -> InputError:
    return InputError(
        f"{place}: {cell} is infinite. Correct it, or pass --missing {cell} to make it a hole."
    )
