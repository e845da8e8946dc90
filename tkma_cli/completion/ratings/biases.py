"""Row and column biases, shrunk towards zero by a ridge that is estimated from the data."""

import math
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.observed import Observed, blocks, sum_by

_ROUNDS = 4
_LEAST_RIDGE, _MOST_RIDGE = 1e-2, 1e6


@dataclass(frozen=True, eq=False)
class Biases:
    """Cell (i, j) gets mean + rows[i] + columns[j]. An infinite ridge means no row biases."""

    mean: float
    rows: np.ndarray
    columns: np.ndarray
    row_ridge: float = math.inf


def fit_column_means(observed: Observed, values: np.ndarray) -> Biases:
    height, width = observed.shape
    means = sum_by(observed.columns, values, width) / np.maximum(observed.column_counts, 1)
    return Biases(0.0, np.zeros(height), means)


def fit_biases(observed: Observed, rest: np.ndarray) -> Biases:
    """By alternating ridge regressions on `rest`, which has a value a cell and is overwritten.

    Each ridge is the variance of the noise over that of the biases, both estimated from the data.
    """
    mean = float(rest.mean())
    rest -= mean
    sides = (observed.rows, observed.row_counts), (observed.columns, observed.column_counts)
    biases = [np.zeros(len(counts)) for _, counts in sides]
    ridges = [0.0, 0.0]
    # The rows come last, so that a new row with the same cells gets the same bias.
    for side in (1, 0) * _ROUNDS:
        index, counts = sides[side]
        own = sum_by(index, rest, len(counts))
        sums = own + counts * biases[side]
        squared = rest @ rest + biases[side] @ (own + sums)
        ridges[side] = _ridge(sums[counts > 0], counts[counts > 0], squared)
        change = sums / (counts + ridges[side]) - biases[side]
        biases[side] += change
        for part in blocks(len(index)):
            rest[part] -= change[index[part]]
    return Biases(mean, biases[0], biases[1], ridges[0])


def _ridge(sums: np.ndarray, counts: np.ndarray, squared: float) -> float:
    """By a one-way analysis of variance, from each group's sum and the total sum of squares."""
    cells, groups = counts.sum(), len(counts)
    if cells == groups:
        return 1.0
    between = float(sums @ (sums / counts))
    noise = max(squared - between, 0) / (cells - groups)
    signal = (between - groups * noise) / cells
    return float(np.clip(noise / signal, _LEAST_RIDGE, _MOST_RIDGE)) if signal > 0 else _MOST_RIDGE
