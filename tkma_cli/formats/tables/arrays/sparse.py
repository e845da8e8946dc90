"""A sparse file's stored entries as observed cells."""

import numpy as np
import pyarrow as pa

from tkma_cli.completion.observed import Observed
from tkma_cli.formats.tables.arrays.sheet import SparseFile, first_index_of
from tkma_cli.formats.tables.cells.numbers import Markers, parse_numbers
from tkma_cli.formats.tables.cells.sentinels import warn_of_sentinels
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.formats.tables.table.checks import not_finite
from tkma_cli.formats.tables.triplets.pairs import are_ratings, warn_of_long_values
from tkma_cli.formats.tables.triplets.repeats import settle_repeats
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn


def read_entries(file: SparseFile, hints: Hints) -> Observed:
    entries, first_index = file.entries, first_index_of(file.format)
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
    has_ratings = are_ratings(cells.values)
    note(
        f"{file.name}: read as a sparse matrix ({file.description}): "
        f"{count_of(len(cells), 'cell')} of {height:,} × {width:,}; the others are holes."
        + ("" if has_ratings else " Every entry is 1, so they are pairs with no ratings.")
    )
    if len(cells) > 1 and np.ptp(cells.values) == 0 and has_ratings:
        warn(
            f"{file.name}: every entry is {cells.values[0]:g}, so only --plain, which "
            "fits no offsets, can tell its holes apart."
        )
    warn_of_long_values(file.name, cells.values)
    warn_of_sentinels(file.name, [("value", cells.values)])
    return settle_repeats(
        cells,
        hints.duplicates if has_ratings else "once",
        lambda one, other: f"{place(one)}: is stored twice, as entries {one + 1} and {other + 1}",
    )
