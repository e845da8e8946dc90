"""A fitted low-rank matrix, and its predictions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tkma_cli.completion.observed import Observed, blocks, entries
from tkma_cli.runtime import linalg

Listing = tuple[np.ndarray, np.ndarray, np.ndarray]
"""(rows, columns, values) for some whole rows: row by row, and the best column first."""

_BLOCK_CELLS = 1 << 21
# How many columns beyond those asked for get a second, dearer score.
_SHORTLIST = 100
# Relative to a row's largest curvature. With no other ridge, it picks the least-norm solution.
_LEAST_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Model:
    """Cell (i, j) is predicted as the following, clipped to [lower, upper].

        mean + row_offsets[i] + column_offsets[j]
             + column_scales[j] · ⟨row_factors[i], column_factors[j]⟩

    A row gets the factors u and offset b that minimise its squared error,
    in units of `column_scales`, plus ridge·‖u‖² + offset_ridge·b².
    An infinite `offset_ridge` means that rows have no offsets. Where they have, all columns share
    one scale. Arrays are float32 or float64; the rank may be 0, and the bounds infinite.
    """

    row_factors: np.ndarray
    column_factors: np.ndarray
    row_offsets: np.ndarray
    column_offsets: np.ndarray
    column_scales: np.ndarray
    mean: float
    ridge: float
    offset_ridge: float
    lower: float
    upper: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_factors), len(self.column_factors)

    @property
    def rank(self) -> int:
        return self.column_factors.shape[1]

    def predict(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed cells. An unknown row or column has index −1, and gets only the offsets."""
        rows, columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        predicted = np.empty(len(rows))
        for part in blocks(len(rows)):
            i, j = rows[part], columns[part]
            products = entries(self.row_factors, self.column_factors, i, j)
            predicted[part] = (
                self.mean
                + np.where(i >= 0, self.row_offsets[i], 0)
                + np.where(j >= 0, self.column_offsets[j], 0)
                + np.where((i >= 0) & (j >= 0), self.column_scales[j] * products, 0)
            )
        return np.clip(predicted, self.lower, self.upper, out=predicted)

    def predict_rows(self, start: int, stop: int) -> np.ndarray:
        """Every column of rows start to stop − 1."""
        scores = self._scores(slice(start, stop))
        return np.clip(scores, self.lower, self.upper, out=scores)

    def top(self, observed: Observed, n: int) -> Iterator[Listing]:
        """Blocks of (rows, columns, predictions): each row's n best unseen columns, best first.

        They are ranked before clipping, which would tie the best. A row may have fewer than n.
        """
        for rows, columns, scores in top_lists(observed, n, self._scores):
            yield rows, columns, np.clip(scores, self.lower, self.upper)

    def fold_in(self, observed: Observed) -> Self:
        """A model of the new rows in `observed`. The column factors stay as they are."""
        columns = observed.columns
        targets = observed.values - self.mean - self.column_offsets[columns]
        targets /= self.column_scales[columns]
        features = self.column_factors.astype(np.float64)
        ridges = np.full(self.rank, self.ridge)
        has_offsets = math.isfinite(self.offset_ridge)
        if has_offsets:
            features = np.column_stack([features, np.ones(len(features))])
            ridges = np.append(ridges, self.offset_ridge)
        solved = solve_rows(observed.with_values(targets), features, ridges)
        offsets = solved[:, -1] * self.column_scales[0] if has_offsets else np.zeros(len(solved))
        return replace(self, row_factors=solved[:, : self.rank], row_offsets=offsets)

    def _scores(self, rows: slice) -> np.ndarray:
        scores = self.row_factors[rows].astype(np.float64) @ self.column_factors.T
        scores *= self.column_scales
        scores += self.mean + self.column_offsets
        scores += self.row_offsets[rows, None]
        return scores


def top_lists(
    seen: Observed,
    n: int,
    score: Callable[[slice], np.ndarray],
    rescore: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Iterator[Listing]:
    """Each row's n unseen columns of highest score, or as many as it has, with their scores.

    `score` gives every column of some rows, in a new array. `rescore(scores, rows, columns)`
    replaces the scores of a shortlist.
    """
    height, width = seen.shape
    order, starts = seen.by_row()
    length = min(n if rescore is None else n + _SHORTLIST, width)
    for part in blocks(height, _BLOCK_CELLS // width):
        scores = score(part)
        cells = order[starts[part.start] : starts[part.stop]]
        scores[seen.rows[cells] - part.start, seen.columns[cells]] = -np.inf
        columns = np.sort(np.argpartition(scores, width - length)[:, width - length :])
        scores = np.take_along_axis(scores, columns, 1)
        if rescore is not None:
            unseen = scores > -np.inf
            rows = np.nonzero(unseen)[0] + part.start
            scores[unseen] = rescore(scores[unseen], rows, columns[unseen])
        ranking = np.argsort(-scores, kind="stable")[:, :n]
        columns, scores = (np.take_along_axis(each, ranking, 1) for each in (columns, scores))
        unseen = scores > -np.inf
        yield np.nonzero(unseen)[0] + part.start, columns[unseen], scores[unseen]


def solve_rows(observed: Observed, features: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """For each row i, the u that minimises Σⱼ (aᵢⱼ − ⟨u, features[j]⟩)² + Σₗ ridges[l]·uₗ²."""
    rank = features.shape[1]
    solved = np.zeros((observed.shape[0], rank))
    if rank == 0:
        return solved
    order, starts = observed.by_row()
    counts = observed.row_counts
    diagonal = np.arange(rank)
    # Rows of equal length stack into one batch.
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for part in blocks(len(alike), _BLOCK_CELLS // (rank * max(rank, count))):
            rows = alike[part]
            cells = order[starts[rows, None] + np.arange(count)]
            design = features[observed.columns[cells]]
            normal = design.mT @ design
            floor = _LEAST_RIDGE * normal.max(axis=(1, 2))[:, None] + np.finfo(float).tiny
            normal[:, diagonal, diagonal] += np.maximum(ridges, floor)
            moments = design.mT @ observed.values[cells][..., None]
            solved[rows] = linalg.solve(normal, moments)[..., 0]
    return solved
