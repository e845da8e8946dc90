"""A filled table in another format or dialect than the one it came in."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.completion.observed import blocks
from tkma_cli.formats.tables.arrays import write_array
from tkma_cli.formats.tables.grid import as_integers, write_grid
from tkma_cli.formats.tables.numbers import as_text, is_text
from tkma_cli.formats.tables.sheet import Fill, abridge
from tkma_cli.formats.tables.style import find_style
from tkma_cli.formats.tables.table import Table
from tkma_cli.formats.tables.target import ARRAY_FORMATS, Target
from tkma_cli.runtime.messages import warn

_BLOCK_ROWS = 1 << 16


def write_converted(target: Target, table: Table, fills: Mapping[int, Fill]) -> None:
    has_footer = any(not column.is_blank[table.rows[-1] + 1 :].all() for column in table.columns)
    if table.sheet.has_more_than_table or (has_footer and target.format not in ("text", "xlsx")):
        warn(f"{target.path}: takes the table alone, without the rows or sheets around it.")
    if target.format in ARRAY_FORMATS:
        _write_as_array(target, table, fills)
    elif target.format == "parquet":
        _write_as_parquet(target, table, fills)
    else:
        convert = _as_text_column if target.format == "text" else _as_typed_column
        columns = [convert(table, j, fills.get(j)) for j in range(table.sheet.width)]
        parts = blocks(len(columns[0]), _BLOCK_ROWS)
        write_grid(target, table.sheet.header or [], ([c[part] for c in columns] for part in parts))


def _write_as_array(target: Target, table: Table, fills: Mapping[int, Fill]) -> None:
    used = table.used_columns()
    kept = [j for j in used if table.roles[j] in ("number", "other", "empty")]
    if dropped := [table.sheet.label(j) for j in sorted(set(used) - set(kept))]:
        warn(f"{target.path}: holds numbers only, and so lacks {abridge(dropped)}.")
    array = np.column_stack([_filled_values(table, j, fills.get(j))[table.rows] for j in kept])
    with target.open() as stream:
        write_array(stream, array, target.format)


def _write_as_parquet(target: Target, table: Table, fills: Mapping[int, Fill]) -> None:
    """Its columns have a name and one type each, so blanks, totals and notes have no place."""
    used = table.used_columns()
    typed = (_as_typed_column(table, j, fills.get(j)) for j in used)
    columns = [(c.field(0) if pa.types.is_union(c.type) else c).take(table.rows) for c in typed]
    write_grid(target, [table.sheet.label(j) for j in used], [columns])


def _filled_values(table: Table, j: int, fill: Fill | None) -> np.ndarray:
    values = table.columns[j].values.copy()
    if fill is not None:
        values[fill.rows] = fill.values
    return values


def _as_text_column(table: Table, j: int, fill: Fill | None) -> pa.Array:
    cells = table.columns[j].cells
    if pa.types.is_timestamp(cells.type):
        return pc.replace_substring_regex(as_text(cells), r"( 00:00:00)?\.0+$", "")
    if fill is None:
        return as_text(cells)
    holes = np.zeros(len(cells), bool)
    holes[fill.rows] = True
    return pc.replace_with_mask(as_text(cells), pa.array(holes), fill.style.spell(fill.values))


def _as_typed_column(table: Table, j: int, fill: Fill | None) -> pa.Array:
    """Modelled columns become numbers. Text stays text, and so does a number with a unit."""
    column = table.columns[j]
    if table.roles[j] not in ("number", "other") or column.is_word[table.rows].any():
        return as_integers(column.cells) if is_text(column.cells) else column.cells
    style = find_style(column.values, column.cells, column.mark)
    if style.prefix or style.suffix:
        return _as_text_column(table, j, fill)
    rounded = fill and replace(fill, values=fill.style.round(fill.values))
    numbers = pa.array(_filled_values(table, j, rounded), from_pandas=True)
    if not column.is_word.any():
        return numbers
    # A word in a row of totals or notes.
    choices = pa.array(column.is_word.astype(np.int8))
    return pa.UnionArray.from_sparse(choices, [numbers, as_text(column.cells)])
