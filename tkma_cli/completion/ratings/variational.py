"""Mean-field variational Bayes for rating = ⟨user's factors, item's factors⟩ + noise.

Coordinate 0 is the user's bias and coordinate 1 the item's: the partner's is fixed at 1.
A line's prior mean is a regression on the pattern's features. docs/how-it-works/ratings.md has
the updates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tkma_cli.completion.nuclear.cells import CG_STEPS, padded_width
from tkma_cli.completion.ratings.pattern import Features, Pattern
from tkma_cli.engine.operator import ArraySpace
from tkma_cli.runtime.buffers import aligned_empty

BIASES = 2
# The Gamma prior of a line's noise weight counts for as much as this many ratings.
WEIGHT_PRIOR = 20.0

_START_SPREAD, _START_PRECISION, _START_NOISE_PRECISION = 0.1, 10.0, 1.5
# Rates of the Gamma priors of the factors' and the coefficients' precisions.
_FACTOR_RATE, _COEFFICIENT_RATE = 1.0, 0.1
# Relative to the ratings' variance. It keeps an exact fit within single precision.
_LEAST_NOISE = 1e-6
_LEAST_VARIANCE = 1e-20


@dataclass(frozen=True, eq=False)
class Side:
    """The users' or the items' part of a state. Positive quantities are kept as logarithms."""

    means: np.ndarray
    log_variances: np.ndarray
    log_precisions: np.ndarray
    """Of each coordinate about its prior mean, λ."""
    log_coefficient_precisions: np.ndarray
    """Of each coordinate's regression on the features, τ."""
    log_weights: np.ndarray


class State:
    """All that a sweep updates, as views of the one vector that the engine iterates."""

    def __init__(
        self, shape: tuple[int, int], rank: int, lanes: int, vector: np.ndarray | None = None
    ) -> None:
        self.shape, self.rank, self.lanes = shape, rank, lanes
        self.width = width = padded_width(rank + BIASES, lanes)
        shapes: list[tuple[int, ...]] = [(lines, width) for lines in shape * 2]
        shapes += [(width,)] * 4 + [(lines,) for lines in shape] + [(1,)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.vector = aligned_empty((1, int(ends[-1])), np.float32)[0]
        self.vector[:] = 0 if vector is None else vector
        parts = np.split(self.vector, ends[:-1])
        *views, self.log_noise_precision = map(np.reshape, parts, shapes)
        self.sides = Side(*views[0::2]), Side(*views[1::2])

    @classmethod
    def start(cls, pattern: Pattern, rank: int, seed: int, warm: Self | None = None) -> Self:
        """Small random factors, after the coordinates of `warm`."""
        state = cls(pattern.shape, rank, pattern.lanes)
        random = np.random.default_rng([seed, 5])
        state.log_noise_precision[:] = math.log(_START_NOISE_PRECISION)
        for index, side in enumerate(state.sides):
            side.means[:, 1 - index] = 1
            side.means[:, BIASES : BIASES + rank] = random.normal(
                0, _START_SPREAD, (len(side.means), rank)
            )
            side.log_variances[:] = 2 * math.log(_START_SPREAD)
            side.log_precisions[:] = side.log_coefficient_precisions[:] = math.log(_START_PRECISION)
            if warm is not None:
                for name, old in vars(warm.sides[index]).items():
                    getattr(side, name)[..., : old.shape[-1]] = old
                state.log_noise_precision[:] = warm.log_noise_precision
        return state

    def with_vector(self, vector: np.ndarray) -> Self:
        return type(self)(self.shape, self.rank, self.lanes, vector)

    @property
    def noise_precision(self) -> float:
        return float(np.exp(self.log_noise_precision[0]))

    def is_free(self, side: int) -> np.ndarray:
        """1 for the coordinates that the side fits; 0 for its constant and for the padding."""
        coordinates = np.arange(self.width)
        return ((coordinates != 1 - side) & (coordinates < self.rank + BIASES)).astype(np.float32)

    def variances(self, side: int) -> np.ndarray:
        return np.exp(self.sides[side].log_variances) * self.is_free(side)


class Sweep(ArraySpace):
    """Update the users and then the items, each followed by their priors and the noise.

    The pattern's values are the standardised ratings. `weight_prior` is infinite for equal weights.
    """

    def __init__(
        self,
        pattern: Pattern,
        features: Sequence[Features],
        layout: State,
        weight_prior: float,
        *,
        learns_priors: bool = True,
    ) -> None:
        self._pattern, self._features, self._layout = pattern, features, layout
        self._weight_prior, self._learns_priors = weight_prior, learns_priors

    def __call__(self, x: np.ndarray, /) -> np.ndarray:
        state = self._layout.with_vector(x)
        for side in (0, 1):
            self._update(state, side)
        return state.vector

    def _update(self, state: State, side: int) -> None:
        own, other = state.sides[side], state.sides[1 - side]
        features, counts = self._features[side], self._pattern.counts[side]
        regression = Regression.of(own, features)
        prior_means = regression.intercept + features.values @ regression.coefficients
        weights = np.exp(own.log_weights)
        variances, errors = update_lines(
            self._pattern,
            side,
            own.means,
            (other.means, state.variances(1 - side), np.exp(other.log_weights / 2)),
            (
                prior_means,
                np.exp(own.log_precisions),
                state.is_free(side),
                state.noise_precision * weights,
            ),
        )
        np.log(np.maximum(variances, _LEAST_VARIANCE), out=own.log_variances)
        if self._learns_priors:
            _update_precisions(own, features, variances)
            noise = max(float(errors @ weights) / counts.sum(), _LEAST_NOISE)
            state.log_noise_precision[:] = -math.log(noise)
            own.log_weights[:] = np.log(noise_weights(counts, errors / noise, self._weight_prior))


@dataclass(frozen=True, eq=False)
class Regression:
    """The posterior of the regression of a side's means on its features."""

    intercept: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, side: Side, features: Features) -> Self:
        precisions = np.exp(side.log_precisions)
        prior = np.exp(side.log_coefficient_precisions)
        variances = 1 / (precisions * features.squares[:, None] + prior)
        intercept = _column_sums(side.means) / len(side.means)
        return cls(intercept, precisions * variances * (features.values.T @ side.means), variances)


