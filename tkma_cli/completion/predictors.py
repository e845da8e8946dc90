"""What a finished fit answers with: predictions, lists and intervals, for old rows or new ones."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tkma_cli.completion.model import Listing, Model, top_lists
from tkma_cli.completion.observed import Kind, Observed, blocks
from tkma_cli.completion.ratings.interest import Interest, fit_interest
from tkma_cli.completion.ratings.intervals import Intervals
from tkma_cli.completion.ratings.model import VariationalModel
from tkma_cli.completion.ratings.ranking import liked_threshold, score_lists
from tkma_cli.completion.tables.model import Fills, TableModel
from tkma_cli.completion.tables.table import Table
from tkma_cli.runtime.errors import UsageError
from tkma_cli.runtime.threads import SERIAL, Workers

Parts = Mapping[str, Mapping[str, np.ndarray]]
"""What a saved model holds beside the low-rank fit: named arrays, by the part's name."""

_BLOCK_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class TablePredictor:
    """`seen` has the observed cells. Without a `model`, the low-rank fit gives the fills."""

    low_rank: Model
    seen: Observed
    model: TableModel | None = None

    @property
    def best(self) -> bool:
        return self.model is not None and self.model.filler.fills_text

    @property
    def refined(self) -> bool:
        return self.best

    @property
    def has_intervals(self) -> bool:
        return self.model is not None

    @cached_property
    def fills(self) -> Fills:
        if self.model is not None:
            return self.model.fills
        rows, columns, values = join(holes(self))
        return Fills(rows, columns, values, np.zeros(0), np.zeros(self.seen.shape[1], int), {})

    def fill_in_place(self, numbers: np.ndarray) -> None:
        """Unlike `fills`, this needs no memory for each hole."""
        for part in blocks(len(numbers), _BLOCK_CELLS // numbers.shape[1]):
            block = numbers[part]
            np.copyto(block, self.predict_rows(part.start, part.stop), where=np.isnan(block))

    def predict(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed cells. An unknown row or column has index −1."""
        return (self.model or self.low_rank).predict(rows, columns)

    def predict_rows(self, start: int, stop: int) -> np.ndarray:
        predicted = self.low_rank.predict_rows(start, stop)
        if self.model is not None:
            fills = self.model.fills
            part = slice(*np.searchsorted(fills.rows, (start, stop)))
            predicted[fills.rows[part] - start, fills.columns[part]] = fills.values[part]
        return predicted

    def top(self, n: int) -> Iterator[Listing]:
        if self.model is None:
            return self.low_rank.top(self.seen, n)
        return top_lists(self.seen, n, lambda part: self.predict_rows(part.start, part.stop))

    def interval(self, rows: np.ndarray, columns: np.ndarray, level: float) -> np.ndarray:
        """The low and the high ends. A cell that is no hole gets NaN."""
        assert self.model is not None
        places, width = self._places, self.seen.shape[1]
        asked = np.where(columns >= 0, rows.astype(np.int64) * width + columns, -1)
        found = np.searchsorted(places, asked)
        is_hole = found < len(places)
        is_hole[is_hole] = places[found[is_hole]] == asked[is_hole]
        fills, at = self.fills, found[is_hole]
        chosen = {
            name: getattr(fills, name)[at] for name in ("rows", "columns", "values", "deviations")
        }
        ends = np.full((2, len(asked)), np.nan)
        ends[:, is_hole] = self.model.intervals(replace(fills, **chosen), level)
        return ends

    @cached_property
    def _places(self) -> np.ndarray:
        return self.fills.rows.astype(np.int64) * self.seen.shape[1] + self.fills.columns

    def ranked_by(self, rank_by: str, seed: int, workers: Workers) -> Self:
        check_table_ranking(rank_by)
        return self

    def fold_in(self, table: Table, workers: Workers = SERIAL) -> Self:
        """The predictor of new rows. Nothing is refitted."""
        seen = Observed.from_array(table.numbers)
        if self.model is None:
            return type(self)(self.low_rank.fold_in(seen), seen)
        fills, low_rank = self.model.fill(table, workers), self.low_rank.fold_in(seen)
        return type(self)(low_rank, seen, replace(self.model, low_rank=low_rank, fills=fills))

    def with_bounds(self, lower: float, upper: float) -> Self:
        low_rank = replace(self.low_rank, lower=lower, upper=upper)
        if (model := self.model) is not None:
            encoding, ones = model.filler.encoding, np.ones(self.seen.shape[1])
            numbers = replace(encoding.numbers, lower=lower * ones, upper=upper * ones)
            filler = replace(model.filler, encoding=replace(encoding, numbers=numbers))
            fills = replace(model.fills, values=np.clip(model.fills.values, lower, upper))
            model = replace(model, low_rank=low_rank, filler=filler, fills=fills)
        return replace(self, low_rank=low_rank, model=model)

    def to_parts(self) -> Parts:
        return {} if self.model is None else {"table": self.model.to_arrays()}

    @classmethod
    def from_parts(cls, low_rank: Model, seen: Observed, parts: Parts) -> Self:
        model = TableModel.from_arrays(dict(parts["table"]), low_rank) if parts else None
        return cls(low_rank, seen, model)


@dataclass(frozen=True, eq=False)
class RatingsPredictor:
    """`seen` has the observed cells, and `popularity` each item's number of them in training.

    Ratings above `liked` are liked. The `variational` model, if any, replaces the low-rank fit.
    With an `interest`, lists are in its order; with no ratings, it also gives the predictions.
    """

    low_rank: Model
    seen: Observed
    popularity: np.ndarray
    liked: float
    has_ratings: bool = True
    best: bool = False
    rounds: bool = False
    variational: VariationalModel | None = None
    intervals: Intervals | None = None
    interest: Interest | None = None

    @property
    def refined(self) -> bool:
        return self.variational is not None

    @property
    def has_intervals(self) -> bool:
        return self.intervals is not None

    def predict(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed cells. An unknown row or column has index −1."""
        if self.interest is not None and not self.has_ratings:
            return self.interest.predict(self.seen, rows, columns)
        return self._rounded(self._model.predict(rows, columns))

    def predict_rows(self, start: int, stop: int) -> np.ndarray:
        if self.has_ratings:
            return self._rounded(self._model.predict_rows(start, stop))
        rows, columns = np.indices((stop - start, self.seen.shape[1])).reshape(2, -1)
        return self.predict(rows + start, columns).reshape(stop - start, -1)

    def top(self, n: int) -> Iterator[Listing]:
        if self.interest is None:
            lists = self._model.top(self.seen, n)
        else:
            lists = self.interest.top(self.seen, n, self._model if self.has_ratings else None)
        return ((rows, columns, self._rounded(values)) for rows, columns, values in lists)

    def interval(self, rows: np.ndarray, columns: np.ndarray, level: float) -> np.ndarray:
        """The low and the high ends."""
        assert self.intervals is not None
        ends = self.intervals.around(self._model.predict(rows, columns), rows, columns, level)
        return self._rounded(np.array(ends))

    def score(
        self, lists: Iterable[Listing], test: Observed, n: int, is_rated: bool
    ) -> dict[str, float]:
        """Recall and nDCG on the liked cells of `test`, or without ratings on all of them."""
        liked = self.liked if is_rated and self.has_ratings else None
        return score_lists(lists, self.seen, test, n, liked, self.popularity)

    def ranked_by(self, rank_by: str, seed: int, workers: Workers) -> Self:
        """Call it before `fold_in`, since interest is learnt from the rows that were fitted."""
        if rank_by == "rating":
            if not self.has_ratings:
                raise UsageError("--rank-by is rating, but there are no ratings. Leave it out.")
            return replace(self, interest=None)
        if self.interest is not None:
            return self
        # A saved model keeps no values, and its predictions stand in for them.
        rated = self.seen if self.seen.values.any() else _predicted(self._model, self.seen)
        interest = fit_interest(rated, has_ratings=self.has_ratings, seed=seed, workers=workers)
        return replace(self, interest=replace(interest, threshold=self.liked))

    def fold_in(self, seen: Observed) -> Self:
        """The predictor of new users. Nothing is refitted."""
        return replace(
            self,
            low_rank=self.low_rank.fold_in(seen),
            seen=seen,
            variational=self.variational and self.variational.fold_in(seen),
            intervals=self.intervals and self.intervals.fold_in(seen),
        )

    def with_bounds(self, lower: float, upper: float) -> Self:
        return replace(
            self,
            low_rank=replace(self.low_rank, lower=lower, upper=upper),
            variational=self.variational and replace(self.variational, lower=lower, upper=upper),
            intervals=self.intervals and replace(self.intervals, lower=lower, upper=upper),
        )

    def to_parts(self) -> Parts:
        parts = {"ratings": {name: np.array(getattr(self, name)) for name in _RATINGS_SCALARS}}
        present = (name for name in _RATINGS_PARTS if getattr(self, name) is not None)
        return parts | {name: getattr(self, name).to_arrays() for name in present}

    @classmethod
    def from_parts(cls, low_rank: Model, seen: Observed, parts: Parts) -> Self:
        if not parts:
            liked = liked_threshold(_predicted(low_rank, seen).values)
            return cls(low_rank, seen, seen.column_counts, liked)
        scalars = {name: parts["ratings"][name].item() for name in _RATINGS_SCALARS}
        models = {
            name: kind.from_arrays(parts[name])
            for name, kind in _RATINGS_PARTS.items()
            if name in parts
        }
        predictor = cls(low_rank, seen, seen.column_counts, **scalars, **models)
        predictor._check_shapes()
        return predictor

    def _check_shapes(self) -> None:
        height, width = self.seen.shape
        intervals, interest = self.intervals, self.interest
        if (
            self._model.shape != (height, width)
            or (intervals and len(intervals.row_scales) != height + 1)
            or (intervals and len(intervals.column_scales) != width + 1)
            or (len(interest.inputs) != width if interest else not self.has_ratings)
        ):
            raise ValueError("the parts do not fit each other")

    @property
    def _model(self) -> Model | VariationalModel:
        return self.variational or self.low_rank

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        if not self.rounds:
            return values
        return np.clip(np.rint(values), np.ceil(self._model.lower), np.floor(self._model.upper))


# These names are part of the saved format.
_RATINGS_SCALARS = ("liked", "has_ratings", "best", "rounds")
_RATINGS_PARTS: dict[str, Any] = {
    "variational": VariationalModel,
    "intervals": Intervals,
    "interest": Interest,
}

Predictor = TablePredictor | RatingsPredictor


def check_table_ranking(rank_by: str | None) -> None:
    if rank_by == "interest":
        raise UsageError("--rank-by is interest, which needs ratings, but this is a table.")


def restore(kind: Kind, low_rank: Model, seen: Observed, parts: Parts) -> Predictor:
    """From a saved model. Format 1 has no parts. Damage raises KeyError or ValueError."""
    if kind == "table":
        return TablePredictor.from_parts(low_rank, seen, parts)
    return RatingsPredictor.from_parts(low_rank, seen, parts)


def holes(predictor: Predictor) -> Iterator[Listing]:
    """Every cell that was not observed, row by row, with its prediction."""
    for part, is_hole in predictor.seen.hole_masks():
        rows, columns = (index.astype(np.int32) for index in np.nonzero(is_hole))
        yield rows + part.start, columns, predictor.predict_rows(part.start, part.stop)[is_hole]


def join(listings: Iterator[Listing]) -> Listing:
    rows, columns, values = map(np.concatenate, zip(*listings, strict=True))
    return rows, columns, values


def _predicted(model: Model | VariationalModel, cells: Observed) -> Observed:
    return cells.with_values(model.predict(cells.rows, cells.columns))
