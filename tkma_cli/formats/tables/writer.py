"""Results in files: a filled table, a whole matrix, or a list of predictions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from tkma_cli.completion.observed import blocks
from tkma_cli.formats.tables.arrays.sheet import write_array, write_sparse
from tkma_cli.formats.tables.cells.fill import Fill
from tkma_cli.formats.tables.cells.numbers import as_integers
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.cells.style import Style, find_style
from tkma_cli.formats.tables.conversion import check_conversion, write_converted
from tkma_cli.formats.tables.layout.categories import name_text_columns
from tkma_cli.formats.tables.layout.table import SheetTable
from tkma_cli.formats.tables.reader import PLAIN_HEADER, Matrix
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.formats.tables.target import ARRAY_FORMATS, Target
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import format_bytes, require_memory
from tkma_cli.runtime.messages import note, warn

Listing = Iterable[tuple[np.ndarray, ...]]
"""Blocks of rows, columns, and one or more arrays of values."""

MOST_CELLS = 100_000_000
_BLOCK_CELLS = 1 << 19
_BYTES_PER_CELL = {"npy": 8, "npz": 12, "parquet": 4}
_BYTES_PER_LINE = 20


class RowPredictor(Protocol):
    def predict_rows(self, start: int, stop: int) -> np.ndarray: ...


def check_size(matrix: Matrix, target: Target) -> None:
    """Refuse, before solving, a completed matrix that the target cannot hold."""
    height, width = matrix.observed.shape
    if matrix.table is not None:
        if target.format != matrix.format:
            check_conversion(target, matrix.table)
        return
    cells = height * width
    what = f"{matrix.name}: the completed matrix, {height:,} × {width:,} = {cells:,} cells,"
    way_out = "Ask for --top N, --query FILE, --test FILE or --save-model FILE instead."
    if cells > MOST_CELLS:
        size = format_bytes(cells * _BYTES_PER_CELL.get(target.format, _BYTES_PER_LINE))
        raise InputError(f"{what} would take about {size}; the limit is {MOST_CELLS:,}. {way_out}")
    target.check_room(cells, 3)
    if target.format in ARRAY_FORMATS:
        require_memory(cells * (40 if target.format == "mtx" else 20), what, way_out)


def write_filled(
    target: Target,
    matrix: Matrix,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    labels: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
    spreads: np.ndarray | None = None,
) -> dict[str, int]:
    """Write a table with `values` in the holes at (rows, columns) of its matrix.

    `labels` has the rows and the new labels of text columns, by name. `spreads` has the scale of
    each column in a saved model. Returns the number of cells filled, by column.
    """
    table = matrix.table
    assert table is not None
    sheet, fills = table.sheet, {}
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(len(matrix.column_ids) + 1))
    for j, place in table.places.items():
        if (at := order[starts[place] : starts[place + 1]]).size:
            # Whole fills keep an integer column from becoming floats, which would lose digits.
            new = np.round(values[at]) if table.columns[j].is_long.any() else values[at]
            fills[j] = Fill(table.rows[rows[at]], new, _column_style(table, j, spreads))
    names = name_text_columns(table)
    for name, (places, new) in (labels or {}).items():
        fills[names[name]] = Fill(table.rows[places], np.asarray(new)).select(np.argsort(places))
    is_in_place = target.format == sheet.format and (
        target.format != "text" or target.dialect == matrix.dialect
    )
    fills = _keep_holes(table, fills, skips_formulas=is_in_place)
    if is_in_place:
        with target.open() as stream:
            sheet.write_filled(stream, fills)
    else:
        write_converted(target, table, fills)
    _warn_of_holes_left(table, fills, in_place=is_in_place)
    counts: dict[str, int] = {}
    for j in sorted(fills):
        counts[sheet.label(j)] = counts.get(sheet.label(j), 0) + len(fills[j].rows)
    return counts


def _column_style(table: SheetTable, j: int, spreads: np.ndarray | None) -> Style:
    column = table.columns[j]
    spread = None if spreads is None else float(spreads[table.places[j]])
    return find_style(table.values(j), column.cells.take(table.rows), column.mark, spread)


def _keep_holes(
    table: SheetTable, fills: Mapping[int, Fill], *, skips_formulas: bool
) -> dict[int, Fill]:
    """Drop the fills of cells under a merge and, in their own workbook, of formulas."""
    kept = {}
    for j, fill in fills.items():
        is_kept = np.isin(fill.rows, table.holes(j))
        if skips_formulas and (formulas := table.sheet.formulas):
            is_kept &= np.array([(row, j) not in formulas for row in fill.rows.tolist()], bool)
        if is_kept.any():
            kept[j] = fill.select(is_kept)
    return kept


def _warn_of_holes_left(table: SheetTable, fills: Mapping[int, Fill], *, in_place: bool) -> None:
    sheet, left, formulas = table.sheet, {}, 0
    for j, role in enumerate(table.roles):
        holes = np.setdiff1d(table.holes(j), fills[j].rows if j in fills else [])
        computed = sum((row, j) in sheet.formulas for row in holes) if sheet.formulas else 0
        formulas += computed
        if len(holes) > computed and (role != "empty" or j in table.text_columns):
            left[j] = len(holes) - computed
    if left:
        counts = abridge([f"{sheet.label(j)} ({count:,})" for j, count in left.items()])
        has_text = any(table.roles[j] == "text" for j in left)
        way_out = " Only --best fills text, and only categories." if has_text else ""
        warn(f"{sheet.name}: {count_of(sum(left.values()), 'hole')} not filled: {counts}.{way_out}")
    if formulas and in_place:
        warn(
            f"{sheet.name}: left as they were: {count_of(formulas, 'formula')} with no value, or "
            "with one computed from a hole. A spreadsheet recalculates them when it opens the file."
        )
    others = sheet.count_other_holes() if in_place else {}
    if counts := abridge([f"{title} ({count:,})" for title, count in others.items() if count]):
        warn(f"{sheet.name}: other sheets keep their holes: {counts}. Fill each with --sheet NAME.")


def fill_holes(table: SheetTable, model: Any, *, is_saved: bool) -> dict[int, Fill]:
    fills = {}
    for j, place in table.places.items():
        if (holes := np.flatnonzero(np.isnan(table.values(j)))).size:
            style = _column_style(table, j, model.column_scales if is_saved else None)
            predicted = model.predict(holes, np.full(len(holes), place))
            fills[j] = Fill(table.rows[holes], predicted, style)
    return fills


def write_table(target: Target, table: SheetTable, fills: Mapping[int, Fill]) -> None:
    sheet = table.sheet
    is_in_place = target.format == sheet.format and getattr(sheet, "dialect", None) in (
        None,
        target.dialect,
    )
    fills = _keep_holes(table, fills, skips_formulas=is_in_place)
    if is_in_place:
        with target.open() as stream:
            sheet.write_filled(stream, fills)
    else:
        write_converted(target, table, fills)
    _warn_of_holes_left(table, fills, in_place=is_in_place)


def write_completed(target: Target, matrix: Matrix, model: RowPredictor) -> None:
    """Write every cell of a sparse matrix: observed ones as they were, and the others predicted."""
    if target.format not in ARRAY_FORMATS:
        listing = _every_cell(matrix, model, matrix.style)
        write_list(target, matrix, listing, matrix.header, exact=True)
        return
    if matrix.format not in ARRAY_FORMATS:
        note(f"{target.path}: holds no ids. Whole numbers go in order, others as they first came.")
    array = np.empty(matrix.observed.shape)
    for rows, columns, values in _every_cell(matrix, model, None):
        array[rows, columns] = values
    with target.open() as stream:
        if target.format == "npz":
            write_sparse(stream, array)
        else:
            write_array(stream, array, target.format)


def _every_cell(matrix: Matrix, model: RowPredictor, style: Style | None) -> Listing:
    observed = matrix.observed
    height, width = observed.shape
    order, starts = observed.by_row()
    for part in blocks(height, _BLOCK_CELLS // width):
        values = model.predict_rows(part.start, part.stop)
        if style is not None:
            values = style.round(values.ravel()).reshape(values.shape)
        seen = order[starts[part.start] : starts[part.stop]]
        values[observed.rows[seen] - part.start, observed.columns[seen]] = observed.values[seen]
        rows, columns = np.divmod(np.arange(part.start * width, part.stop * width), width)
        yield rows, columns, values.ravel()


def write_intervals(
    target: Target, matrix: Matrix, listing: Listing, spreads: np.ndarray | None = None
) -> None:
    """Write blocks of (rows, columns, values, low, high), each value rounded as its fill is."""
    table = matrix.table

    def rounded() -> Listing:
        for rows, columns, *numbers in listing:
            result, is_fill = np.array(numbers, float), np.ones(len(rows), bool)
            if table is None:
                result = _round_interval(matrix.style, result)
            for j, place in table.places.items() if table else ():
                if table and (at := np.flatnonzero(columns == place)).size:
                    result[:, at] = _round_interval(_column_style(table, j, spreads), result[:, at])
                    is_fill[at] = np.isin(table.rows[rows[at]], table.holes(j))
            yield rows[is_fill], columns[is_fill], *result[:, is_fill]

    write_list(target, matrix, rounded(), (*PLAIN_HEADER, "low", "high"), exact=True)


def _round_interval(style: Style, numbers: np.ndarray) -> np.ndarray:
    """The ends get two more decimals than the value, and are widened to hold it."""
    values, finer = style.round(numbers[0]), replace(style, decimals=style.decimals + 2)
    low, high = finer.round(numbers[1]), finer.round(numbers[2])
    return np.array([values, np.minimum(low, values), np.maximum(high, values)])


def write_list(
    target: Target,
    matrix: Matrix,
    listing: Listing,
    header: tuple[str, ...],
    *,
    exact: bool = False,
) -> None:
    """Write lines of row id, column id and values. `exact` values are not rounded."""
    is_typed = target.format != "text"
    ids = [as_integers(ids) if is_typed else ids for ids in (matrix.row_ids, matrix.column_ids)]
    header = header or (PLAIN_HEADER if is_typed else ())
    spell = pa.array if is_typed else matrix.style.spell_exactly

    def as_columns(rows: np.ndarray, columns: np.ndarray, *numbers: np.ndarray) -> list[pa.Array]:
        return [
            *map(pa.DictionaryArray.from_arrays, (rows, columns), ids),
            *(spell(values if exact else matrix.style.round(values)) for values in numbers),
        ]

    def all_blocks() -> Iterator[list[pa.Array]]:
        is_empty = True
        for block in listing:
            is_empty = False
            yield as_columns(*block)
        if is_empty:  # Parquet takes its schema from a block.
            yield as_columns(*np.zeros((2, 0), int), *np.zeros((max(1, len(header) - 2), 0)))

    target.write_rows(header, all_blocks())
