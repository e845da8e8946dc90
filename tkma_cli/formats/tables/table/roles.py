"""What each column of a table holds: numbers, text, ids, dates or nothing."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.names import (
    fold,
    may_name_a_time,
    may_name_an_id,
    names_a_date,
    names_an_id,
)
from tkma_cli.formats.tables.cells.numbers import is_text, trimmed
from tkma_cli.formats.tables.cells.times import YEARS, are_day_numbers, are_times, are_unix_times
from tkma_cli.formats.tables.sheet import Sheet
from tkma_cli.formats.tables.table.columns import Column

# A column is still numeric if words are this rare in it, or are one or two markers.
_STRAY_SHARE = 0.1
# A shorter run 1, 2, 3, … may well be data.
_SHORTEST_INDEX = 8


def find_roles(sheet: Sheet, columns: Sequence[Column], rows: np.ndarray) -> list[str]:
    """For each column: number, empty, text, id or date."""
    if sheet.is_array:
        return ["number"] * len(columns)
    roles = [find_role(sheet.name_of(j), column, rows) for j, column in enumerate(columns)]
    first = next((j for j, role in enumerate(roles) if role != "empty"), 0)
    if roles[first] == "number" and _is_index(sheet, first, columns[first].values[rows], roles):
        roles[first] = "id"
    return roles


def find_role(name: str, column: Column, rows: np.ndarray) -> str:
    values = column.values[rows]
    known, words = values[~np.isnan(values)], rows[column.is_word[rows]]
    if len(words) > len(known):
        return "date" if are_times(column.cells.take(words)) else "text"
    if not len(known):
        return "empty"
    if np.isinf(known).any():
        return "number"
    is_whole, is_full = bool(np.all(known == np.round(known))), len(known) == len(values)
    if _are_dates(name, known, is_full) or (is_whole and are_day_numbers(known)):
        return "date"
    if is_whole and _are_ids(name, column, known, is_full):
        return "id"
    kinds = len(trimmed(column.cells.take(words)).unique())
    are_markers = kinds == 1 or (kinds == 2 and len(words) <= len(known) / 2)
    return "number" if are_markers or len(words) <= _STRAY_SHARE * len(known) else "text"


def _are_dates(name: str, known: np.ndarray, is_full: bool) -> bool:
    """Whether numbers are dates. With holes, a `time` or a `date_score` is a measurement."""
    if names_a_date(name):
        # Years, a spreadsheet's day numbers, and months such as 202401.
        spans = (YEARS[0], YEARS[-1]), (10_000, 80_000), (1900_00, 2100_00)
        is_plausible = any(low <= known.min() <= known.max() <= high for low, high in spans)
        return is_full or is_plausible or name.isalpha() or are_unix_times(known)
    return (is_full and fold(name) == "time") or (may_name_a_time(name) and are_unix_times(known))


def _are_ids(name: str, column: Column, known: np.ndarray, is_full: bool) -> bool:
    """Whether whole numbers label their rows, rather than measure something."""
    low, high = known.min(), known.max()
    if names_an_id(name) or _has_leading_zeros(column) or 2 * column.is_long.sum() >= len(known):
        return True
    # An account's balance is an amount, but its number has a fixed length.
    if may_name_an_id(name) and 1e5 <= low <= high < 10 * low and np.any(known % 10):
        return True
    if low < 1e9 or high >= 2 * low:
        return False
    is_distinct = is_full and len(np.unique(known)) == len(known) >= _SHORTEST_INDEX
    return bool(is_distinct or 0 < high - low < low / 1e4)


def _has_leading_zeros(column: Column) -> bool:
    cells = column.cells
    return is_text(cells) and bool(pc.any(pc.match_substring_regex(cells, r"^ *0\d+ *$")).as_py())


def _is_index(sheet: Sheet, j: int, values: np.ndarray, roles: list[str]) -> bool:
    """Whether the first column has no name under a header, or counts the rows."""
    if not np.isfinite(values).all() or roles.count("number") < 2:
        return False
    if sheet.header and not sheet.header[j] and any(sheet.header):
        return True
    counts = len(values) >= _SHORTEST_INDEX and np.all(np.diff(values) == 1)
    return bool(counts and values[0].is_integer() and roles.count("number") > 2)