def _update_precisions(side: Side, features: Features, variances: np.ndarray) -> None:
    fitted = Regression.of(side, features)
    sizes = (np.square(fitted.coefficients) + fitted.variances).sum(axis=0)
    side.log_coefficient_precisions[:] = np.log(
        (len(features.squares) + 1) / (_COEFFICIENT_RATE + sizes)
    )
    deviations = side.means - fitted.intercept - features.values @ fitted.coefficients
    spreads = _column_sums(np.square(deviations) + variances) + features.squares @ fitted.variances
    side.log_precisions[:] = np.log((len(side.means) + 1) / (_FACTOR_RATE + spreads))


def _column_sums(tall: np.ndarray) -> np.ndarray:
    # Several times quicker than a sum along the first axis.
    return np.ones(len(tall), tall.dtype) @ tall


def noise_weights(counts: np.ndarray, errors: np.ndarray, prior: float) -> np.ndarray:
    """Below 1 for a line whose squared errors, in units of the noise, exceed its count."""
    return ((1 + counts / prior) / (1 + errors / prior)).astype(np.float32)


def update_lines(
    pattern: Pattern, side: int, means: np.ndarray, partners: Any, prior: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Improve `means` in place. Returns their variances, and the lines' expected squared errors.

    `partners` and `prior` are as in `kernels.update_rows`.
    """
    from tkma_cli.completion.nuclear.kernels import SCRATCH_ROWS
    from tkma_cli.completion.ratings import kernels

    cells, width, lanes = pattern.sides[side], means.shape[1], pattern.lanes
    posterior = means, np.empty_like(means), np.empty(len(means))

    def job(chunk: tuple[int, int]) -> None:
        longest = cells.longest[chunk]
        scratch = aligned_empty((SCRATCH_ROWS + longest, width), np.float32)
        vectors = aligned_empty((3, padded_width(longest + 2 * lanes, lanes)), np.float32)
        sums = aligned_empty((kernels.SUMS_ROWS, width), np.float32)
        work = scratch, *vectors
        kernels.update_rows(cells.arrays, *chunk, posterior, partners, prior, CG_STEPS, work, sums)

    pattern.workers.map(job, cells.chunks)
    return posterior[1:]
