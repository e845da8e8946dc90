"""Lists of (row id, column id) and perhaps a value, read a block at a time into plain arrays."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.labels import normalised
from tkma_cli.formats.tables.cells.numbers import (
    Markers,
    as_mask,
    as_text,
    choose_marks,
    decoded,
    parse_numbers,
    trimmed,
    weigh_marks,
)
from tkma_cli.formats.tables.cells.style import Style, find_style
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import Sheet, count_of, require_list_memory
from tkma_cli.formats.tables.table.checks import not_a_number, not_finite
from tkma_cli.formats.tables.table.rows import TOTAL
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn


@dataclass(frozen=True, eq=False)
class Ids:
    """Line i has the id names[codes[i]]."""

    names: pa.Array
    codes: np.ndarray

    def within(self, known: pa.Array) -> np.ndarray:
        """Each line's place among the known ids, or −1."""
        places = pc.index_in(self.names, known)
        if places.null_count:
            places = pc.coalesce(places, pc.index_in(normalised(self.names), normalised(known)))
        return np.asarray(places.fill_null(-1))[self.codes]


@dataclass(frozen=True, eq=False)
class Pairs:
    rows: Ids
    columns: Ids
    values: np.ndarray
    """All 1 if the file has no column of values."""
    header: tuple[str, ...]
    style: Style
    is_listed: np.ndarray
    """Which rows of the sheet these pairs came from."""
    is_table: bool = False
    """Whether they are the cells of a table, rather than a list."""
    has_ratings: bool = True


def are_ratings(values: np.ndarray) -> bool:
    """Values that are all 1 only say which pairs there are."""
    return not values.min() == values.max() == 1


def warn_of_long_values(name: str, values: np.ndarray) -> None:
    """Between 2⁵³ and 2⁶⁴, a value may have been an integer that float64 does not hold."""
    if 2**53 <= max(values.max(), -values.min()) <= 2**64:
        warn(f"{name}: values are held as float64, so those of over 15 digits are rounded.")


def read_pairs(sheet: Sheet, chosen: list[int], hints: Hints) -> Pairs:
    """`chosen` has the columns of the row ids, the column ids and any values."""
    with_values = len(chosen) == 3
    require_list_memory(sheet.name, sheet.estimate_height())
    id_parts: tuple[list[pa.Array], list[pa.Array]] = [], []
    reader = _ValueReader(sheet, chosen[-1], hints)
    for batch in sheet.batches(chosen):
        for parts, cells in zip(id_parts, batch, strict=False):
            parts.append(as_text(decoded(cells)).dictionary_encode())
        if with_values:
            reader.read(decoded(batch[2]))
    if not id_parts[0]:
        raise InputError(f"{sheet.name}: has no rows of data, so nothing is observed.")
    rows, columns = map(_unified, id_parts)
    values = reader.finish()
    is_named = _find_named(sheet, chosen, (rows, columns), values)
    rows, columns = (_ordered(ids, is_named) for ids in (rows, columns))
    is_listed = is_named & ~np.isnan(values) if with_values else is_named
    if skipped := np.count_nonzero(is_named & ~is_listed):
        place = sheet.place(int(np.argmax(is_named & ~is_listed)))
        warn(f"{place}: has no value, and is left out ({count_of(skipped, 'pair')} in all).")
    if not is_listed.any():
        raise InputError(f"{sheet.name}: lists no cell, so nothing is observed.")
    if not is_listed.all():
        rows, columns = (Ids(ids.names, ids.codes[is_listed]) for ids in (rows, columns))
        values = values[is_listed] if with_values else values
    header = tuple(sheet.header[j] for j in chosen) if sheet.header else ()
    values = values if with_values else np.ones(len(rows.codes))
    style = reader.style or Style(3)
    return Pairs(rows, columns, values, header, style, is_listed, has_ratings=with_values)


class _ValueReader:
    """The value column, block after block. The first block that shows a decimal mark sets it."""

    def __init__(self, sheet: Sheet, column: int, hints: Hints) -> None:
        self._sheet, self._column = sheet, column
        self._mark, self._markers = hints.decimal, Markers.of(hints.missing)
        self._parts: list[np.ndarray] = []
        self.style: Style | None = None

    def read(self, cells: pa.Array) -> None:
        sheet = self._sheet
        if self._mark is None and ((evidence := weigh_marks(cells)).lead or evidence.unclear):
            [self._mark], self.style = choose_marks([evidence], sheet.separator, sheet.name), None
        values, is_word = parse_numbers(cells, self._mark or ".", self._markers)
        if (bad := np.flatnonzero(is_word | np.isinf(values))).size:
            place = sheet.place(sum(map(len, self._parts)) + bad[0], self._column)
            cell = trimmed(cells)[bad[0]].as_py()
            if is_word[bad[0]]:
                raise not_a_number(place, cell, "--columns ROW,COLUMN,VALUE")
            raise not_finite(place, cell)
        if self.style is None and not np.isnan(values).all():
            self.style = find_style(values, cells, self._mark or ".")
        self._parts.append(values)

    def finish(self) -> np.ndarray:
        values = np.concatenate([np.zeros(0), *self._parts])
        self._parts.clear()
        return values


def _unified(parts: list[pa.Array]) -> Ids:
    """Join the blocks under one dictionary. This empties `parts`, to free their memory."""
    coded = pc.utf8_trim_whitespace(pa.concat_arrays([part.dictionary for part in parts]))
    coded = coded.dictionary_encode()
    renumbered = np.asarray(coded.indices)
    codes = np.empty(sum(map(len, parts)), np.int32)
    line = name = 0
    for part in parts:
        codes[line : line + len(part)] = renumbered[name:][np.asarray(part.indices)]
        line, name = line + len(part), name + len(part.dictionary)
    parts.clear()
    pa.default_memory_pool().release_unused()
    return Ids(coded.dictionary, codes)


def _find_named(
    sheet: Sheet, chosen: list[int], both: tuple[Ids, Ids], values: np.ndarray
) -> np.ndarray:
    """The lines that have both ids. The others are blank, notes or totals."""
    has_row, has_column = (as_mask(pc.binary_length(ids.names))[ids.codes] for ids in both)
    is_named = has_row & has_column
    is_in_use = has_row | has_column
    last = len(is_in_use) - 1 - int(np.argmax(is_in_use[::-1]))
    code = both[0].codes[last]
    is_total = TOTAL.fullmatch(both[0].names[code].as_py()) and (both[0].codes == code).sum() == 1
    if is_total:
        note(f"{sheet.place(last)}: holds totals, and is left out.")
    is_broken = ~is_named & (~np.isnan(values) if len(values) else is_in_use)
    is_named[last] &= not is_total
    is_broken[last] &= not is_total
    if is_broken.any():
        line = int(np.argmax(is_broken))
        place = sheet.place(line, chosen[int(has_row[line])])
        raise InputError(f"{place}: has no id. Add it, or for a table pass --layout table.")
    return is_named


def _ordered(ids: Ids, is_named: np.ndarray) -> Ids:
    """Drop the unused names, and sort the others if all are whole numbers."""
    is_used = np.zeros(len(ids.names), bool)
    is_used[ids.codes if is_named.all() else ids.codes[is_named]] = True
    order = np.flatnonzero(is_used)
    names = ids.names.take(order)
    if pc.all(pc.ascii_is_decimal(names)).as_py():
        order = order[np.argsort(np.asarray(names.cast(pa.float64())), kind="stable")]
    places = np.zeros(len(ids.names), np.int32)
    places[order] = np.arange(len(order))
    return Ids(ids.names.take(order), places[ids.codes])
