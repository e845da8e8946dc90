"""Labels with too many levels for indicator columns: each level's mean, as a random effect."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.completion.observed import blocks
from tkma_cli.completion.tables.members import gaussian
from tkma_cli.runtime import linalg
from tkma_cli.runtime.threads import SERIAL

_RIDGE = 3.0
_LEAST_VARIANCE = 1e-9
_LEAST_WITHIN_VARIANCE = 0.01
_BLOCK_VALUES = 1 << 21


def _sum_by_level(table: np.ndarray, codes: np.ndarray, levels: int) -> np.ndarray:
    known = codes >= 0
    return np.column_stack([np.bincount(codes[known], x[known], levels) for x in table.T])


def fit_effects(table: np.ndarray, codes: np.ndarray, levels: int) -> np.ndarray:
    """Each level's mean of each column, shrunk towards zero as a one-way analysis of variance says.

    One more row, of zeros, serves the code −1.
    """
    seen, values = ~np.isnan(table), np.nan_to_num(table)
    counts, sums, squares = (_sum_by_level(x, codes, levels) for x in (seen, values, values**2))
    means = sums / np.maximum(counts, 1)
    total, used = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
    explained = np.sum(sums * means, axis=0)
    within = (squares.sum(axis=0) - explained) / np.maximum(total - used, 1)
    within = np.where(total > used, np.maximum(within, _LEAST_VARIANCE), 1)
    between = np.maximum((explained - used * within) / np.maximum(total, 1), _LEAST_VARIANCE)
    effects = np.where(counts > 0, sums / (counts + within / between), np.nan)
    if counts.any() and not counts.all() and gaussian.suits(effects):
        # A level that never shows a column is judged by its other columns.
        fitted = gaussian.Rows(gaussian.training_rows(effects)).fit(_RIDGE)
        effects, _ = gaussian.conditional_moments(fitted, effects, SERIAL)
    return np.vstack([np.nan_to_num(effects), np.zeros(table.shape[1])])


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Linear discriminant analysis: a row's level is the one with the highest score."""

    slopes: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, codes: np.ndarray, levels: int) -> Self:
        known = codes >= 0
        counts = np.bincount(codes[known], minlength=levels)
        means = _sum_by_level(features, codes, levels) / np.maximum(counts, 1)[:, None]
        within = features[known] - means[codes[known]]
        covariance = within.T @ within / max(len(within) - np.count_nonzero(counts), 1)
        covariance += _LEAST_WITHIN_VARIANCE * np.eye(len(covariance))
        slopes = linalg.solve(covariance, means.T)
        return cls(slopes, np.log(counts + 1e-9) - np.sum(slopes.T * means, axis=1) / 2)

    def classify(self, features: np.ndarray) -> np.ndarray:
        codes = np.empty(len(features), np.intp)
        for part in blocks(len(features), _BLOCK_VALUES // len(self.intercepts)):
            codes[part] = np.argmax(features[part] @ self.slopes + self.intercepts, axis=1)
        return codes
