"""Offsets and scales: from the data to the bare problem, and from its solution to a model."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Kind, Observed, blocks, sum_by
from tkma_cli.completion.settings import Settings

_OFFSET_ROUNDS = 4
_OFFSET_RIDGES = (1e-2, 1e6)
# A column that varies by less than this share of its size is constant but for rounding.
_CONSTANT = 1e-14


@dataclass(frozen=True, eq=False)
class Factors:
    """A solution in the bare problem's units, with the ridge that its rows obey (see `Model`).

    `offsets`, of rows and of columns, replace those of the scaling.
    """

    left: np.ndarray
    right: np.ndarray
    ridge: float
    ridge_power: float = 0.0
    offsets: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Scaling:
    """value = centres[j] + scales[j]·(row_offsets[i] + column_offsets[j] + bare value).

    `unit` is the part of every scale that only keeps the numbers near 1. It is a power of four, so
    it rounds nothing, and penalties, radii and reports are stated without it.
    """

    centres: np.ndarray
    scales: np.ndarray
    row_offsets: np.ndarray
    column_offsets: np.ndarray
    mean: float = 0.0
    unit: float = 1.0
    offset_ridges: tuple[float, float] = (math.inf, math.inf)
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def choose(cls, observed: Observed, kind: Kind, settings: Settings) -> Self:
        height, width = observed.shape
        values = observed.values
        bounds = settings.bounds or (-math.inf, math.inf)
        no_offsets = np.zeros(height), np.zeros(width)
        if kind == "table" and not settings.plain:
            mean, centres, scales = _column_moments(observed)
            return cls(centres, scales, *no_offsets, mean=mean, bounds=bounds)
        lowest, highest = float(values.min()), float(values.max())
        if settings.plain:
            unit = _power_of_four(max(-lowest, highest))
            return cls(np.zeros(width), np.full(width, unit), *no_offsets, unit=unit, bounds=bounds)
        unit = _power_of_four(highest / 2 - lowest / 2)
        centred = values - (middle := lowest / 2 + highest / 2)
        centred /= unit
        shift = float(centred.mean())
        centred -= shift
        mean = middle + unit * shift
        offsets, ridges = _fit_offsets(observed, centred)
        bounds = settings.bounds or (lowest, highest)
        return cls(np.full(width, mean), np.full(width, unit), *offsets, mean, unit, ridges, bounds)

    @property
    def has_offsets(self) -> bool:
        return math.isfinite(self.offset_ridges[0])

    def bare(self, observed: Observed) -> Observed:
        values = np.empty(len(observed))
        for part in blocks(len(observed), 1 << 16):
            i, j = observed.rows[part], observed.columns[part].astype(np.intp)
            values[part] = (observed.values[part] - self.centres[j]) / self.scales[j]
            if self.has_offsets:
                values[part] -= self.row_offsets[i] + self.column_offsets[j]
        return observed.with_values(values)

    def model(self, factors: Factors) -> Model:
        row_offsets, column_offsets = factors.offsets or (self.row_offsets, self.column_offsets)
        # Only ratings have a mean that an unknown column could be given without loss.
        mean = self.mean if self.has_offsets else 0.0
        return Model(
            row_factors=factors.left,
            column_factors=factors.right,
            row_offsets=self.unit * row_offsets,
            column_offsets=self.centres - mean + self.scales * column_offsets,
            column_scales=self.scales,
            mean=mean,
            ridge=float(factors.ridge),
            ridge_power=factors.ridge_power,
            offset_ridge=self.offset_ridges[0],
            lower=float(self.bounds[0]),
            upper=float(self.bounds[1]),
        )


def _power_of_four(size: float) -> float:
    return 4.0 ** ((math.frexp(size)[1] - 1) // 2) if size > 0 else 1.0


def _column_moments(observed: Observed) -> tuple[float, np.ndarray, np.ndarray]:
    """The mean of all cells, and each column's mean and standard deviation."""
    columns, width = observed.columns, observed.shape[1]
    counts = np.maximum(observed.column_counts, 1)
    sizes = np.zeros(width)
    np.maximum.at(sizes, columns, np.abs(observed.values))
    sizes[sizes == 0] = 1
    # In units of each column's largest value, squares neither overflow nor vanish.
    values = observed.values / sizes[columns]
    means = sum_by(columns, values, width) / counts
    values -= means[columns]
    deviations = np.sqrt(sum_by(columns, np.square(values, out=values), width) / counts)
    centres = means * sizes
    mean = float(centres @ (observed.column_counts / len(observed)))
    centres[observed.column_counts == 0] = mean
    return mean, centres, np.where(deviations > _CONSTANT, deviations, 1) * sizes


def _fit_offsets(
    observed: Observed, residuals: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], tuple[float, float]]:
    """Row and column offsets by alternating ridge regressions, and the two ridges.

    Each ridge is the variance of the noise over that of the offsets, both estimated from the data.
    """
    sides = (observed.rows, observed.row_counts), (observed.columns, observed.column_counts)
    offsets = [np.zeros(len(counts)) for _, counts in sides]
    ridges = [0.0, 0.0]
    for side in (0, 1) * _OFFSET_ROUNDS:
        index, counts = sides[side]
        own = sum_by(index, residuals, len(counts))
        sums = own + counts * offsets[side]
        squared = residuals @ residuals + offsets[side] @ (own + sums)
        ridges[side] = _offset_ridge(sums[counts > 0], counts[counts > 0], squared)
        change = sums / (counts + ridges[side]) - offsets[side]
        offsets[side] += change
        for part in blocks(len(index)):
            residuals[part] -= change[index[part]]
    return (offsets[0], offsets[1]), (ridges[0], ridges[1])


def _offset_ridge(sums: np.ndarray, counts: np.ndarray, squared: float) -> float:
    """By a one-way analysis of variance, from each group's sum and the total sum of squares."""
    cells, groups = counts.sum(), len(counts)
    between = float(sums @ (sums / counts))
    if cells == groups:
        return 1.0
    noise = max(squared - between, 0) / (cells - groups)
    signal = (between - groups * noise) / cells
    return float(np.clip(noise / signal, *_OFFSET_RIDGES)) if signal > 0 else _OFFSET_RIDGES[1]
