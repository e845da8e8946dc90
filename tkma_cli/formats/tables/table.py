"""A table with holes: its cells as they were written, and the numbers among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.columns import Column, find_roles, match_names, parse_columns
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.numbers import is_text, trimmed
from tkma_cli.formats.tables.rows import find_data_rows
from tkma_cli.formats.tables.sheet import Sheet, abridge, count_of
from tkma_cli.formats.tables.spelling import UNIT, is_number
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn

_SENTINELS = (-99, -200, -999, -999.9, -9999, -99999)


@dataclass(frozen=True, eq=False)
class Table:
    sheet: Sheet
    columns: list[Column]
    roles: list[str]
    rows: np.ndarray
    """The sheet's row for each row of the matrix."""
    places: dict[int, int]
    """The matrix's column for each modelled column of the sheet."""

    def values(self, column: int) -> np.ndarray:
        return self.columns[column].values[self.rows]

    def used_columns(self) -> range:
        """All but those at either edge that have neither a name nor a cell."""
        names = self.sheet.header or [""] * self.sheet.width
        used = [
            j
            for j, column in enumerate(self.columns)
            if names[j] or self.roles[j] != "empty" or not column.is_blank.all()
        ]
        return range(used[0], used[-1] + 1)

    def row_ids(self) -> pa.Array:
        """The first column that tells all rows apart, or else their numbers."""
        for column, role in zip(self.columns, self.roles, strict=True):
            if role in ("id", "text", "date"):
                labels = trimmed(column.cells).take(self.rows)
                if len(labels.unique()) == len(labels):
                    return labels
        return numbered(len(self.rows), self.sheet.first_index)


def numbered(count: int, first: int) -> pa.Array:
    return pa.array(np.arange(first, first + count)).cast(pa.string())


def read_table(sheet: Sheet, hints: Hints) -> Table:
    sheet.load()
    parts = zip(*sheet.batches(range(sheet.width)), strict=True)
    columns = parse_columns(sheet, [_joined(part) for part in parts], hints)
    rows = find_data_rows(sheet, columns) if columns else np.zeros(0, int)
    if not len(rows):
        raise InputError(f"{sheet.name}: has no rows of data, so nothing is observed.")
    roles = find_roles(sheet, columns, rows)
    if hints.model_columns:
        matched = match_names(sheet, hints.model_columns, bool(hints.known_names))
        allowed = set(sheet.find_columns("--columns", hints.columns) or matched)
        allowed -= set(sheet.find_columns("--ignore", hints.ignore))
        places = {j: place for j, place in matched.items() if j in allowed}
        if not places:
            raise InputError(f"{sheet.name}: --columns and --ignore leave none of the model's.")
    else:
        chosen = _choose(sheet, columns, roles, rows, hints)
        places = {j: k for k, j in enumerate(chosen)}
    roles = [
        "number" if j in places else "other" if role == "number" else role
        for j, role in enumerate(roles)
    ]
    table = Table(sheet, columns, roles, rows, places)
    for j in places:
        _check_cells(table, j)
    _announce(table, hints)
    return table


def _joined(parts: Sequence[pa.Array]) -> pa.Array:
    if pa.types.is_dictionary(parts[0].type):
        parts = [part.dictionary_decode() for part in parts]
    return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)


def _choose(
    sheet: Sheet, columns: list[Column], roles: list[str], rows: np.ndarray, hints: Hints
) -> list[int]:
    ignored = set(sheet.find_columns("--ignore", hints.ignore))
    chosen = set(sheet.find_columns("--columns", hints.columns))
    if not hints.columns:
        chosen = {j for j, role in enumerate(roles) if role == "number"}
    kept = sorted(j for j in chosen - ignored if roles[j] != "empty")
    if all(np.isnan(columns[j].values[rows]).all() for j in kept) and not (hints.columns and kept):
        way_out = "" if sheet.is_bare else " See --columns, --separator, --header and --decimal."
        raise InputError(f"{sheet.name}: nothing is observed: no column holds numbers.{way_out}")
    for j in sorted(set(range(sheet.width)) - ignored - chosen) if not hints.columns else []:
        numbers, words = (~np.isnan(columns[j].values[rows])).sum(), columns[j].is_word[rows]
        if roles[j] == "text" and numbers >= words.sum() / 2:
            row = rows[words][0]
            warn(
                f"{sheet.place(row, j)}: {columns[j].text_at(row)!r} is one of {words.sum():,} "
                f"words among {numbers:,} numbers, so the column passes through as text. "
                "Pass --missing for words that mark holes."
            )
    return kept


def _check_cells(table: Table, j: int) -> None:
    column, sheet = table.columns[j], table.sheet
    words, infinite = table.rows[column.is_word[table.rows]], np.isinf(table.values(j))
    if len(words):
        other_way = f"--ignore {sheet.label(j)!r} to leave the column alone"
        raise not_a_number(sheet.place(words[0], j), column.text_at(words[0]), other_way)
    if infinite.any():
        row = table.rows[infinite][0]
        raise not_finite(sheet.place(row, j), column.text_at(row))
    if clash := _clashing_units(column, table.rows):
        one, other = map(column.text_at, clash)
        raise InputError(
            f"{sheet.place(clash[1], j)}: {other!r} has another unit than {one!r} above it. "
            f"Use one unit, or pass --ignore {sheet.label(j)!r}."
        )


def _clashing_units(column: Column, rows: np.ndarray) -> tuple[int, int] | None:
    """The rows of, say, $5 and €6, or of 5% and 0.06. A currency may go without saying."""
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


def _announce(table: Table, hints: Hints) -> None:
    sheet = table.sheet
    holes = sum(int(np.isnan(table.values(j)).sum()) for j in table.places)
    reading = sheet.describe()
    if any(table.columns[j].mark == "," for j in table.places):
        reading.append("decimal commas")
    note(
        f"{sheet.name}: read as a table of {count_of(len(table.rows), 'row')} with "
        f"{count_of(holes, 'hole')}{''.join(f', {part}' for part in reading)}."
    )
    names = abridge([sheet.label(j) for j in table.places], 20)
    note(f"Modelling {count_of(len(table.places), 'column')}: {names}.")
    others = [(j, role) for j, role in enumerate(table.roles) if role not in ("number", "empty")]
    if others:
        names = abridge([f"{sheet.label(j)} ({role})" for j, role in others], 20)
        note(f"Passing through: {names}. --columns and --ignore change that.")
    _warn_of_empty_columns(table)
    if not hints.missing:
        _warn_of_sentinels(table)


def _warn_of_empty_columns(table: Table) -> None:
    empty = [table.sheet.label(j) for j in table.used_columns() if table.roles[j] == "empty"]
    if empty:
        warn(
            f"{table.sheet.name}: nothing is observed in {count_of(len(empty), 'column')}, "
            f"left empty: {abridge(empty)}."
        )


def _warn_of_sentinels(table: Table) -> None:
    """A value such as −999 that lies far below all others of its column."""
    for j in table.places:
        values = table.values(j)
        lowest = np.fmin.reduce(values)
        others = values[values > lowest]
        if lowest in _SENTINELS and len(others) and others.min() > lowest / 4:
            warn(
                f"{table.sheet.name}: {lowest:g} in column {table.sheet.label(j)} is taken as a "
                f"value. If it marks a hole, pass --missing {lowest:g}."
            )
            return
