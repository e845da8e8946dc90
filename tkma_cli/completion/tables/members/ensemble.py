"""The fitted members of a blend. Each estimates the holes of any rows with the same columns."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tkma_cli.completion.tables.members import gaussian, groups, mixtures, series
from tkma_cli.completion.tables.members.gaussian import Moments
from tkma_cli.completion.tables.members.mixtures import Mixture
from tkma_cli.completion.tables.members.warp import Warp
from tkma_cli.completion.tables.order import Series
from tkma_cli.runtime.threads import Workers


@dataclass(frozen=True, eq=False)
class Inputs:
    """A standardised table: its numbers, then its categories' indicators, with NaN in the holes.

    `low_rank` is the low-rank fit of the numbers. `groups` has each group label's codes and its
    number of levels.
    """

    values: np.ndarray
    low_rank: np.ndarray
    groups: tuple[tuple[np.ndarray, int], ...]
    series: Series | None

    @property
    def width(self) -> int:
        return self.low_rank.shape[1]

    @property
    def numbers(self) -> np.ndarray:
        return self.values[:, : self.width]

    @property
    def indicators(self) -> np.ndarray:
        return self.values[:, self.width :]

    def widen(self, numbers: np.ndarray, indicators: float) -> np.ndarray:
        """An estimate of the numbers alone, with one value for all indicators."""
        extra = self.indicators.shape[1]
        return (
            np.pad(numbers, ((0, 0), (0, extra)), constant_values=indicators) if extra else numbers
        )

    def has_labels(self) -> np.ndarray:
        """For each row, whether any of its categories or groups is known."""
        known = (codes >= 0 for codes, _ in self.groups)
        return np.any([~np.isnan(self.indicators).all(axis=1), *known], axis=0)

    def completed(self) -> np.ndarray:
        return np.where(np.isnan(self.numbers), self.low_rank, self.numbers)

    def projected(self, axes: np.ndarray) -> np.ndarray:
        """The table with its numbers replaced by their components along these axes."""
        return np.hstack([self.completed() @ axes, self.indicators])


# Each cell's mean, and its variance if the member knows one. Only those of the holes are read.
Estimate = tuple[np.ndarray, np.ndarray | None]


class Member(Protocol):
    def estimate(self, inputs: Inputs, workers: Workers, /) -> Estimate: ...


@dataclass(frozen=True)
class LowRank:
    def estimate(self, inputs: Inputs, _: Workers) -> Estimate:
        return inputs.widen(inputs.low_rank, 0), None


@dataclass(frozen=True, eq=False)
class Gaussian:
    moments: Moments

    def estimate(self, inputs: Inputs, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        return gaussian.conditional_moments(self.moments, inputs.values, workers)


@dataclass(frozen=True, eq=False)
class Mixtures:
    averaged: tuple[Mixture, ...]

    def estimate(self, inputs: Inputs, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        return mixtures.conditional_moments(self.averaged, inputs.values, workers)


@dataclass(frozen=True, eq=False)
class Warped:
    """A member that was fitted to the warped table."""

    warp: Warp
    member: Gaussian | Mixtures

    def estimate(self, inputs: Inputs, workers: Workers) -> Estimate:
        warped = replace(inputs, values=self.warp.apply(inputs.values))
        means, variances = self.member.estimate(warped, workers)
        self.warp.invert(means, variances, np.isnan(inputs.values))
        return means, variances


@dataclass(frozen=True, eq=False)
class Projected:
    """For a wide table's categories: a Gaussian of them and the leading principal components."""

    axes: np.ndarray
    moments: Moments

    def estimate(self, inputs: Inputs, workers: Workers) -> Estimate:
        means, _ = gaussian.conditional_moments(self.moments, inputs.projected(self.axes), workers)
        return np.hstack([np.zeros(inputs.low_rank.shape), means[:, self.axes.shape[1] :]]), None


@dataclass(frozen=True, eq=False)
class Grouped:
    """The effects of a row's groups, plus a Gaussian of what they leave if the table suits one."""

    effects: tuple[np.ndarray, ...]
    residual: Gaussian | None

    def estimate(self, inputs: Inputs, workers: Workers) -> Estimate:
        offsets = np.zeros(inputs.values.shape)
        for effects, (codes, _) in zip(self.effects, inputs.groups, strict=True):
            offsets += effects[codes]
        if self.residual is None:
            return offsets, None
        rest = replace(inputs, values=inputs.values - offsets)
        means, variances = self.residual.estimate(rest, workers)
        return offsets + means, variances


@dataclass(frozen=True, eq=False)
class Autoregression:
    windows: Moments

    def estimate(self, inputs: Inputs, workers: Workers) -> Estimate:
        assert inputs.series is not None
        means, variances = series.autoregress(self.windows, inputs.numbers, inputs.series, workers)
        return inputs.widen(means, 0), inputs.widen(variances, 1)


@dataclass(frozen=True, eq=False)
class Interpolation:
    step_variances: np.ndarray

    def estimate(self, inputs: Inputs, _: Workers) -> Estimate:
        assert inputs.series is not None
        return series.interpolate(self.step_variances, inputs.values, inputs.series)


@dataclass(frozen=True, eq=False)
class Classifier:
    """Fills a group label, which has no indicators and so is no part of the blend."""

    axes: np.ndarray
    discriminant: groups.Discriminant

    def classify(self, inputs: Inputs, rows: np.ndarray) -> np.ndarray:
        return self.discriminant.classify(np.nan_to_num(inputs.projected(self.axes)[rows]))
