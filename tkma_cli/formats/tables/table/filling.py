"""A model's predictions as fills for a table's columns, and the holes that stay."""

from collections.abc import Iterator, Mapping

import numpy as np

from tkma_cli.formats.tables.cells.fill import Fill
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.cells.style import find_style
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.formats.tables.table.categories import name_text_columns
from tkma_cli.formats.tables.table.reading import SheetTable
from tkma_cli.runtime.messages import warn

Labels = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""The matrix's rows and their new labels, by the name of a text column."""


def fill_numbers(
    table: SheetTable,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    spreads: np.ndarray | None,
) -> Iterator[tuple[int, Fill, np.ndarray]]:
    """For each column of the sheet: its fill, and which of the given cells are in it."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(max(table.places.values()) + 2))
    for j, place in table.places.items():
        chosen, column = order[starts[place] : starts[place + 1]], table.columns[j]
        if table.sheet.merges:
            chosen = chosen[np.isin(table.rows[rows[chosen]], table.holes(j))]
        if not len(chosen):
            continue
        # Fractions would turn a column of long integers into floats, which lose digits.
        new = np.round(values[chosen]) if column.is_long.any() else values[chosen]
        style = find_style(
            table.values(j),
            column.cells.take(table.rows),
            column.mark,
            None if spreads is None else float(spreads[place]),
            is_rounded=not (np.any(new % 1) or np.any(table.values(j) % 1 > 0)),
        )
        yield j, Fill(table.rows[rows[chosen]], new, style), chosen


def fill_labels(table: SheetTable, labels: Labels) -> dict[int, Fill]:
    fills, columns = {}, name_text_columns(table)
    for name, (rows, new) in labels.items():
        fill = Fill(table.rows[rows], np.asarray(new)).select(np.argsort(rows))
        fills[columns[name]] = fill.select(np.isin(fill.rows, table.holes(columns[name])))
    return fills


def warn_of_holes_left(table: SheetTable, fills: Mapping[int, Fill]) -> None:
    """Count by column what is still empty. Formulas and empty columns have their own warnings."""
    sheet, left = table.sheet, {}
    for j, role in enumerate(table.roles):
        holes = table.holes(j)
        if role != "empty" or j in table.text_columns:
            holes = np.setdiff1d(holes, fills[j].rows, assume_unique=True) if j in fills else holes
            if count := np.count_nonzero(~sheet.are_formulas(holes, j)):
                left[j] = count
    if left:
        counts = abridge([f"{sheet.label(j)} ({count:,})" for j, count in left.items()])
        has_text = any(table.roles[j] == "text" for j in left)
        way_out = " Only --best fills text, and only categories." if has_text else ""
        warn(f"{sheet.name}: {count_of(sum(left.values()), 'hole')} not filled: {counts}.{way_out}")
