"""Ranking by interest: how likely a user is to pick an item, times how likely to like it.

The first is EASE (Steck 2019), a ridge regression of each item's column of the pattern on the
others. Working from the pattern's leading singular vectors spares it an items × items matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from tkma_cli.completion.model import Listing, top_lists
from tkma_cli.completion.observed import Observed, entries
from tkma_cli.completion.ratings.arrays import Stored
from tkma_cli.completion.ratings.model import VariationalModel
from tkma_cli.completion.ratings.pattern import Pattern, inverse_power
from tkma_cli.completion.ratings.ranking import (
    liked_threshold,
    recall_and_ndcg,
    untied,
)
from tkma_cli.completion.ratings.validation import Predictor, moments
from tkma_cli.runtime.progress import Advance, progress
from tkma_cli.runtime.threads import SERIAL, Workers

# The powers of the users' and the items' counts by which the pattern is divided.
_POWERS = ((0.125, 0.0), (0.5, 0.25))
# Ridges, as shares of the largest squared singular value.
_RIDGES = (1.0, 0.3, 0.1, 0.04, 0.016, 0.006, 0.002)
_UNVALIDATED_RIDGE = 0.3
_FIRST_RANK, _MOST_RANK, _MOST_VALUES = 256, 1024, 1 << 25
# Other powers than the first, and a higher rank, must gain this factor, since nDCG is noisy.
_CLEARLY_BETTER = 1.02

_HELD_SHARE, _MOST_USERS, _FEWEST_HELD = 0.15, 2000, 100
# Longer lists than users ask for, since their nDCG is less noisy.
_VALIDATED_LENGTH = 20

# Popularity, at this weight, orders the items that the regression gives nothing.
_TIE_BREAK = 1e-6
_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class Interest(Stored):
    """A user's score for item j is ⟨Σ inputs[their items], outputs[j]⟩, or 0 if that is more.

    A rating predicted as r is liked with probability Φ((r − threshold) / spread).
    """

    inputs: np.ndarray
    outputs: np.ndarray
    popularity: np.ndarray
    threshold: float = -math.inf
    spread: float = 1.0

    MEMBERS: ClassVar = {
        "inputs": "float32 items rank",
        "outputs": "float32 items rank",
        "popularity": "int64 items",
        "threshold": "float64",
        "spread": "float64",
    }

    def top(self, seen: Observed, n: int, model: Predictor | None = None) -> Iterator[Listing]:
        """Each row's n most interesting unseen items, with the model's ratings or else the scores.

        A row with nothing seen gets the most popular items.
        """
        picks = _Picks(self, seen)
        if model is None:
            for rows, columns, scores in top_lists(seen, n, picks.of_rows):
                yield rows, columns, np.minimum(scores, 1, dtype=np.float64)
            return
        has_history = seen.row_counts > 0

        def score(part: slice) -> np.ndarray:
            if isinstance(model, VariationalModel):
                ratings = model.estimate_rows(part)
            else:
                ratings = model.predict_rows(part.start, part.stop)
            ratings[~has_history[part]] = np.inf
            return picks.of_rows(part) * self._roughly_liked(ratings)

        def rescore(_: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            from scipy.special import ndtr

            liked = ndtr((model.predict(rows, columns) - self.threshold) / self.spread)
            return picks.at(rows, columns) * np.where(has_history[rows], liked, 1)

        for rows, columns, _ in top_lists(seen, n, score, rescore):
            yield rows, columns, model.predict(rows, columns)

    def predict(self, seen: Observed, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed pairs' scores, from 0 to 1. Index −1 is an unknown user or item."""
        return np.minimum(_Picks(self, seen).at(np.asarray(rows), np.asarray(columns)), 1)

    def _roughly_liked(self, ratings: np.ndarray) -> np.ndarray:
        """The logistic curve nearest to Φ, which is several times quicker."""
        deviations = ((ratings - self.threshold) / self.spread).astype(np.float32)
        return 1 + np.tanh(0.85 * deviations)


