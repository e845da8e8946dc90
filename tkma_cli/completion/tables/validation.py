"""Folds of a table, and the estimates of their held-out cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.tables.encoding import Encoding
from tkma_cli.completion.tables.holdout import hold_out
from tkma_cli.completion.tables.members.ensemble import Estimate, Inputs, Member
from tkma_cli.completion.tables.table import Table, TextColumn
from tkma_cli.runtime.threads import Workers

# As a share of the typical spread of a series.
_LEAST_SPREAD = 0.2


@dataclass(frozen=True, eq=False)
class Fold:
    """What is left of the table. It lacks `cells`, and each category's labels in `label_rows`."""

    inputs: Inputs
    codes: list[np.ndarray]
    cells: tuple[np.ndarray, ...]
    label_rows: list[np.ndarray]


def make_folds(
    table: Table,
    whole: Inputs,
    encoding: Encoding,
    refit: Callable[[np.ndarray], Model],
    tests_labels: bool,
    seed: int,
) -> Iterator[Fold]:
    numbers, codes, width = table.numbers, encoding.codes(table), whole.width
    names = [category.name for category in encoding.categories]
    holes = np.column_stack([np.isnan(numbers), *(code < 0 for code in codes)])
    is_tested = (np.arange(holes.shape[1]) < width) | tests_labels
    if (order := encoding.order) is not None:
        # A row without its key has no neighbours, so a key that is never missing is not held out.
        keys = [*order.number_keys, *(width + names.index(name) for name in order.text_keys)]
        is_tested[keys] &= holes[:, keys].any(axis=0)
    rows = slice(None) if whole.series is None else whole.series.rows
    for mask in hold_out(holes[rows], order is not None, np.random.default_rng([seed, 4])):
        held = np.empty_like(mask)
        held[rows] = mask & is_tested
        left, labels = np.where(held[:, :width], np.nan, numbers), held[:, width:].T
        codes_left = [np.where(gone, -1, code) for gone, code in zip(labels, codes, strict=True)]
        text = tuple(TextColumn(*pair, ()) for pair in zip(names, codes_left, strict=True))
        series = encoding.series(Table(left, text, table.times))
        inputs = encoding.inputs(left, codes_left, series, refit(left))
        cells = np.nonzero(np.isnan(inputs.values) & ~np.isnan(whole.values))
        if len(cells[0]):
            yield Fold(inputs, codes_left, cells, [np.flatnonzero(gone) for gone in labels])


class HeldOut:
    """All folds' held-out cells, fold after fold, with their true standardised values."""

    def __init__(self, folds: Sequence[Fold], whole: Inputs, workers: Workers) -> None:
        self.folds, self._workers = folds, workers
        self.rows, self.columns = np.hstack([np.empty((2, 0), int), *(f.cells for f in folds)])
        self.truth = whole.values[self.rows, self.columns]
        self.importance = _importance(whole, self.rows, self.columns)

    def estimate(self, members: Sequence[Member]) -> Estimate:
        """By one member for each fold."""
        means, variances = [np.empty(0)], []
        for fold, member in zip(self.folds, members, strict=True):
            mean, variance = member.estimate(fold.inputs, self._workers)
            means.append(mean[fold.cells])
            if variance is not None:
                variances.append(variance[fold.cells])
        return np.concatenate(means), np.concatenate(variances) if variances else None

    def error(self, members: Sequence[Member]) -> float:
        errors = self.importance * (self.estimate(members)[0] - self.truth)
        return float(np.sqrt(np.mean(errors**2)))


def _importance(whole: Inputs, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A factor for each cell's error. In a panel it is the inverse of its own series' spread.

    Otherwise the largest country would choose the weights, and a share of the overall mean that
    is harmless there would swamp the smallest.
    """
    if whole.series is None or not len(rows):
        return np.ones(len(rows))
    is_first = whole.series.positions == 0
    ordered, starts = whole.values[whole.series.rows], np.flatnonzero(is_first)
    spreads = np.fmax.reduceat(ordered, starts) - np.fmin.reduceat(ordered, starts)
    spreads = np.nan_to_num(spreads)
    owners = np.empty(len(ordered), int)
    owners[whole.series.rows] = np.cumsum(is_first) - 1
    own = spreads[owners[rows], columns]
    # A series that never moves counts as a typical one.
    counts = np.maximum(np.bincount(columns), 1)
    typical = np.exp(np.bincount(columns, np.log(np.where(own > 0, own, 1))) / counts)[columns]
    factors = 1 / np.where(own > 0, own + _LEAST_SPREAD * typical, typical)
    return factors / np.sqrt(np.bincount(columns, factors**2) / counts)[columns]
