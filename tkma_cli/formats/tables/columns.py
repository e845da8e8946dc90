"""Which columns of a table are modelled, and which pass through."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.numbers import (
    Markers,
    as_mask,
    choose_marks,
    is_text,
    parse_numbers,
    trimmed,
    weigh_marks,
)
from tkma_cli.formats.tables.sheet import Sheet, abridge, count_of
from tkma_cli.formats.tables.spelling import fold, names_a_date, names_an_id
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import warn

# Words are strays, and the column numeric, if they are this rare, or one or two markers.
_STRAY_SHARE = 0.1
# A shorter run 1, 2, 3, … may well be data.
_SHORTEST_INDEX = 8


@dataclass(frozen=True, eq=False)
class Column:
    cells: pa.Array
    mark: str
    values: np.ndarray
    """NaN at holes and at words."""
    is_word: np.ndarray

    @property
    def is_blank(self) -> np.ndarray:
        if is_text(self.cells):
            return as_mask(pc.binary_length(trimmed(self.cells))) == 0
        return as_mask(self.cells.is_null())

    def text_at(self, row: int) -> str:
        return str(trimmed(self.cells.slice(row, 1))[0].as_py())


def parse_columns(sheet: Sheet, cells: Sequence[pa.Array], hints: Hints) -> list[Column]:
    if hints.decimal:
        marks = [hints.decimal] * len(cells)
    else:
        separator = sheet.dialect.separator if sheet.dialect else ","
        marks = choose_marks([weigh_marks(column) for column in cells], separator, sheet.name)
    markers = Markers.of(hints.missing)
    return [
        Column(column, mark, *parse_numbers(column, mark, markers))
        for column, mark in zip(cells, marks, strict=True)
    ]


def holds_numbers(column: Column, rows: np.ndarray) -> bool:
    """Numbers, apart from holes and a few stray words."""
    numbers = np.count_nonzero(~np.isnan(column.values[rows]))
    words = rows[column.is_word[rows]]
    if not numbers or len(words) > numbers:
        return False
    is_rare = bool(len(words) <= _STRAY_SHARE * numbers)
    kinds = len(trimmed(column.cells.take(words)).unique())
    return is_rare or kinds == 1 or (kinds == 2 and bool(len(words) <= numbers / 2))


def find_roles(sheet: Sheet, columns: Sequence[Column], rows: np.ndarray) -> list[str]:
    """For each column: number, empty, text, id or date."""
    if sheet.is_bare:
        return ["number"] * len(columns)
    roles = [_role(sheet, j, column, rows) for j, column in enumerate(columns)]
    first = next((j for j, role in enumerate(roles) if role != "empty"), 0)
    if roles[first] == "number" and _is_index(sheet, first, columns[first].values[rows], roles):
        roles[first] = "id"
    return roles


def _role(sheet: Sheet, j: int, column: Column, rows: np.ndarray) -> str:
    name = sheet.header[j] if sheet.header else ""
    values = column.values[rows]
    known = values[~np.isnan(values)]
    if pa.types.is_temporal(column.cells.type) or (names_a_date(name) and len(known)):
        return "date"
    if not len(known):
        return "text" if column.is_word[rows].any() else "empty"
    is_whole, is_full = bool(np.all(known == np.round(known))), len(known) == len(values)
    if is_whole and (names_an_id(name) or _has_leading_zeros(column)):
        return "id"
    # With holes, a time is a measurement; a column of Unix times or serial numbers has none.
    if (is_full and fold(name) == "time") or (is_whole and _are_days(known)):
        return "date"
    if is_full and is_whole and _are_serials(known):
        return "id"
    return "number" if holds_numbers(column, rows) else "text"


def _has_leading_zeros(column: Column) -> bool:
    cells = column.cells[:1000]
    return is_text(cells) and bool(pc.any(pc.match_substring_regex(cells, r"^ *0\d+ *$")).as_py())


def _are_days(values: np.ndarray) -> bool:
    """Such as 20240131."""
    if len(values) < 3 or not 1900_00_00 < values.min() <= values.max() < 2100_00_00:
        return False
    months, days = values // 100 % 100, values % 100
    return bool(np.all((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)))


def _are_serials(values: np.ndarray) -> bool:
    is_narrow = 1e9 <= values.min() <= values.max() < 2 * values.min()
    return bool(is_narrow and len(np.unique(values)) == len(values) >= _SHORTEST_INDEX)


def _is_index(sheet: Sheet, j: int, values: np.ndarray, roles: list[str]) -> bool:
    """A first column that is unnamed under a header, or that counts the rows."""
    if np.isnan(values).any() or roles.count("number") < 2:
        return False
    if sheet.header and not sheet.header[j] and any(sheet.header):
        return True
    counts = len(values) >= _SHORTEST_INDEX and np.all(np.diff(values) == 1)
    return bool(counts and values[0].is_integer() and roles.count("number") > 2)


def match_names(sheet: Sheet, names: Sequence[str], has_names: bool) -> dict[int, int]:
    """For each of a model's columns that the sheet has: sheet's column → model's column."""
    if not (sheet.header and has_names):
        # A table's unnamed columns count from 1; an array's count from 0, and are all modelled.
        places = [] if has_names or names[0] == "0" else [int(name) - 1 for name in names]
        if sheet.width == len(names) or not places or max(places) >= sheet.width:
            places = list(range(sheet.width))
        if len(places) != len(names):
            raise InputError(
                f"{sheet.name}: has {count_of(sheet.width, 'column')} and the model has "
                f"{len(names)}, and without names on both sides they are matched by position. "
                "Give the same columns, or a header."
            )
        return {j: k for k, j in enumerate(places)}
    ours, theirs = _numbered(sheet.header), _numbered(names)
    matched = {ours[key]: k for key, k in theirs.items() if key in ours}
    if not matched:
        raise InputError(f"{sheet.name}: has none of the model's columns: {abridge(names)}.")
    if absent := [names[k] for key, k in theirs.items() if key not in ours]:
        warn(f"{sheet.name}: lacks {abridge(absent)}, which the model takes as unobserved.")
    return dict(sorted(matched.items()))


def _numbered(names: Sequence[str]) -> dict[tuple[str, int], int]:
    """Keys that tell equal names apart by their order."""
    seen: Counter[str] = Counter()
    keys = {}
    for j, name in enumerate(map(fold, names)):
        seen[name] += 1
        keys[name, seen[name]] = j
    return keys
