"""A sheet's columns parsed as numbers, and matched with a saved model's columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.names import fold
from tkma_cli.formats.tables.cells.numbers import (
    Markers,
    as_mask,
    choose_marks,
    is_text,
    parse_numbers,
    trimmed,
    weigh_marks,
)
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import warn


@dataclass(frozen=True, eq=False)
class Column:
    cells: pa.Array
    """As the file has them."""
    mark: str
    """The decimal mark."""
    values: np.ndarray
    """NaN at holes and at words."""
    is_word: np.ndarray

    @property
    def is_blank(self) -> np.ndarray:
        if is_text(self.cells):
            return as_mask(pc.binary_length(trimmed(self.cells))) == 0
        return as_mask(self.cells.is_null())

    @property
    def is_hole(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.is_word

    @property
    def is_long(self) -> np.ndarray:
        """Which cells are whole numbers of over 15 digits, which a float may not keep."""
        is_large = np.abs(self.values) >= 1e15
        if pa.types.is_floating(self.cells.type) or not is_large.any():
            return np.zeros(len(is_large), bool)
        return as_mask(pc.match_substring_regex(trimmed(self.cells), r"^[-+]?\d{15,}[1-9]0*$"))

    def text_at(self, row: int) -> str:
        return str(trimmed(self.cells.slice(row, 1))[0].as_py())


def parse_columns(sheet: Sheet, cells: Sequence[pa.Array], hints: Hints) -> list[Column]:
    if hints.decimal:
        marks = [hints.decimal] * len(cells)
    else:
        marks = choose_marks([weigh_marks(column) for column in cells], sheet.separator, sheet.name)
    markers = Markers.of(hints.missing)
    return [
        Column(column, mark, *parse_numbers(column, mark, markers))
        for column, mark in zip(cells, marks, strict=True)
    ]


def match_names(sheet: Sheet, names: Sequence[str], has_names: bool) -> dict[int, int]:
    """The model's column for each column of the sheet that it knows, by name or by position."""
    if not (sheet.header and has_names):
        # A model of an array has the columns "0", "1", …; one of a table has their numbers from 1.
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
