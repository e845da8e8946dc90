"""Rows as draws from a mixture of Gaussians, which follows clusters and curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.observed import blocks
from tkma_cli.completion.tables.members import gaussian
from tkma_cli.completion.tables.members.gaussian import Moments
from tkma_cli.runtime import linalg
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.threads import Workers

_SIZES = (2, 3, 4, 6, 8, 12, 16, 24)
_ROWS_PER_COMPONENT = 25
# Entries of all of one mixture's covariances.
_MOST_ENTRIES = 500_000
_EM_STEPS, _K_MEANS_STEPS = 5, 5
_BLOCK_ROWS = 2048

_NO_MOMENTS, _NO_SCATTERS = np.empty((0, 0)), np.empty((0, 0, 0))


@dataclass(frozen=True, eq=False)
class Mixture:
    """`log_weights[k]` is the log of component k's share, plus ½·log det `precisions[k]`."""

    means: np.ndarray
    precisions: np.ndarray
    log_weights: np.ndarray

    def accumulate(self, table: np.ndarray, tried: np.ndarray, *sums: np.ndarray) -> None:
        # Imported here, since a run without mixtures should not wait for Numba.
        from tkma_cli.completion.tables.members.kernels import expect_rows

        # The arrays may come from a file, and the kernel checks no bounds.
        size, width = len(self.log_weights), table.shape[1]
        if (self.means.shape, self.precisions.shape) != ((size, width), (size, width, width)):
            raise InputError(
                "The model is damaged: its mixtures do not fit its columns. Fit it again."
            )
        expect_rows(table, self.means, self.precisions, self.log_weights, tried, *sums)

    def expect(self, table: np.ndarray, tried: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each component's expected number of rows, their mean, and their scatter about it."""
        components, width = self.means.shape
        sums = np.zeros((components, width + 1, width + 1))
        self.accumulate(table, tried, _NO_MOMENTS, _NO_MOMENTS, sums)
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
            mixture.accumulate(table[part], tried, first[part], second[part], _NO_SCATTERS)

    workers.map(add, blocks(len(table), _BLOCK_ROWS))
    first /= len(mixtures)
    return first, np.maximum(second / len(mixtures) - first**2, 0)


def fit_mixtures(
    rows: np.ndarray, single: Moments, floors: np.ndarray, seed: int, workers: Workers
) -> tuple[Mixture, ...]:
    """Mixtures of several sizes. `floors` is added to the diagonal of every covariance."""
    height, width = rows.shape
    most = max(3, min(height // _ROWS_PER_COMPONENT, _MOST_ENTRIES // width**2))
    filled, _ = gaussian.conditional_moments(single, rows, workers)
    overall, precision = single.power(1), single.power(-1)
    prior_rows = width / 2 + 5

    def fit(size: int) -> Mixture:
        mixture = Mixture(
            np.stack([single.mean] * size), np.stack([precision] * size), np.zeros(size)
        )
        tried = _k_means(filled, size, np.random.default_rng([seed, size]))
        for step in range(_EM_STEPS):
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

    return tuple(workers.map(fit, [size for size in _SIZES if size <= most]))


def _k_means(points: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Whether point i is in cluster k, after a few of Lloyd's steps."""
    centres = points[random.choice(len(points), size, replace=len(points) < size)]
    for _ in range(_K_MEANS_STEPS):
        nearest = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        belongs = nearest[:, None] == np.arange(size)
        centres = belongs.T @ points / np.maximum(belongs.sum(axis=0), 1)[:, None]
    return belongs
