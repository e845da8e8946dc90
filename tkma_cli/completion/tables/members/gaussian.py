"""Rows as draws from one Gaussian, fitted by expectation–maximisation.

A nuclear-norm fit shrinks every direction by one amount, and trusts a row's own guesses as if they
were observed. On a table with few columns, estimating their whole covariance does better.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.observed import blocks
from tkma_cli.engine.driver import Stop, run
from tkma_cli.engine.methods import choose_method
from tkma_cli.engine.operator import ArrayOperator
from tkma_cli.runtime import linalg
from tkma_cli.runtime.threads import Workers

_MOST_COLUMNS = 500
_LEAST_DENSITY = 0.1
# Multiplications of one EM step. A longer table is estimated from a sample of its rows.
STEP_WORK = 1e9
_MOST_ROWS = 20_000
_LEAST_ROWS_PER_COLUMN = 10
_COLD_STEPS, _WARM_STEPS = 12, 6

_BLOCK_ROWS, _BLOCK_VALUES = 4096, 1 << 20


def _affordable_share(table: np.ndarray) -> float:
    holes = np.isnan(table).sum(axis=1).astype(float)
    return STEP_WORK / float(np.sum(holes**3 + 2 * table.shape[1] ** 2))


def suits(table: np.ndarray) -> bool:
    """Whether the table is narrow and full enough for its covariance to be estimated."""
    height, width = table.shape
    if width > _MOST_COLUMNS or np.isnan(table).mean() > 1 - _LEAST_DENSITY:
        return False
    return _affordable_share(table) * height >= min(height, _LEAST_ROWS_PER_COLUMN * width)


def training_rows(table: np.ndarray) -> np.ndarray:
    """The rows that hold a value, or as many of them as an EM step can afford."""
    rows = np.flatnonzero(~np.isnan(table).all(axis=1))
    most = min(_MOST_ROWS, int(np.ceil(_affordable_share(table) * len(table))))
    # Not every nth row, which could be the same hour of each day.
    return table[np.sort(np.random.default_rng(0).permutation(rows)[:most])]


@dataclass(frozen=True, eq=False)
class Moments:
    """A covariance, with the mean as one more row. No direction has a variance under `floor`."""

    stacked: np.ndarray
    floor: float

    @property
    def mean(self) -> np.ndarray:
        return self.stacked[-1]

    def power(self, exponent: int) -> np.ndarray:
        """Of the covariance, made definite again in case the engine has extrapolated it."""
        variances, axes = linalg.eigh(self.stacked[:-1])
        return (axes * np.maximum(variances, self.floor) ** exponent) @ axes.T


def maximise_likelihood(
    expect: Callable[[Moments], tuple[np.ndarray, np.ndarray]],
    shape: tuple[int, ...],
    ridge: float,
    warm: Moments | None,
) -> Moments:
    """EM as a fixed-point iteration. `expect` gives the mean and scatter of the filled rows.

    With `shape` = (count, width), the covariance is (scatter + ridge·I) / (count + ridge).
    """
    count, width = shape
    floor = ridge / (count + ridge)

    def step(stacked: np.ndarray) -> np.ndarray:
        mean, scatter = expect(Moments(stacked, floor))
        return np.vstack([scatter / (count + ridge) + floor * np.eye(width), mean])

    start = np.eye(width + 1, width) if warm is None else warm.stacked
    stop = Stop(tol=floor / 100, max_evals=_COLD_STEPS if warm is None else _WARM_STEPS)
    return Moments(run(choose_method("tkma"), ArrayOperator(step), start, stop).step.Tx, floor)


class Rows:
    """A table's rows, in batches with the same number of holes."""

    def __init__(self, table: np.ndarray) -> None:
        self._table, self._holes = table, np.isnan(table)
        counts = self._holes.sum(axis=1)
        self._batches = []
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for part in blocks(len(alike), _BLOCK_VALUES // count**2):
                rows = alike[part]
                self._batches.append((rows, np.nonzero(self._holes[rows])[1].reshape(-1, count)))

    def condition(self, mean: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
        """The filled rows less the mean, the holes' variances, and the sum of their covariances.

        With z the centred row, zero in its holes h, those have covariance P[h, h]⁻¹ and mean
        −P[h, h]⁻¹·(Pz)[h].
        """
        filled = np.where(self._holes, 0, self._table - mean)
        gradients, variances, total = filled @ precision, np.zeros(filled.shape), 0.0 * precision
        for rows, holes in self._batches:
            pairs = holes[:, :, None] * len(precision) + holes[:, None, :]
            covariances = linalg.inv(precision.ravel()[pairs])
            cells = rows[:, None], holes
            filled[cells] = -(covariances @ gradients[cells][..., None])[..., 0]
            variances[cells] = covariances.diagonal(axis1=1, axis2=2)
            total += np.bincount(pairs.ravel(), covariances.ravel(), total.size).reshape(
                total.shape
            )
        return filled, variances, total

    def fit(self, ridge: float, warm: Moments | None = None) -> Moments:
        def expect(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
            filled, _, covariance = self.condition(moments.mean, moments.power(-1))
            shift = filled.mean(axis=0)
            filled -= shift
            return moments.mean + shift, filled.T @ filled + covariance

        return maximise_likelihood(expect, self._table.shape, ridge, warm)


def conditional_moments(
    moments: Moments, table: np.ndarray, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The filled table, and the variances of its holes."""
    means, variances, precision = np.empty(table.shape), np.empty(table.shape), moments.power(-1)

    def solve(part: slice) -> None:
        filled, variances[part], _ = Rows(table[part]).condition(moments.mean, precision)
        means[part] = moments.mean + filled

    workers.map(solve, blocks(len(table), _BLOCK_ROWS))
    return means, np.maximum(variances, 0, out=variances)