class _Picks:
    """The scores of the users in `seen`. Those with no history score an item by its popularity."""

    def __init__(self, interest: Interest, seen: Observed) -> None:
        self._interest, self._popularity = interest, untied(interest.popularity).astype(np.float32)
        self._pattern = Pattern(seen, SERIAL)
        self._prior = np.append(np.where(seen.row_counts > 0, _TIE_BREAK, 1), 1).astype(np.float32)
        self._inputs = self._pattern.padded(interest.inputs)

    def of_rows(self, rows: slice) -> np.ndarray:
        scores = self._profiles(rows) @ self._interest.outputs.T
        np.maximum(scores, 0, out=scores)
        scores += self._prior[rows, None] * self._popularity
        return scores

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scores = np.zeros(len(rows))
        order = np.argsort(rows, kind="stable")
        known = order[rows[order] >= 0]
        size = _BLOCK_CELLS // self._inputs.shape[1]
        groups = np.split(known, np.flatnonzero(np.diff(rows[known] // size)) + 1)
        for group in groups if len(known) else ():
            first, last = int(rows[group[0]]), int(rows[group[-1]])
            profiles = self._profiles(slice(first, last + 1))
            scores[group] = entries(
                profiles, self._interest.outputs, rows[group] - first, columns[group]
            )
        scores = np.maximum(scores, 0) + self._prior[rows] * self._popularity[columns]
        return np.where(columns >= 0, scores, 0)

    def _profiles(self, rows: slice) -> np.ndarray:
        return self._pattern.rows_times(rows, self._inputs)[:, : self._interest.inputs.shape[1]]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of the pattern, divided by its lines' counts to `powers`.

    `floor` is the largest singular value that was left out.
    """

    values: np.ndarray
    vectors: np.ndarray
    floor: float
    counts: np.ndarray
    powers: tuple[float, float]

    @classmethod
    def of(cls, pattern: Pattern, powers: tuple[float, float], rank: int, seed: int) -> Self:
        values, vectors = pattern.svd(1, powers, rank + 1, seed)
        return cls(values, vectors, 0.0, pattern.counts[1], powers).truncated(rank)

    def truncated(self, rank: int) -> Self:
        if len(self.values) <= rank:
            return self
        kept = self.values[:rank], self.vectors[:, :rank]
        return type(self)(*kept, float(self.values[rank]), self.counts, self.powers)

    def regression(self, ridge: float) -> Interest:
        squares = np.square(self.values)
        # Taking the values left out as equal to the floor, not to 0, avoids a jump at the cut.
        shrunk = self.vectors * ((squares - self.floor**2) / (squares + ridge * squares[0]))
        # Dividing by 1 − leverage is what leaves each item out of its own regression.
        leverages = np.einsum("jk,jk->j", shrunk, self.vectors)[:, None]
        scales = inverse_power(self.counts, self.powers[1])[:, None]
        shrunk /= scales * (1 - leverages)
        return Interest(self.vectors * scales, shrunk, self.counts)


def fit_interest(observed: Observed, *, has_ratings: bool, seed: int, workers: Workers) -> Interest:
    with progress("Learning who picks what", len(_POWERS) + 1) as advance:
        powers, rank, ridge = _choose(observed, seed, workers, advance)
        interest = Spectrum.of(Pattern(observed, workers), powers, rank, seed).regression(ridge)
    if not has_ratings:
        return interest
    spread = moments(observed.values)[1]
    return replace(interest, threshold=liked_threshold(observed.values), spread=spread)


def _choose(
    observed: Observed, seed: int, workers: Workers, advance: Advance
) -> tuple[tuple[float, float], int, float]:
    """The powers, rank and ridge that best find the held-out picks of a sample of users."""
    most_rank = min(max(_MOST_VALUES // observed.shape[1], 16), _MOST_RANK)
    rank = min(_FIRST_RANK, most_rank)
    random = np.random.default_rng([seed, 6])
    users = np.sort(random.permutation(np.flatnonzero(observed.row_counts > 1))[:_MOST_USERS])
    sampled = np.flatnonzero(np.isin(observed.rows, users, kind="table"))
    is_held = random.random(len(sampled)) < _HELD_SHARE
    if np.count_nonzero(is_held) < _FEWEST_HELD:
        return _POWERS[0], rank, _UNVALIDATED_RIDGE
    sample = observed.select(sampled)
    rows, shape = np.searchsorted(users, sample.rows), (len(users), observed.shape[1])
    sample = replace(sample, rows=rows, shape=shape)
    seen, held = sample.select(~is_held), sample.select(is_held)
    is_training = np.ones(len(observed), bool)
    is_training[sampled[is_held]] = False
    pattern = Pattern(observed.select(is_training), workers)

    def ndcg(spectrum: Spectrum, ridge: float) -> float:
        lists = spectrum.regression(ridge).top(seen, _VALIDATED_LENGTH)
        return recall_and_ndcg(lists, held, _VALIDATED_LENGTH)[1]

    def best_ridge(spectrum: Spectrum) -> tuple[float, float, Spectrum]:
        scores = workers.map(lambda ridge: ndcg(spectrum, ridge), _RIDGES)
        advance(1)
        return max(scores), _RIDGES[int(np.argmax(scores))], spectrum

    first, other = (best_ridge(Spectrum.of(pattern, powers, rank, seed)) for powers in _POWERS)
    score, ridge, spectrum = other if other[0] > first[0] * _CLEARLY_BETTER else first
    before = ndcg(spectrum.truncated(rank // 2), ridge)
    while len(spectrum.values) == rank <= most_rank // 2 and score > before * _CLEARLY_BETTER:
        wider = Spectrum.of(pattern, spectrum.powers, 2 * rank, seed)
        before, score = score, ndcg(wider, ridge)
        if score > before:
            rank, spectrum = 2 * rank, wider
    # The best ridge grows with the number of picks, and the largest squared value with its square.
    return spectrum.powers, rank, ridge * (1 - len(held) / len(observed))
