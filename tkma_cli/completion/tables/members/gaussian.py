"""Rows as draws from a Gaussian, or from a mixture of them, fitted by expectation–maximisation.

A nuclear-norm fit shrinks every direction by one amount, and trusts a row's own guesses as if they
were observed. On a table with few columns, estimating their whole covariance does better.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.observed import blocks
from tkma_cli.completion.tables.members.kernels import expect_rows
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

_MIXTURE_SIZES = (2, 3, 4, 6, 8, 12, 16, 24)
_ROWS_PER_COMPONENT = 25
# Entries of all of one mixture's covariances.
_MOST_ENTRIES = 500_000
_MIXTURE_STEPS, _K_MEANS_STEPS = 5, 5
_BLOCK_ROWS = 2048

_NO_MOMENTS, _NO_SCATTERS = np.empty((0, 0)), np.empty((0, 0, 0))


@dataclass(frozen=True, eq=False)
class Mixture:
    """`log_weights[k]` is the log of component k's share, plus ½·log det `precisions[k]`."""

    means: np.ndarray
    precisions: np.ndarray
    log_weights: np.ndarray

    def expect(self, table: np.ndarray, tried: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each component's expected number of rows, their mean, and their scatter about it."""
        components, width = self.means.shape
        sums = np.zeros((components, width + 1, width + 1))
        parameters = self.means, self.precisions, self.log_weights
        expect_rows(table, *parameters, tried, _NO_MOMENTS, _NO_MOMENTS, sums)
        counts = np.maximum(sums[:, -1, -1], 1e-9)
        shifts = sums[:, -1, :-1] / counts[:, None]
        scatters = sums[:, :-1, :-1] + np.tril(sums[:, :-1, :-1], -1).mT
        scatters -= shifts[:, :, None] * sums[:, -1:, :-1]
        return counts, self.means + shifts, scatters


def conditional_moments(
    mixtures: Sequence[Mixture], table: np.ndarray, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The holes' means and variances under the average of the mixtures. Other cells get zeros."""
    first, second = np.zeros(table.shape), np.zeros(table.shape)

    def add(part: slice) -> None:
        for mixture in mixtures:
            tried = np.ones((part.stop - part.start, len(mixture.means)), bool)
            parameters = mixture.means, mixture.precisions, mixture.log_weights
            expect_rows(table[part], *parameters, tried, first[part], second[part], _NO_SCATTERS)

    workers.map(add, blocks(len(table), _BLOCK_ROWS))
    first /= len(mixtures)
    return first, np.maximum(second / len(mixtures) - first**2, 0)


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

    def as_mixture(self, copies: int = 1) -> Mixture:
        means, precisions = (np.stack([part] * copies) for part in (self.mean, self.power(-1)))
        return Mixture(means, precisions, np.zeros(copies))


def maximise_likelihood(
    expect: Callable[[Moments], tuple[np.ndarray, np.ndarray]],
    count: int,
    ridge: float,
    start: np.ndarray,
    is_warm: bool,
) -> Moments:
    """EM as a fixed-point iteration. `expect` gives the mean and scatter of `count` filled rows.

    The covariance is (scatter + ridge·I) / (count + ridge).
    """
    floor = ridge / (count + ridge)

    def step(stacked: np.ndarray) -> np.ndarray:
        mean, scatter = expect(Moments(stacked, floor))
        return np.vstack([scatter / (count + ridge) + floor * np.eye(len(mean)), mean])

    stop = Stop(tol=floor / 100, max_evals=_WARM_STEPS if is_warm else _COLD_STEPS)
    return Moments(run(choose_method("tkma"), ArrayOperator(step), start, stop).step.Tx, floor)


def fit_gaussian(rows: np.ndarray, ridge: float, warm: Moments | None = None) -> Moments:
    tried = np.ones((len(rows), 1), bool)

    def expect(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        _, means, scatters = moments.as_mixture().expect(rows, tried)
        return means[0], scatters[0]

    start = np.eye(rows.shape[1] + 1, rows.shape[1]) if warm is None else warm.stacked
    return maximise_likelihood(expect, len(rows), ridge, start, warm is not None)


def fit_mixtures(
    rows: np.ndarray, single: Moments, floors: np.ndarray, seed: int, workers: Workers
) -> tuple[Mixture, ...]:
    """Mixtures of several sizes. `floors` is added to the diagonal of every covariance."""
    height, width = rows.shape
    most = max(3, min(height // _ROWS_PER_COMPONENT, _MOST_ENTRIES // width**2))
    means, _ = conditional_moments([single.as_mixture()], rows, workers)
    filled, overall = np.where(np.isnan(rows), means, rows), single.power(1)
    prior_rows = width / 2 + 5

    def fit(size: int) -> Mixture:
        mixture = single.as_mixture(size)
        tried = _k_means(filled, size, np.random.default_rng([seed, size]))
        for step in range(_MIXTURE_STEPS):
            counts, means, scatters = mixture.expect(rows, tried)
            if step == 0:
                tried[:] = True
            # A small component takes most of its shape from the others.
            prior = 0.9 * scatters.sum(axis=0) / height + 0.1 * overall
            covariances = (scatters + prior_rows * prior) / (counts + prior_rows)[:, None, None]
            covariances += np.diag(floors)
            log_weights = np.log(counts / height) - np.linalg.slogdet(covariances)[1] / 2
            mixture = Mixture(means, linalg.inv(covariances), log_weights)
        return mixture

    return tuple(workers.map(fit, [size for size in _MIXTURE_SIZES if size <= most]))


def _k_means(points: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Whether point i is in cluster k, after a few of Lloyd's steps."""
    centres = points[random.choice(len(points), size, replace=len(points) < size)]
    for _ in range(_K_MEANS_STEPS):
        nearest = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        belongs = nearest[:, None] == np.arange(size)
        centres = belongs.T @ points / np.maximum(belongs.sum(axis=0), 1)[:, None]
    return belongs
