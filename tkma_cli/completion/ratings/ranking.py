"""Top-N lists: the popular items, what counts as liked, and recall and nDCG."""

from collections.abc import Iterable, Iterator

import numpy as np

from tkma_cli.completion.model import Listing, top_lists
from tkma_cli.completion.observed import Observed

# Liked ratings are the top quarter of the scale, if that holds this share of them.
_LIKED_FROM, _FEWEST_LIKED = 0.75, 0.1


def popular_lists(seen: Observed, n: int, popularity: np.ndarray) -> Iterator[Listing]:
    def score(part: slice) -> np.ndarray:
        return np.tile(untied(popularity), (part.stop - part.start, 1))

    return top_lists(seen, n, score)


def untied(counts: np.ndarray) -> np.ndarray:
    """Counts as shares of the largest. Of equal ones the first is a little larger."""
    return (counts + np.linspace(0.5, 0, len(counts), endpoint=False)) / (counts.max() + 0.5)


def liked_threshold(values: np.ndarray) -> float:
    """Ratings above this are liked. It lies midway between two grades: 3.75 for half stars to 5.

    On a skewed scale, such as counts of plays, it marks off the top quarter of the ratings instead.
    """
    lowest = float(values.min())
    start = (1 - _LIKED_FROM) * lowest + _LIKED_FROM * float(values.max())
    if np.count_nonzero(values >= start) < _FEWEST_LIKED * len(values):
        start = float(np.quantile(values, _LIKED_FROM))
    is_liked = (values >= start) & (values > lowest)
    if not is_liked.any():
        return -np.inf
    least_liked = values.min(where=is_liked, initial=np.inf)
    return float(least_liked / 2 + values.max(where=~is_liked, initial=lowest) / 2)


def score_lists(
    lists: Iterable[Listing],
    seen: Observed,
    test: Observed,
    n: int,
    liked: float | None,
    popularity: np.ndarray | None = None,
) -> dict[str, float]:
    """Recall and nDCG of the lists, and of the most popular items. Empty if nothing is relevant.

    The relevant cells are those of `test` above `liked`, or with None all of them.
    `popularity` counts each item's users, if `seen` is not what the model was fitted to.
    """
    relevant = test if liked is None else test.select(test.values > liked)
    if len(relevant) == 0:
        return {}
    popular = popular_lists(seen, n, seen.column_counts if popularity is None else popularity)
    figures = (*recall_and_ndcg(lists, relevant, n), *recall_and_ndcg(popular, relevant, n))
    return dict(zip(("recall", "ndcg", "popular_recall", "popular_ndcg"), figures, strict=True))


def recall_and_ndcg(lists: Iterable[Listing], relevant: Observed, n: int) -> tuple[float, float]:
    """Means over the rows that have a relevant cell."""
    height, width = relevant.shape
    places = np.unique(relevant.rows.astype(np.int64) * width + relevant.columns)
    discounts = 1 / np.log2(np.arange(min(n, width)) + 2)
    hits, gains = np.zeros(height), np.zeros(height)
    for rows, columns, _ in lists:
        listed = rows.astype(np.int64) * width + columns
        is_hit = places[np.minimum(np.searchsorted(places, listed), len(places) - 1)] == listed
        positions = np.arange(len(rows)) - np.searchsorted(rows, rows)
        np.add.at(hits, rows[is_hit], 1)
        np.add.at(gains, rows[is_hit], discounts[positions[is_hit]])
    asked, counts = np.unique(places // width, return_counts=True)
    ideal = np.cumsum(discounts)[np.minimum(counts, len(discounts)) - 1]
    return float(np.mean(hits[asked] / counts)), float(np.mean(gains[asked] / ideal))
