"""What --save-model stores, and how the rows of a new file are matched to a saved model."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Observed
from tkma_cli.formats.models import SavedModel
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.pairs import Ids
from tkma_cli.formats.tables.reader import PLAIN_HEADER, Matrix
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.formats.tables.style import find_style
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import warn


def as_saved(matrix: Matrix, model: Model) -> SavedModel:
    ids = matrix.row_ids.to_pylist(), matrix.column_ids.to_pylist()
    return SavedModel(model, matrix.kind, *ids, matrix.has_names, matrix.header, matrix.observed)


def hints_for(saved: SavedModel, hints: Hints) -> Hints:
    """How to read new rows for the model."""
    columns = tuple(saved.column_ids)
    return replace(
        hints,
        layout=hints.layout or ("table" if saved.kind == "table" else None),
        wants_pairs=True,
        known_names=columns if saved.has_names else (),
        model_columns=columns,
    )


def fitted_rows(saved: SavedModel, name: str) -> Matrix:
    """The matrix that the model was fitted to, without its values."""
    ids = (pa.array(ids, pa.string()) for ids in (saved.row_ids, saved.column_ids))
    style = find_style(np.zeros(0), spread=float(saved.model.column_scales.min()))
    header = saved.header or PLAIN_HEADER
    return Matrix(name, "text", saved.seen, next(ids), next(ids), style, header)


def in_model_columns(matrix: Matrix, saved: SavedModel) -> Matrix:
    """New rows with the model's columns. A table was read that way already."""
    if matrix.table is not None:
        if (empty := matrix.table.rows[matrix.observed.row_counts == 0]).size:
            warn(
                f"{matrix.table.sheet.place(empty[0])}: has no value, and gets the model's means "
                f"({count_of(len(empty), 'row')} in all)."
            )
        return matrix
    cells, known = matrix.observed, pa.array(saved.column_ids, pa.string())
    columns = Ids(matrix.column_ids, cells.columns).within(known)
    is_known = columns >= 0
    if not is_known.any():
        raise InputError(f"{matrix.name}: has none of the model's columns, such as {known[0]}.")
    if unknown := np.count_nonzero(~is_known):
        first = matrix.column_ids[cells.columns[~is_known][0]]
        warn(
            f"{matrix.name}: left out: {count_of(unknown, 'cell')} in columns that the model does "
            f"not know, such as {first}."
        )
    shape = cells.shape[0], len(known)
    observed = Observed(cells.rows[is_known], columns[is_known], cells.values[is_known], shape)
    return replace(matrix, observed=observed, column_ids=known)
