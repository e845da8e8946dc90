"""Results in files: a filled table, a whole matrix, or a list of predictions."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import blocks
from tkma_cli.formats.tables.arrays import write_array, write_sparse
from tkma_cli.formats.tables.conversion import write_converted
from tkma_cli.formats.tables.grid import as_integers, write_grid
from tkma_cli.formats.tables.reader import PLAIN_HEADER, Matrix
from tkma_cli.formats.tables.sheet import Fill
from tkma_cli.formats.tables.style import Style, find_style
from tkma_cli.formats.tables.table import Table
from tkma_cli.formats.tables.target import ARRAY_FORMATS, Target
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import format_bytes, require_memory
from tkma_cli.runtime.messages import note

Listing = Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""Blocks of (rows, columns, values)."""

MOST_CELLS = 100_000_000
_BLOCK_CELLS = 1 << 19
_BYTES_PER_CELL = {"npy": 8, "npz": 12, "parquet": 4}
_BYTES_PER_LINE = 20


def check_size(matrix: Matrix, target: Target) -> None:
    """Refuse, before solving, a completed matrix that is too large to write."""
    height, width = matrix.observed.shape
    if matrix.table is not None:
        if target.format != matrix.format:
            target.check_room(height, matrix.table.sheet.width)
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


def fill_holes(table: Table, model: Model, *, is_saved: bool) -> dict[int, Fill]:
    fills = {}
    for j, place in table.places.items():
        column, values = table.columns[j], table.values(j)
        if (holes := np.flatnonzero(np.isnan(values))).size:
            spread = float(model.column_scales[place]) if is_saved else None
            style = find_style(values, column.cells.take(table.rows), column.mark, spread)
            predicted = model.predict(holes, np.full(len(holes), place))
            fills[j] = Fill(table.rows[holes], predicted, style)
    return fills


def write_table(target: Target, table: Table, fills: Mapping[int, Fill]) -> None:
    sheet = table.sheet
    if target.format == sheet.format and sheet.dialect in (None, target.dialect):
        with target.open() as stream:
            sheet.write_filled(stream, fills)
    else:
        write_converted(target, table, fills)


def write_completed(target: Target, matrix: Matrix, model: Model) -> None:
    """Every cell of a sparse matrix: the observed ones as they were, and the others predicted."""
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


def _every_cell(matrix: Matrix, model: Model, style: Style | None) -> Listing:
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


def write_list(
    target: Target,
    matrix: Matrix,
    listing: Listing,
    header: tuple[str, ...],
    *,
    exact: bool = False,
) -> None:
    """Lines of row id, column id and value. `exact` values are not rounded."""
    is_typed = target.format != "text"
    ids = [as_integers(ids) if is_typed else ids for ids in (matrix.row_ids, matrix.column_ids)]
    style = matrix.style

    def as_columns() -> Iterator[list[pa.Array]]:
        for *indices, values in listing:
            values = values if exact else style.round(values)
            yield [
                *map(pa.DictionaryArray.from_arrays, indices, ids),
                pa.array(values) if is_typed else style.spell_exactly(values),
            ]

    write_grid(target, header or (PLAIN_HEADER if is_typed else ()), as_columns())
