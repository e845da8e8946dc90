"""Selects the penalty and the rank on held-out cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.formulations import Penalised
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.sizing import rank_cap
from tkma_cli.completion.nuclear.solver import Solver, SweepSolver
from tkma_cli.completion.nuclear.stopping import Callback
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.problem import Problem
from tkma_cli.completion.ratings.validation import split
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import QUICKEST

# Penalties as shares of ‖P(A)‖₂. The small ones, which only exact data needs, are further apart.
_PENALTIES = np.append(0.7 ** np.arange(10), 0.7**9 * 0.5 ** np.arange(1, 11))
# Shares of the best penalty, to try at a fixed rank.
_DEBIASING = 0.25 ** np.arange(1, 8)
# Shares of ‖P(A)‖₂ through which a refit comes down to its penalty.
_CONTINUATION = 0.25 ** np.arange(1, 11)
_FIRST_CAP = 32
_RANK_CANDIDATES, _LEAST_RANK_GAP = 3, 1.15

# Shares of the validation error: what counts as progress, as clearly better, and as far worse.
_PROGRESS, _CLEARLY, _HOPELESS = 0.001, 0.01, 0.1


@dataclass(frozen=True)
class Selection:
    """Penalty and error are in standardised units, and `warm` is a warm start.

    `predicted` has, for each fold of `split`, the selected fit's values at its held-out cells.
    """

    penalty: float
    max_rank: int
    warm: LowRank
    error: float | None = None
    predicted: Sequence[np.ndarray] = ()


@dataclass(frozen=True)
class _Point:
    """A penalty, its validation error, and each fold's fit and predictions."""

    penalty: float
    error: float
    fits: Sequence[LowRank]
    predicted: Sequence[np.ndarray]


def select(problem: Problem, callback: Callback | None) -> Selection:
    return _Search(problem, callback).run()


def refit(problem: Problem, training: Observed, penalty: float, max_rank: int | None) -> Model:
    """A rough fit to part of the cells. It starts from zero, so that it learns from no others."""
    X = LowRank.zero(training.shape)
    scaling = problem.scaling.refit_biases(X, training)
    largest = _solver(problem, training, scaling, max_rank).largest_penalty
    for step in [*(p for p in largest * _CONTINUATION if p > penalty), penalty]:
        if problem.options.is_automatic:  # As in the selection.
            scaling = scaling.refit_biases(X, training)
        X = _solver(problem, training, scaling, max_rank).solve_roughly(Penalised(step), X)
    return scaling.model(Factors(*X.balanced(), penalty))


class _Search:
    def __init__(self, problem: Problem, callback: Callback | None) -> None:
        self._problem, self._callback = problem, callback
        self._limit = rank_cap(problem.observed.shape, problem.options.max_rank)
        self._folds = split(problem.observed, problem.options.seed)

    def run(self) -> Selection:
        problem, observed = self._problem, self._problem.observed
        zero = LowRank.zero(observed.shape)
        largest = _solver(problem, observed, problem.scaling, self._limit).largest_penalty or 1.0
        if not self._folds:
            return Selection(largest / 10, self._limit, zero)
        best, cap = self._follow_penalty(largest, [zero] * len(self._folds))
        shrunk = best
        shrinkage = shrunk.penalty / observed.density
        is_capped = shrunk.fits[0].rank == cap < self._limit
        for rank in _rank_candidates(shrunk.fits[0], shrinkage, is_capped):
            point = self._debias(shrunk, rank)
            if point.error < best.error * (1 - _PROGRESS):
                best, cap = point, rank
        return Selection(best.penalty, cap, best.fits[0], best.error, best.predicted)

    def _follow_penalty(self, largest: float, zeros: list[LowRank]) -> tuple[_Point, int]:
        """The best penalty under a rank cap, which doubles while that clearly helps."""
        cap = _FIRST_CAP if self._limit > 2 * _FIRST_CAP else self._limit
        penalties = largest * _PENALTIES
        best = self._walk(penalties, zeros, cap, patience=2)
        while best.fits[0].rank == cap < self._limit:
            wider = min(2 * cap, self._limit)
            trial = self._walk([best.penalty], best.fits, wider)
            if trial.error > best.error * (1 - _CLEARLY):
                break
            lower = penalties[penalties < best.penalty]
            best, cap = self._walk(lower, trial.fits, wider, best=trial), wider
        return best, cap

    def _debias(self, shrunk: _Point, rank: int) -> _Point:
        """The best penalty at a fixed rank, which removes noise without shrinking the signal."""
        first = self._walk([shrunk.penalty], [X.select(slice(rank)) for X in shrunk.fits], rank)
        if first.error > shrunk.error * (1 + _HOPELESS):
            return first
        return self._walk(shrunk.penalty * _DEBIASING, first.fits, rank, best=first)

    def _walk(
        self,
        penalties: Iterable[float],
        fits: Sequence[LowRank],
        cap: int,
        patience: int = 1,
        best: _Point | None = None,
    ) -> _Point:
        """The best point of a path. Each fit starts from the last, until they stop improving."""
        idle = 0
        for penalty in penalties:
            point = self._validate(float(penalty), fits, cap)
            fits = point.fits
            if self._callback is not None and self._callback.due():
                error = point.error * self._problem.scaling.unit
                self._callback.show({"stage": "choosing", "validation RMSE": error})
            if best is None or point.error < best.error * (1 - _PROGRESS):
                best, idle = point, 0
            elif (idle := idle + 1) >= patience:
                break
        assert best is not None
        return best

    def _validate(self, penalty: float, starts: Sequence[LowRank], cap: int) -> _Point:
        fits, predicted, squared = [], [], 0.0
        for (training, held), warm in zip(self._folds, starts, strict=True):
            scaling = self._problem.scaling.refit_biases(warm, training)
            X = _solver(self._problem, training, scaling, cap).solve_roughly(
                Penalised(penalty), warm
            )
            values = scaling.model(Factors(*X.balanced(), penalty)).predict(held.rows, held.columns)
            squared += float(
                np.mean(np.square((values - held.values) / scaling.scales[held.columns]))
            )
            fits.append(X)
            predicted.append(values)
        return _Point(penalty, math.sqrt(squared / len(fits)), fits, predicted)


def _solver(problem: Problem, cells: Observed, scaling: Scaling, cap: int | None) -> Solver:
    """The quickest solver, so a selection does not depend on the user's method or stopping rule."""
    options = replace(problem.options, method=QUICKEST, stop=Stop(), max_rank=cap)
    return SweepSolver(scaling.standardise(cells), options, np.float32, problem.workers)


def _rank_candidates(X: LowRank, shrinkage: float, is_capped: bool) -> list[int]:
    """The ranks after which the singular values, with their shrinkage put back, fall the most."""
    values = np.append(X.values, [] if is_capped else [0]) + shrinkage
    falls = values[:-1] / values[1:]
    ranks = np.argsort(-falls, kind="stable")[:_RANK_CANDIDATES]
    return sorted(int(rank) + 1 for rank in ranks if falls[rank] >= _LEAST_RANK_GAP)
