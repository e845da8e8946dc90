"""Puts a run's questions to its predictor, and writes the answers."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tkma_cli.commands.complete.questions import Question
from tkma_cli.completion.model import Listing
from tkma_cli.completion.observed import Observed, blocks
from tkma_cli.completion.predictors import Predictor, RatingsPredictor, TablePredictor, holes
from tkma_cli.formats.tables import writer
from tkma_cli.formats.tables.reader import PLAIN_HEADER, Matrix
from tkma_cli.formats.tables.target import Target
from tkma_cli.runtime.progress import progress


@dataclass(frozen=True, eq=False)
class Answers:
    """`predictor` is that of the matrix's rows, or None for a table with nothing to fill.

    Under --model, `saved` is that of the rows which the model was fitted to.
    """

    matrix: Matrix
    predictor: Predictor | None
    saved: Predictor | None
    query: Question | None
    test: Question | None
    top: int | None

    def test_errors(self) -> np.ndarray | None:
        """None unless both the fit and --test have values."""
        is_rated = not isinstance(self.predictor, RatingsPredictor) or self.predictor.has_ratings
        if self.test is None or not (is_rated and self.test.pairs.has_ratings):
            return None
        return self._predict(self.test) - self.test.pairs.values

    def list_scores(self) -> dict[str, float] | None:
        """Recall and nDCG, on the test pairs whose user and item are both known."""
        test, predictor = self.test, self.predictor
        if test is None or self.top is None or not isinstance(predictor, RatingsPredictor):
            return None
        known = (test.rows >= 0) & (test.columns >= 0)
        cells = test.rows[known], test.columns[known], test.pairs.values[known]
        held = Observed(*cells, predictor.seen.shape)
        return predictor.score(self._lists(), held, self.top, test.pairs.has_ratings)

    def write_table(self, target: Target) -> dict[str, int]:
        """Returns the number of cells filled, by column."""
        if not isinstance(self.predictor, TablePredictor):
            return writer.write_filled(target, self.matrix, *np.zeros((3, 0), int))
        fills = self.predictor.fills
        cells = fills.rows, fills.columns, fills.values
        return writer.write_filled(target, self.matrix, *cells, fills.labels, self._spreads)

    def write_query(self, target: Target, query: Question) -> None:
        header = (*query.pairs.header, "prediction") if query.pairs.header else ()
        listing = _in_blocks(query, self._predict(query))
        writer.write_list(target, self._with_ids_of(query), listing, header)

    def write_top(self, target: Target) -> None:
        names = self.matrix.header or (PLAIN_HEADER if self.matrix.table else ())
        header = (*names[:2], "prediction") if names else ()
        writer.write_list(target, self.matrix, self._lists(), header)

    def write_intervals(self, target: Target, level: float) -> None:
        """For the pairs of --query, the lists of --top, the ratings of --test, or every hole."""
        predictor, question = self.predictor, self.query
        if question is None and self.top is None and self.matrix.table is None:
            question = self.test
        listing: Iterable[tuple[np.ndarray, ...]]
        if question is not None:
            ends = self._ask(question, lambda one, i, j: one.interval(i, j, level))
            listing = _in_blocks(question, self._predict(question), *ends)
            # A table's observed cell is no fill, and has no interval.
            listing = (tuple(part[~np.isnan(block[-1])] for part in block) for block in listing)
            writer.write_intervals(target, self._with_ids_of(question), listing)
            return
        listing = []
        if predictor is not None:
            cells = (
                self._lists() if self.top else self._with_progress("Intervals", holes(predictor))
            )
            listing = ((i, j, values, *predictor.interval(i, j, level)) for i, j, values in cells)
        writer.write_intervals(target, self.matrix, listing, self._spreads)

    def _lists(self) -> Iterable[Listing]:
        """They can be large, so they are kept only where --test needs them too."""
        return self._new_lists() if self.test is None else self._kept_lists

    @cached_property
    def _kept_lists(self) -> list[Listing]:
        return list(self._new_lists())

    def _new_lists(self) -> Iterator[Listing]:
        assert self.predictor is not None and self.top is not None
        return self._with_progress("Listing", self.predictor.top(self.top))

    @property
    def _spreads(self) -> np.ndarray | None:
        """A few new rows do not show how many decimals a column needs, but a saved model does."""
        return None if self.saved is None else self.saved.low_rank.column_scales

    def _predict(self, question: Question) -> np.ndarray:
        return self._ask(question, lambda one, i, j: one.predict(i, j))

    def _ask(
        self, question: Question, ask: Callable[[Predictor, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        assert self.predictor is not None
        answer = ask(self.predictor, question.rows, question.columns)
        if self.saved is not None and (old := question.saved_rows >= 0).any():
            answer[..., old] = ask(self.saved, question.saved_rows[old], question.columns[old])
        return answer

    def _with_ids_of(self, question: Question) -> Matrix:
        rows, columns = question.pairs.rows, question.pairs.columns
        return replace(self.matrix, row_ids=rows.names, column_ids=columns.names, table=None)

    def _with_progress(self, label: str, listing: Iterable[Listing]) -> Iterator[Listing]:
        done = 0
        with progress(label, self.matrix.observed.shape[0]) as advance:
            for block in listing:
                before, done = done, int(block[0].max(initial=done))
                advance(done - before)
                yield block


def _in_blocks(question: Question, *values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    columns = question.pairs.rows.codes, question.pairs.columns.codes, *values
    return (tuple(column[part] for column in columns) for part in blocks(len(question.rows)))
