"""From the data to the standardised problem, and from its solution back to a model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.observed import Kind, Observed, blocks, entries, sum_by
from tkma_cli.completion.ratings.biases import Biases, fit_biases, fit_column_means

_BLOCK = 1 << 16
# A column that varies by less than this share of its size is constant but for rounding.
_CONSTANT = 1e-14


@dataclass(frozen=True, eq=False)
class Factors:
    """A solution in standardised units. `ridge` is the penalty on a row's factors (see `Model`)."""

    left: np.ndarray
    right: np.ndarray
    ridge: float


@dataclass(frozen=True, eq=False)
class Scaling:
    """value = centres[j] + scales[j]·(biases of row i and column j + standardised value).

    `unit` is a factor of every scale that keeps the solver's numbers near 1. It is a power of four,
    so it causes no rounding. Penalties, radii and reports are converted, so the user never sees it.
    """

    style: Kind | Literal["plain"]
    centres: np.ndarray
    scales: np.ndarray
    biases: Biases
    unit: float
    bounds: tuple[float, float]

    @classmethod
    def choose(
        cls, observed: Observed, kind: Kind, plain: bool, given: tuple[float, float] | None
    ) -> Self:
        """`given` is the range that the user set for predictions, if any."""
        width = observed.shape[1]
        none = Biases(0.0, np.zeros(observed.shape[0]), np.zeros(width))
        bounds = (-math.inf, math.inf) if given is None else given
        lowest, highest = float(observed.values.min()), float(observed.values.max())
        if plain:
            unit = _power_of_four(max(-lowest, highest))
            return cls("plain", np.zeros(width), np.full(width, unit), none, unit, bounds)
        if kind == "table":
            return cls(kind, *_column_moments(observed), none, 1.0, bounds)
        unit = _power_of_four(highest / 2 - lowest / 2)
        centres = np.full(width, lowest / 2 + highest / 2)
        if given is None:
            bounds = lowest, highest
        scaling = cls(kind, centres, np.full(width, unit), none, unit, bounds)
        return scaling.refit_biases(LowRank.zero(observed.shape), observed)

    def refit_biases(self, X: LowRank, observed: Observed) -> Self:
        """With the biases fitted again, to the residuals of X on these cells."""
        if self.style == "plain":
            return self
        left, right = (factor.astype(np.float32) for factor in X.balanced())
        rest = np.empty(len(observed))
        for part, i, j, values in self._scaled(observed):
            rest[part] = values - entries(left, right, i, j) if X.rank else values
        fit = fit_biases if self.style == "ratings" else fit_column_means
        return replace(self, biases=fit(observed, rest))

    def standardise(self, observed: Observed) -> Observed:
        biases, standardised = self.biases, np.empty(len(observed))
        for part, i, j, values in self._scaled(observed):
            if self.style != "plain":
                values -= biases.mean + biases.rows[i] + biases.columns[j]
            standardised[part] = values
        return observed.with_values(standardised)

    def model(self, factors: Factors) -> Model:
        biases = self.biases
        # Only ratings share a centre. In a table, a shared one would round the smallest columns.
        shared = float(self.centres[0]) if self.style == "ratings" else 0.0
        return Model(
            row_factors=factors.left,
            column_factors=factors.right,
            row_offsets=self.unit * biases.rows,
            column_offsets=self.centres - shared + self.scales * biases.columns,
            column_scales=self.scales,
            mean=shared + self.unit * biases.mean,
            ridge=float(factors.ridge),
            offset_ridge=biases.row_ridge,
            lower=float(self.bounds[0]),
            upper=float(self.bounds[1]),
        )

    def _scaled(
        self, observed: Observed
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        for part in blocks(len(observed), _BLOCK):
            i, j = observed.rows[part], observed.columns[part]
            by_column = j if self.style == "table" else 0
            yield (
                part,
                i,
                j,
                (observed.values[part] - self.centres[by_column]) / self.scales[by_column],
            )


def _power_of_four(size: float) -> float:
    return 4.0 ** ((math.frexp(size)[1] - 1) // 2) if size > 0 else 1.0


def _column_moments(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation. An empty one gets the mean of all cells."""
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
    centres[observed.column_counts == 0] = centres @ (observed.column_counts / len(observed))
    return centres, np.where(deviations > _CONSTANT, deviations, 1) * sizes
