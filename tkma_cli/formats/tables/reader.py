"""Any file as a matrix: its observed cells, its ids, and what is needed to write it again."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.formats.tables.arrays import SparseFile
from tkma_cli.formats.tables.dialect import Dialect
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.layout import is_triplets
from tkma_cli.formats.tables.numbers import Markers, parse_numbers
from tkma_cli.formats.tables.opening import open_matrix
from tkma_cli.formats.tables.pairs import Ids, Pairs, read_pairs
from tkma_cli.formats.tables.repeats import settle_repeats
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.formats.tables.spelling import fold
from tkma_cli.formats.tables.startup import keep_pandas_out
from tkma_cli.formats.tables.style import Style, find_style
from tkma_cli.formats.tables.table import Table, not_finite, numbered, read_table
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn

PLAIN_HEADER = ("row", "column", "value")

keep_pandas_out()


@dataclass(frozen=True, eq=False)
class Matrix:
    name: str
    format: str
    observed: Observed
    row_ids: pa.Array
    column_ids: pa.Array
    style: Style
    """For values in a list. A table's holes follow their own column."""
    header: tuple[str, ...] = ()
    """What the file calls the row ids, the column ids and the values of its triplets."""
    dialect: Dialect = field(default_factory=Dialect)
    table: Table | None = None

    @property
    def kind(self) -> Kind:
        return "ratings" if self.table is None else "table"

    @property
    def has_names(self) -> bool:
        """Whether the column ids are more than a table's positions."""
        return self.table is None or self.table.sheet.header is not None


def read_matrix(path: Path, hints: Hints) -> Matrix:
    with open_matrix(path, hints) as source:
        if isinstance(source, SparseFile):
            return _from_sparse(source, hints)
        if is_triplets(source, hints):
            return _from_triplets(source, hints)
        return _from_table(read_table(source, hints), hints)


def read_listed(path: Path, hints: Hints, *, with_values: bool) -> Pairs:
    """The pairs of --query, or with their values those of --test."""
    with open_matrix(path, hints) as source:
        if isinstance(source, SparseFile):
            return _as_pairs(_from_sparse(source, replace(hints, duplicates="last")))
        if with_values and hints.model_columns and _is_like_table(source, hints):
            return _as_pairs(_from_table(read_table(source, hints), hints))
        return read_pairs(source, hints, with_values=with_values)


def _is_like_table(sheet: Sheet, hints: Hints) -> bool:
    """Whether a table's --test file is a table too, with the true values in it."""
    if sheet.header and hints.known_names:
        return not set(map(fold, sheet.header)).isdisjoint(map(fold, hints.known_names))
    return not is_triplets(
        sheet, replace(hints, wants_pairs=sheet.width != len(hints.model_columns))
    )


def _as_pairs(matrix: Matrix) -> Pairs:
    cells = matrix.observed
    rows, columns = Ids(matrix.row_ids, cells.rows), Ids(matrix.column_ids, cells.columns)
    is_listed = np.ones(len(cells), bool)
    return Pairs(rows, columns, cells.values, (), matrix.style, is_listed, matrix.table is not None)


def from_cells(name: str, format: str, observed: Observed, first_index: int) -> Matrix:
    """A matrix whose ids are its indices."""
    row_ids, column_ids = (numbered(size, first_index) for size in observed.shape)
    return Matrix(name, format, observed, row_ids, column_ids, _style_of(observed), PLAIN_HEADER)


def _style_of(observed: Observed) -> Style:
    return find_style(observed.values[:: 1 + len(observed) // 100_000])


def _from_table(table: Table, hints: Hints) -> Matrix:
    sheet = table.sheet
    names = hints.model_columns or [sheet.label(j) for j in table.places]
    array = np.full((len(table.rows), len(names)), np.nan)
    for j, place in table.places.items():
        array[:, place] = table.values(j)
    observed = Observed.from_array(array)
    style = replace(_style_of(observed), mark=table.columns[min(table.places)].mark)
    ids = table.row_ids(), pa.array(names, pa.string())
    dialect = sheet.dialect or Dialect()
    return Matrix(sheet.name, sheet.format, observed, *ids, style, (), dialect, table)


def _from_triplets(sheet: Sheet, hints: Hints) -> Matrix:
    pairs = read_pairs(sheet, hints, with_values=True)
    row_ids, column_ids = pairs.rows.names, pairs.columns.names
    shape = len(row_ids), len(column_ids)
    cells = Observed(pairs.rows.codes, pairs.columns.codes, pairs.values, shape)
    names = pairs.header or PLAIN_HEADER
    reading = [*sheet.describe(), *(["decimal commas"] if pairs.style.mark == "," else [])]
    note(
        f"{sheet.name}: read as triplets ({', '.join(names)}): {count_of(len(cells), 'cell')} of "
        f"{shape[0]:,} × {shape[1]:,}{''.join(f', {part}' for part in reading)}. "
        "--layout table overrides that."
    )

    def describe(first: int, second: int) -> str:
        one, other = (
            sheet.number_of(int(i)) for i in np.flatnonzero(pairs.is_listed)[[first, second]]
        )
        return (
            f"{sheet.name}, {sheet.row_word}s {one} and {other}: {names[0]} "
            f"{row_ids[cells.rows[first]]} has {names[1]} {column_ids[cells.columns[first]]} twice"
        )

    observed = settle_repeats(cells, hints.duplicates, describe)
    dialect = sheet.dialect or Dialect()
    return Matrix(
        sheet.name, sheet.format, observed, row_ids, column_ids, pairs.style, pairs.header, dialect
    )


def _from_sparse(file: SparseFile, hints: Hints) -> Matrix:
    entries, first_index = file.entries, int(file.format == "mtx")
    if hints.layout == "table" or hints.columns or hints.ignore:
        raise InputError(
            f"{file.name}: is a sparse matrix. Leave out --layout table, --columns and --ignore."
        )
    values = parse_numbers(pa.array(entries.data.astype(float)), ".", Markers.of(hints.missing))[0]
    cells = Observed(entries.row, entries.col, values, entries.shape)
    cells = cells.select(~np.isnan(values)) if np.isnan(values).any() else cells

    def place(at: int) -> str:
        row, column = cells.rows[at] + first_index, cells.columns[at] + first_index
        return f"{file.name}, row {row}, column {column}"

    if not len(cells):
        raise InputError(f"{file.name}: stores no entry, so nothing is observed.")
    if (infinite := np.flatnonzero(np.isinf(cells.values))).size:
        raise not_finite(place(infinite[0]), str(cells.values[infinite[0]]))
    height, width = cells.shape
    note(
        f"{file.name}: read as a sparse matrix ({file.description}): "
        f"{count_of(len(cells), 'cell')} of {height:,} × {width:,}; the others are holes."
    )
    if len(cells) > 1 and np.ptp(cells.values) == 0:
        warn(
            f"{file.name}: every entry is {cells.values[0]:g}, so only --plain, which "
            "fits no offsets, can tell its holes apart."
        )
    observed = settle_repeats(
        cells,
        hints.duplicates,
        lambda one, other: f"{place(one)}: is stored twice, as entries {one + 1} and {other + 1}",
    )
    return from_cells(file.name, file.format, observed, first_index)
