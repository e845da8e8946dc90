"""Any file as a matrix: its observed cells, its ids, and what is needed to write it again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.tables.table import Table
from tkma_cli.formats.tables.arrays.sheet import SparseFile
from tkma_cli.formats.tables.cells.labels import warn_of_near_labels
from tkma_cli.formats.tables.cells.names import fold
from tkma_cli.formats.tables.cells.numbers import Markers, parse_numbers
from tkma_cli.formats.tables.cells.sentinels import warn_of_sentinels
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.cells.style import Style, find_style
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.opening import open_matrix
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.formats.tables.startup import keep_pandas_out
from tkma_cli.formats.tables.table.categories import encode_text, name_text_columns
from tkma_cli.formats.tables.table.checks import not_finite
from tkma_cli.formats.tables.table.dates import find_times
from tkma_cli.formats.tables.table.reading import SheetTable, numbered, read_table
from tkma_cli.formats.tables.text.dialect import Dialect
from tkma_cli.formats.tables.text.sheet import TextSheet
from tkma_cli.formats.tables.triplets.detection import (
    find_triplets,
    triplet_columns,
    unused_columns,
)
from tkma_cli.formats.tables.triplets.pairs import Ids, Pairs, read_pairs
from tkma_cli.formats.tables.triplets.repeats import settle_repeats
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
    """How values are written in a list. Each column of a table has its own style."""
    header: tuple[str, ...] = ()
    """What the file calls the row ids, the column ids and the values of its triplets."""
    dialect: Dialect = field(default_factory=Dialect)
    table: SheetTable | None = None
    has_ratings: bool = True
    """False for a mere list of pairs, whose values are all 1."""

    @property
    def kind(self) -> Kind:
        return "ratings" if self.table is None else "table"

    @property
    def has_names(self) -> bool:
        """Whether the column ids are names, rather than a table's positions."""
        return self.table is None or self.table.sheet.header is not None

    def to_table(self) -> Table:
        """A table's numbers, with its text columns and the times of its rows."""
        numbers = self.observed.to_array(np.nan)
        if self.table is None:
            return Table(numbers)
        named = name_text_columns(self.table)
        text = tuple(encode_text(self.table, name, j) for name, j in named.items())
        return Table(numbers, text, find_times(self.table))

    def name_row(self, row: int) -> str:
        """A row's place for a message: the file, and the row's line and label."""
        if self.table is None:
            return f"{self.name}, {(self.header or PLAIN_HEADER)[0]} {self.row_ids[row]}"
        table, at = self.table, self.table.rows[row]
        labelled = [j for j, role in enumerate(table.roles) if role in ("id", "text", "date")]
        label = table.columns[labelled[0]].text_at(at) if labelled else ""
        return table.sheet.place(at) + (f" ({label})" if label else "")


def read_matrix(path: Path, hints: Hints) -> Matrix:
    with open_matrix(path, hints) as source:
        if isinstance(source, SparseFile):
            return _from_sparse(source, hints)
        if chosen := find_triplets(source, hints):
            return _from_triplets(source, chosen, hints)
        return _from_table(read_table(source, hints), hints)


def read_listed(
    path: Path, hints: Hints, *, with_values: bool, needs_ratings: bool = True
) -> Pairs:
    """The pairs of --query, or with their values those of --test.

    Without `needs_ratings`, a --test file may list pairs alone.
    """
    with open_matrix(path, hints) as source:
        if isinstance(source, SparseFile):
            return _as_pairs(_from_sparse(source, replace(hints, duplicates="last")))
        if with_values and hints.model_columns and _is_like_table(source, hints):
            return _as_pairs(_from_table(read_table(source, hints), hints))
        chosen = triplet_columns(source, hints, with_values=with_values)
        if with_values and len(chosen) == 2:
            if needs_ratings:
                raise InputError(
                    f"{source.name}: has no ratings, but needs a row id, a column id and a value "
                    "to score predictions. Add the values, or pass --top to score the lists."
                )
            note(f"{source.name}: read as pairs with no ratings.")
        return read_pairs(source, chosen, hints)


def _is_like_table(sheet: Sheet, hints: Hints) -> bool:
    """Whether a table's --test file is a table too, with the true values in it."""
    if sheet.header and hints.known_names:
        return not set(map(fold, sheet.header)).isdisjoint(map(fold, hints.known_names))
    wants_pairs = sheet.width != len(hints.model_columns)
    return len(find_triplets(sheet, replace(hints, wants_pairs=wants_pairs)) or []) < 3


def _as_pairs(matrix: Matrix) -> Pairs:
    cells = matrix.observed
    rows, columns = Ids(matrix.row_ids, cells.rows), Ids(matrix.column_ids, cells.columns)
    is_listed = np.ones(len(cells), bool)
    return Pairs(rows, columns, cells.values, (), matrix.style, is_listed, matrix.table is not None)


def from_cells(name: str, format: str, observed: Observed, first_index: int) -> Matrix:
    """A matrix whose ids are its indices."""
    row_ids, column_ids = (numbered(size, first_index) for size in observed.shape)
    return Matrix(name, format, observed, row_ids, column_ids, _style_of(observed), PLAIN_HEADER)


