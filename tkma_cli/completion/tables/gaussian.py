"""A table's rows as draws from one Gaussian, whose holes get their conditional means.

A nuclear-norm fit shrinks every direction by one amount, and trusts a row's own guesses as if they
were observed. On a table with few columns, estimating their whole covariance does better.
"""

from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.observed import Observed, blocks
from tkma_cli.completion.scaling import Factors
from tkma_cli.engine.driver import Stop, run
from tkma_cli.engine.methods import choose_method
from tkma_cli.engine.operator import ArrayOperator
from tkma_cli.runtime import linalg

_MOST_COLUMNS = 500
_LEAST_DENSITY = 0.1
# Multiplications of one EM step. A longer table is estimated from evenly spaced rows.
_STEP_WORK = 1e9
_LEAST_ROWS_PER_COLUMN = 10
_EM_STEPS = 12
_BLOCK_VALUES = 1 << 20


def _work(observed: Observed) -> float:
    width = observed.shape[1]
    holes = (width - observed.row_counts[observed.row_counts > 0]).astype(float)
    return float(np.sum(4 * holes**3 + 50 * holes**2 + width**2 + 500))


def suits(observed: Observed) -> bool:
    height, width = observed.shape
    if not 1 < width <= _MOST_COLUMNS or observed.density < _LEAST_DENSITY:
        return False
    share = _STEP_WORK / _work(observed)
    return share >= 1 or share * height >= _LEAST_ROWS_PER_COLUMN * width


@dataclass(frozen=True, eq=False)
class Gaussian:
    """`moments` is the covariance, with the mean as one more row. `ridge` is on its diagonal."""

    moments: np.ndarray
    ridge: float

    @property
    def mean(self) -> np.ndarray:
        return self.moments[-1]

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising variances and their axes. An extrapolated covariance is made definite again."""
        variances, axes = linalg.eigh(self.moments[:-1])
        return np.maximum(variances, self.ridge), axes


class Rows:
    """A standardised table, with its rows grouped by their number of holes."""

    def __init__(self, table: np.ndarray) -> None:
        self._table, self._holes = table, np.isnan(table)
        counts = self._holes.sum(axis=1)
        self._groups = []
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for part in blocks(len(alike), _BLOCK_VALUES // count**2):
                rows = alike[part]
                self._groups.append((rows, np.nonzero(self._holes[rows])[1].reshape(-1, count)))

    def expect(self, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """The table less the mean, its holes filled; and the sum of their covariances."""
        variances, axes = gaussian.spectrum()
        precision = (axes / variances) @ axes.T
        filled = np.where(self._holes, 0, self._table - gaussian.mean)
        pulls = filled @ precision
        conditional_covariance = np.zeros(precision.size)
        for rows, holes in self._groups:
            pairs = holes[:, :, None] * len(precision) + holes[:, None, :]
            covariances = linalg.inv(precision.ravel()[pairs])
            cells = rows[:, None], holes
            filled[cells] = -(covariances @ pulls[cells][..., None])[..., 0]
            conditional_covariance += np.bincount(
                pairs.ravel(), covariances.ravel(), precision.size
            )
        return filled, conditional_covariance.reshape(precision.shape)

    def improve(self, gaussian: Gaussian) -> np.ndarray:
        """One step of expectation–maximisation."""
        filled, conditional_covariance = self.expect(gaussian)
        shift = filled.mean(axis=0)
        filled -= shift
        covariance = (filled.T @ filled + conditional_covariance) / len(
            filled
        ) + gaussian.ridge * np.eye(len(shift))
        return np.vstack([covariance, gaussian.mean + shift])


class GaussianFit:
    def __init__(self, standardised: Observed) -> None:
        table = standardised.to_array(np.nan)
        self._shape = table.shape
        self._all = Rows(table)
        stride = int(np.ceil(_work(standardised) / _STEP_WORK))
        self._sample = Rows(table[np.flatnonzero(standardised.row_counts)[::stride]])

    def estimate(self, ridge: float, warm: Gaussian | None) -> Gaussian:
        width = self._shape[1]
        start = np.eye(width + 1, width) if warm is None else warm.moments
        T = ArrayOperator(lambda moments: self._sample.improve(Gaussian(moments, ridge)))
        ended = run(choose_method("tkma"), T, start, Stop(tol=ridge / 100, max_evals=_EM_STEPS))
        return Gaussian(ended.step.Tx, ridge)

    def factors(self, gaussian: Gaussian) -> Factors:
        """As probabilistic PCA: covariance = VVᵀ + noise·I, and a row's factors are a ridge fit."""
        variances, axes = gaussian.spectrum()
        noise = variances[0]
        kept = np.flatnonzero(variances > noise * (1 + 1e-6))[::-1]
        right = axes[:, kept] * np.sqrt(variances[kept] - noise)
        left = self._all.expect(gaussian)[0] @ (right / variances[kept])
        return Factors(left, right, noise, gaussian.mean)
