"""Reads the pairs of --test and --query, and finds their ids in the matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tkma_cli.formats.files import input_name
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.reader import Matrix, Pairs, read_listed
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import warn


@dataclass(frozen=True, eq=False)
class Question:
    """Listed pairs, with their places in the matrix: −1 for an unknown id."""

    pairs: Pairs
    rows: np.ndarray
    columns: np.ndarray
    saved_rows: np.ndarray
    """For a row that the input lacks, its place in the saved model."""


def read_question(
    path: Path,
    matrix: Matrix,
    saved_ids: Sequence[str] | None,
    hints: Hints,
    *,
    with_values: bool,
    needs_ratings: bool = True,
) -> Question:
    """`saved_ids` are a saved model's rows, which may be asked about too."""
    hints = _side_file_hints(matrix, hints, with_values)
    needs_ratings = needs_ratings or matrix.table is not None
    pairs = read_listed(path, hints, with_values=with_values, needs_ratings=needs_ratings)
    rows, columns = pairs.rows.within(matrix.row_ids), pairs.columns.within(matrix.column_ids)
    saved_rows = np.full(len(rows), -1, np.int32)
    if saved_ids is not None and matrix.table is None:
        saved_rows = np.where(rows < 0, pairs.rows.within(pa.array(saved_ids)), -1)
    question = Question(pairs, rows, columns, saved_rows)
    if pairs.is_table:
        question = _on_holes(question, matrix, path)
    _warn_of_unknown_ids(question, path)
    return question


def _side_file_hints(matrix: Matrix, hints: Hints, with_values: bool) -> Hints:
    """A second file shares the input's separator and spelling, but not its layout."""
    shared = Hints(
        missing=hints.missing,
        separator=hints.separator,
        decimal=hints.decimal,
        encoding=hints.encoding,
        known_names=matrix.header,
    )
    if with_values and matrix.table is not None:
        names = tuple(matrix.column_ids.to_pylist())
        return replace(shared, known_names=names if matrix.has_names else (), model_columns=names)
    columns = hints.columns if with_values and not matrix.header else ()
    return replace(shared, layout="triplets", columns=columns)


def _on_holes(question: Question, matrix: Matrix, path: Path) -> Question:
    """Keep only the holes: a table of true values also repeats the cells that were fitted."""
    if (question.rows < 0).any():
        if len(question.pairs.rows.names) != len(matrix.row_ids):
            raise InputError(f"{input_name(path)}: must have the same rows as {matrix.name}.")
        question = replace(question, rows=question.pairs.rows.codes)
    is_hole = np.isnan(matrix.observed.to_array(np.nan))[question.rows, question.columns]
    if not is_hole.any():
        raise InputError(f"{input_name(path)}: has no value for any hole of {matrix.name}.")
    pairs = replace(question.pairs, values=question.pairs.values[is_hole])
    places = question.rows, question.columns, question.saved_rows
    return Question(pairs, *(index[is_hole] for index in places))


def _warn_of_unknown_ids(question: Question, path: Path) -> None:
    new_rows = (question.rows < 0) & (question.saved_rows < 0)
    new_columns = question.columns < 0
    if count := np.count_nonzero(new_rows | new_columns):
        ids, is_new = question.pairs.rows, new_rows
        if not new_rows.any():
            ids, is_new = question.pairs.columns, new_columns
        example = ids.names[ids.codes[np.argmax(is_new)]].as_py()
        warn(
            f"{input_name(path)}: {count:,} of {count_of(len(new_rows), 'pair')} have an unknown "
            f"id, such as {example!r}, and get the offsets alone ({new_rows.sum():,} for the row, "
            f"{new_columns.sum():,} for the column)."
        )
