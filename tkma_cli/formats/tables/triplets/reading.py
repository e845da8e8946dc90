"""A list of triplets as observed cells, with a note on how it was read."""

import numpy as np

from tkma_cli.completion.observed import Observed
from tkma_cli.formats.tables.cells.labels import warn_of_near_labels
from tkma_cli.formats.tables.cells.sentinels import warn_of_sentinels
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.formats.tables.triplets.detection import (
    unused_columns,
)
from tkma_cli.formats.tables.triplets.pairs import (
    Pairs,
    are_ratings,
    read_pairs,
    warn_of_long_values,
)
from tkma_cli.formats.tables.triplets.repeats import settle_repeats
from tkma_cli.runtime.messages import note, warn

PLAIN_HEADER = ("row", "column", "value")


def read_triplets(sheet: Sheet, chosen: list[int], hints: Hints) -> tuple[Observed, Pairs]:
    """The cells with each pair once, and the list that they came from."""
    pairs = read_pairs(sheet, chosen, hints)
    row_ids, column_ids = pairs.rows.names, pairs.columns.names
    shape = len(row_ids), len(column_ids)
    cells = Observed(pairs.rows.codes, pairs.columns.codes, pairs.values, shape)
    names = pairs.header or PLAIN_HEADER
    has_ratings = are_ratings(cells.values)
    _announce(sheet, chosen, hints, pairs, has_ratings)
    for noun, ids in zip(names, (row_ids, column_ids), strict=False):
        warn_of_near_labels(sheet.name, f"{noun} ids", ids)
    warn_of_long_values(sheet.name, cells.values)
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
    return observed, pairs


def _announce(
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
