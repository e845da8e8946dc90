"""What --save-model stores, and how the rows of a new file are matched to a saved model."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.predictors import Predictor, RatingsPredictor, TablePredictor, restore
from tkma_cli.completion.problem import held_threads
from tkma_cli.formats.files import input_name
from tkma_cli.formats.models import SavedModel, damaged, load_model, save_model
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.reader import Ids, Matrix, from_ids, read_matrix
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.messages import warn


def save(path: Path, matrix: Matrix, predictor: Predictor) -> None:
    ids = matrix.row_ids.to_pylist(), matrix.column_ids.to_pylist()
    labels = matrix.kind, *ids, matrix.has_names, matrix.header
    save_model(path, SavedModel(predictor.low_rank, *labels, matrix.observed, predictor.to_parts()))


@dataclass(frozen=True, eq=False)
class Loaded:
    """A saved model, and the predictor of the rows that it was fitted to."""

    name: str
    saved: SavedModel
    predictor: Predictor

    @classmethod
    def read(cls, path: Path, options: Options) -> Self:
        name, saved = input_name(path), load_model(path)
        try:
            predictor = restore(saved.kind, saved.model, saved.seen, saved.parts)
        except (KeyError, ValueError) as error:
            raise damaged(name) from error
        for option, is_lacking in (
            ("--best", options.best and not predictor.best),
            ("--intervals", options.intervals and not predictor.has_intervals),
        ):
            if is_lacking:
                raise UsageError(
                    f"{name}: was saved without {option}, and --model refits nothing. "
                    f"Fit it again with {option} and --save-model."
                )
        if options.bounds is not None:
            predictor = predictor.with_bounds(*options.bounds)
        if options.rank_by is not None:
            with held_threads(options.threads) as workers:
                predictor = predictor.ranked_by(options.rank_by, options.seed, workers)
        return cls(name, saved, predictor)

    @property
    def row_ids(self) -> list[str]:
        return self.saved.row_ids

    @property
    def has_ratings(self) -> bool:
        return not isinstance(self.predictor, RatingsPredictor) or self.predictor.has_ratings

    def fitted_rows(self) -> Matrix:
        """The matrix that the model was fitted to, without its values."""
        saved, spread = self.saved, float(self.saved.model.column_scales.min())
        return from_ids(
            self.name, saved.seen, saved.row_ids, saved.column_ids, saved.header, spread
        )

    def read_new_rows(self, path: Path, hints: Hints, has_lists: bool) -> Matrix:
        """A file's rows, in the model's columns. A user with no known item can only get a list."""
        saved, columns = self.saved, tuple(self.saved.column_ids)
        hints = replace(
            hints,
            layout=hints.layout or ("table" if saved.kind == "table" else None),
            wants_pairs=True,
            known_names=columns if saved.has_names else (),
            model_columns=columns,
        )
        matrix = read_matrix(path, hints)
        if matrix.table is None:
            matrix = _in_known_columns(matrix, pa.array(columns, pa.string()), has_lists)
        elif (empty := np.flatnonzero(matrix.observed.row_counts == 0)).size:
            warn(
                f"{matrix.name_row(empty[0])}: has no value, so its fills are little more than "
                f"the model's means ({count_of(len(empty), 'row')} in all)."
            )
        return matrix

    def fold_in(self, matrix: Matrix, threads: int | None) -> Predictor:
        with held_threads(threads) as workers:
            if isinstance(self.predictor, TablePredictor):
                return self.predictor.fold_in(matrix.to_table(), workers)
            return self.predictor.fold_in(matrix.observed)


def _in_known_columns(matrix: Matrix, known: pa.Array, may_be_empty: bool) -> Matrix:
    cells = matrix.observed
    columns = Ids(matrix.column_ids, cells.columns).within(known)
    is_known = columns >= 0
    if not (is_known.any() or may_be_empty):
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
