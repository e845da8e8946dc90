"""A table's text columns as codes and levels."""

from collections import Counter

import numpy as np
import pyarrow.compute as pc

from tkma_cli.completion.tables.table import TextColumn
from tkma_cli.formats.tables.cells.labels import warn_of_near_labels
from tkma_cli.formats.tables.cells.numbers import trimmed
from tkma_cli.formats.tables.table.reading import SheetTable


def name_text_columns(table: SheetTable) -> dict[str, int]:
    """The text columns by name. A name that repeats gets a number, as in `sex (2)`."""
    seen: Counter[str] = Counter()
    named = {}
    for j in table.text_columns:
        seen[name := table.sheet.label(j)] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = j
    return named


def encode_text(table: SheetTable, name: str, j: int) -> TextColumn:
    column = table.columns[j]
    sources = np.arange(len(column.cells))
    for merge in table.sheet.merges:
        if merge.columns.start == j:  # A label that is merged down its group holds for each row.
            sources[merge.rows.start : merge.rows.stop] = merge.rows.start
    sources = sources[table.rows]
    text = pc.if_else(column.is_hole[sources], None, trimmed(column.cells).take(sources))
    coded = text.dictionary_encode()
    codes = np.array(coded.indices.fill_null(-1))
    if 2 * len(coded.dictionary) <= len(codes):  # Free text and ids are not modelled.
        warn_of_near_labels(table.sheet.name, f"labels in column {name}", coded.dictionary)
    return TextColumn(name, codes, tuple(coded.dictionary.to_pylist()))
