"""Which members suit a table, and how each is fitted."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from tkma_cli.completion.tables.members import gaussian, groups, mixtures, series
from tkma_cli.completion.tables.members.ensemble import (
    Autoregression,
    Classifier,
    Gaussian,
    Grouped,
    Inputs,
    Interpolation,
    Member,
    Mixtures,
    Projected,
    Warped,
)
from tkma_cli.completion.tables.members.gaussian import Moments, Rows
from tkma_cli.completion.tables.members.warp import Warp
from tkma_cli.completion.tables.order import Series
from tkma_cli.runtime import linalg
from tkma_cli.runtime.threads import Workers

# In rows' worth of evidence that the columns are independent. Only exact data reaches the last.
_RIDGES = 100 * 0.25 ** np.arange(14)
_USUAL_RIDGE, _LEAST_WARPED_RIDGE = 3.0, 0.1
_PROGRESS = 0.002
# The least variance within a mixture's component.
_NUMBER_FLOOR, _INDICATOR_FLOOR = 0.001, 0.02
_MOST_AXES = 20


class Trainer:
    """Fits members to one table: a fold's training cells, or all cells."""

    def __init__(self, inputs: Inputs, workers: Workers) -> None:
        self.inputs, self._workers = inputs, workers

    @property
    def _series(self) -> Series:
        assert self.inputs.series is not None
        return self.inputs.series

    @cached_property
    def _rows(self) -> np.ndarray:
        return gaussian.training_rows(self.inputs.values)

    @cached_property
    def _batched(self) -> Rows:
        return Rows(self._rows)

    @cached_property
    def _axes(self) -> np.ndarray:
        """The numbers' leading axes, scaled so that the first component has variance 1."""
        filled = self.inputs.completed()
        # One round of subspace iteration finds them well enough, at any size.
        sketch = filled @ np.random.default_rng(0).normal(size=(filled.shape[1], 2 * _MOST_AXES))
        basis = linalg.qr(filled @ (filled.T @ sketch))[0]
        _, values, axes = linalg.svd(basis.T @ filled)
        return axes[:_MOST_AXES].T * np.sqrt(len(filled)) / (values[0] or 1)

    def gaussian(self, ridge: float, warm: Moments | None) -> tuple[Moments, Member]:
        moments = self._batched.fit(ridge, warm)
        return moments, Gaussian(moments)

    def interpolation(self) -> Member:
        return Interpolation(series.step_variances(self.inputs.values, self._series))

    def lags(self) -> int:
        return series.count_lags(self._series, self.inputs.width)

    def autoregression(
        self, lags: int, ridge: float, warm: Moments | None
    ) -> tuple[Moments, Member]:
        windows = series.training_windows(self.inputs.numbers, self._series, lags)
        moments = windows.fit(ridge, warm)
        return moments, Autoregression(moments)

    def warped(self, ridge: float, warm: Moments, best: bool, seed: int) -> Iterator[Member]:
        warp = Warp.fit(self.inputs.numbers)
        rows = warp.apply(self._rows)
        moments = Rows(rows).fit(max(ridge, _LEAST_WARPED_RIDGE), warm)
        yield Warped(warp, Gaussian(moments))
        if best:
            is_number = np.arange(rows.shape[1]) < len(warp.knots)
            floors = np.where(is_number, _NUMBER_FLOOR, _INDICATOR_FLOOR)
            yield Warped(
                warp, Mixtures(mixtures.fit_mixtures(rows, moments, floors, seed, self._workers))
            )

    def projected(self) -> Member:
        rows = gaussian.training_rows(self.inputs.projected(self._axes))
        return Projected(self._axes, Rows(rows).fit(_USUAL_RIDGE))

    def classifier(self, codes: np.ndarray, levels: int) -> Classifier:
        features = np.nan_to_num(self.inputs.projected(self._axes))
        return Classifier(self._axes, groups.Discriminant.fit(features, codes, levels))

    def grouped(self, has_gaussian: bool) -> Member:
        rest, effects = self.inputs.values.copy(), []
        for codes, levels in self.inputs.groups:
            effects.append(groups.fit_effects(rest, codes, levels))
            rest -= effects[-1][codes]
        if not has_gaussian:
            return Grouped(tuple(effects), None)
        # What is left may be small, and the ridge must be small beside it.
        ridge = _USUAL_RIDGE * max(float(np.nanmean(rest**2)), 1e-6)
        moments = Rows(gaussian.training_rows(rest)).fit(ridge)
        return Grouped(tuple(effects), Gaussian(moments))


def fit_members(
    folds: Sequence[Trainer],
    whole: Trainer,
    error: Callable[[Sequence[Member]], float],
    best: bool,
    seed: int,
) -> Iterator[list[Member]]:
    """Each member that suits the table, as fitted to every fold and last to all cells.

    `error` gives the held-out error of one member for each fold.
    """
    inputs, trainers = whole.inputs, [*folds, whole]
    has_gaussian = gaussian.suits(inputs.values)
    if has_gaussian:
        ridge, fits = _follow_ridge(Trainer.gaussian, folds, whole, error)
        yield [member for _, member in fits]
        pairs = zip(trainers, fits, strict=True)
        warped = [list(trainer.warped(ridge, fit[0], best, seed)) for trainer, fit in pairs]
        yield from map(list, zip(*warped, strict=True))
    elif best and inputs.indicators.size:
        yield [trainer.projected() for trainer in trainers]
    if inputs.groups:
        yield [trainer.grouped(has_gaussian) for trainer in trainers]
    if inputs.series is not None:
        yield [trainer.interpolation() for trainer in trainers]
        if best and has_gaussian and (lags := min(trainer.lags() for trainer in trainers)):
            _, fits = _follow_ridge(
                lambda trainer, ridge, warm: trainer.autoregression(lags, ridge, warm),
                folds,
                whole,
                error,
            )
            yield [member for _, member in fits]


def _follow_ridge(
    fit: Callable[[Trainer, float, Moments | None], tuple[Moments, Member]],
    folds: Sequence[Trainer],
    whole: Trainer,
    error: Callable[[Sequence[Member]], float],
) -> tuple[float, list[tuple[Moments, Member]]]:
    """Lower the ridge while that helps, starting each fit from the last."""
    starts: Sequence[Moments | None] = [None] * len(folds)
    least, idle = np.inf, 0
    for ridge in _RIDGES:
        fits = [fit(fold, ridge, start) for fold, start in zip(folds, starts, strict=True)]
        starts = [moments for moments, _ in fits]
        found = error([member for _, member in fits])
        idle = 0 if found < least * (1 - _PROGRESS) else idle + 1
        if found < least:
            least, chosen, kept = found, float(ridge), fits
        if idle == 2:
            break
    return chosen, [*kept, fit(whole, chosen, kept[0][0])]