def from_ids(
    name: str,
    observed: Observed,
    row_ids: Sequence[str],
    column_ids: Sequence[str],
    header: tuple[str, ...],
    spread: float,
) -> Matrix:
    """The matrix of a saved model. `spread`, its values' scale, sets the decimals of a list."""
    rows, columns = (pa.array(ids, pa.string()) for ids in (row_ids, column_ids))
    style = find_style(np.zeros(0), spread=spread)
    return Matrix(name, "text", observed, rows, columns, style, header or PLAIN_HEADER)


def _dialect_of(sheet: Sheet) -> Dialect:
    return sheet.dialect if isinstance(sheet, TextSheet) else Dialect()


def _style_of(observed: Observed) -> Style:
    return find_style(observed.values[:: 1 + len(observed) // 100_000])


def _from_table(table: SheetTable, hints: Hints) -> Matrix:
    sheet = table.sheet
    names = hints.model_columns or [sheet.label(j) for j in table.places]
    array = np.full((len(table.rows), len(names)), np.nan)
    for j, place in table.places.items():
        array[:, place] = table.values(j)
    observed = Observed.from_array(array)
    style = replace(_style_of(observed), mark=table.columns[min(table.places)].mark)
    ids = table.row_ids(), pa.array(names, pa.string())
    return Matrix(sheet.name, sheet.format, observed, *ids, style, (), _dialect_of(sheet), table)


def _from_triplets(sheet: Sheet, chosen: list[int], hints: Hints) -> Matrix:
    pairs = read_pairs(sheet, chosen, hints)
    row_ids, column_ids = pairs.rows.names, pairs.columns.names
    shape = len(row_ids), len(column_ids)
    cells = Observed(pairs.rows.codes, pairs.columns.codes, pairs.values, shape)
    header = (*pairs.header, PLAIN_HEADER[2])[:3] if pairs.header else ()
    names = header or PLAIN_HEADER
    has_ratings = not _are_ones(cells.values)
    _announce_triplets(sheet, chosen, hints, pairs, has_ratings)
    for noun, ids in zip(names, (row_ids, column_ids), strict=False):
        warn_of_near_labels(sheet.name, f"{noun} ids", ids)
    warn_of_sentinels(sheet.name, [(sheet.label(chosen[-1]), cells.values)])

    def describe(first: int, second: int) -> str:
        one, other = (
            sheet.number_of(int(i)) for i in np.flatnonzero(pairs.is_listed)[[first, second]]
        )
        return (
            f"{sheet.name}, {sheet.row_word}s {one} and {other}: {names[0]} "
            f"{row_ids[cells.rows[first]]} has {names[1]} {column_ids[cells.columns[first]]} twice"
        )

    observed = settle_repeats(cells, hints.duplicates if has_ratings else "once", describe)
    matrix = Matrix(sheet.name, sheet.format, observed, row_ids, column_ids, pairs.style, header)
    return replace(matrix, dialect=_dialect_of(sheet), has_ratings=has_ratings)


def _are_ones(values: np.ndarray) -> bool:
    return bool(values.min() == values.max() == 1)


def _announce_triplets(
    sheet: Sheet, chosen: list[int], hints: Hints, pairs: Pairs, has_ratings: bool
) -> None:
    unused = unused_columns(sheet, chosen, hints)
    times = [label for label, content in unused.items() if content == "times"]
    names = ", ".join(pairs.header or PLAIN_HEADER[: len(chosen)])
    reading = [*sheet.describe(), *(["decimal commas"] if pairs.style.mark == "," else [])]
    if not has_ratings and pairs.has_ratings:
        reading.append("every value 1")
    if times:
        reading.append(f"without the times in column {abridge(times)}")
    note(
        f"{sheet.name}: read as {'triplets' if has_ratings else 'pairs with no ratings'} "
        f"({names}): {count_of(len(pairs.values), 'cell')} of {len(pairs.rows.names):,} × "
        f"{len(pairs.columns.names):,}{''.join(f', {part}' for part in reading)}. "
        "--layout table overrides that."
    )
    if lost := [label for label in unused if label not in times]:
        warn(
            f"{sheet.name}: column {abridge(lost)} is not used, and is not in the result. Pass "
            "--layout table to keep every column, or choose with --columns ROW,COLUMN,VALUE."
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
    has_ratings = not _are_ones(cells.values)
    note(
        f"{file.name}: read as a sparse matrix ({file.description}): "
        f"{count_of(len(cells), 'cell')} of {height:,} × {width:,}; the others are holes."
        + ("" if has_ratings else " Every entry is 1, so they are pairs with no ratings.")
    )
    if len(cells) > 1 and np.ptp(cells.values) == 0 and (has_ratings or not hints.wants_pairs):
        warn(
            f"{file.name}: every entry is {cells.values[0]:g}, so only --plain, which "
            "fits no offsets, can tell its holes apart."
        )
    warn_of_sentinels(file.name, [(PLAIN_HEADER[2], cells.values)])
    observed = settle_repeats(
        cells,
        hints.duplicates if has_ratings else "once",
        lambda one, other: f"{place(one)}: is stored twice, as entries {one + 1} and {other + 1}",
    )
    matrix = from_cells(file.name, file.format, observed, first_index)
    return replace(matrix, has_ratings=has_ratings)
