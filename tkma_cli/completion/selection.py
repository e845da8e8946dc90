"""Selects the penalty, the rank and whether to remove the shrinkage, on held-out cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from tkma_cli.completion.nuclear.formulations import Penalised
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.sizing import rank_cap
from tkma_cli.completion.nuclear.solver import Solver, SweepSolver
from tkma_cli.completion.nuclear.stopping import Callback
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.problem import Problem
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.completion.tables import gaussian
from tkma_cli.completion.tables.gaussian import Gaussian, GaussianFit
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method

# A tenth of the cells is held out, within these limits. Small data gets several folds.
_HELD_SHARE, _MOST_HELD, _ENOUGH_HELD, _MOST_FOLDS = 10, 200_000, 1500, 5
_LEAST_CELLS = 6

# Penalties as shares of ‖P(A)‖₂. The small ones, which only exact data needs, are further apart.
_PENALTIES = np.append(0.7 ** np.arange(10), 0.7**9 * 0.5 ** np.arange(1, 11))
# Shares of the best penalty, to try at a fixed rank; and ridges for a standardised covariance.
_DEBIASING = 0.25 ** np.arange(1, 8)
_GAUSSIAN_RIDGES = 0.3 ** np.arange(14)
_FIRST_CAP = 32
_RANK_CANDIDATES, _LEAST_RANK_GAP = 3, 1.15

# Shares of the validation error: what counts as progress, as clearly better, and as far worse.
_PROGRESS, _CLEARLY, _HOPELESS = 0.001, 0.01, 0.1

State = TypeVar("State")


@dataclass(frozen=True)
class Point(Generic[State]):
    """A value on a path, its validation error, and each fold's fit there."""

    value: float
    error: float
    states: Sequence[State]


@dataclass(frozen=True)
class Selection:
    """In standardised units. `warm` is a warm start. If `gaussian` is given, it won."""

    penalty: float
    max_rank: int
    warm: LowRank
    error: float | None = None
    gaussian: Gaussian | None = None


@dataclass(frozen=True)
class _Fold:
    training: Observed
    held: Observed


def select(problem: Problem, callback: Callback | None) -> Selection:
    return _Search(problem, callback).run()


class _Search:
    def __init__(self, problem: Problem, callback: Callback | None) -> None:
        observed, options = problem.observed, problem.options
        self._observed, self._scaling = observed, problem.scaling
        self._workers, self._callback = problem.workers, callback
        self._limit = rank_cap(observed.shape, options.max_rank)
        # The selection does not depend on the method and the stopping rule of the final solve.
        self._options = replace(options, method=choose_method("fista"), stop=Stop())
        self._folds = _split(observed, np.random.default_rng([options.seed, 3]))
        self._tries_gaussian = (
            problem.kind == "table"
            and not options.plain
            and (options.max_rank or math.inf) >= observed.shape[1]
            and gaussian.suits(observed)
        )

    def run(self) -> Selection:
        zero = LowRank.zero(self._observed.shape)
        largest = self._solver(self._observed, self._scaling, self._limit).largest_penalty or 1.0
        if not self._folds:
            return Selection(largest / 10, self._limit, zero)
        best, cap = self._follow_penalty(largest, [zero] * len(self._folds))
        shrunk = best
        shrinkage = shrunk.value / self._observed.density
        is_capped = shrunk.states[0].rank == cap < self._limit
        for rank in _rank_candidates(shrunk.states[0], shrinkage, is_capped):
            point = self._debias(shrunk, rank)
            if point.error < best.error * (1 - _PROGRESS):
                best, cap = point, rank
        selection = Selection(best.value, cap, best.states[0], best.error)
        if self._tries_gaussian:
            refit = self._follow_gaussian()
            if refit.error < best.error * (1 - _PROGRESS):
                return replace(selection, error=refit.error, gaussian=refit.states[0])
        return selection

    def _follow_penalty(self, largest: float, zeros: list[LowRank]) -> tuple[Point[LowRank], int]:
        """The best penalty under a rank cap, which doubles while that clearly helps."""
        cap = _FIRST_CAP if self._limit > 2 * _FIRST_CAP else self._limit
        penalties = largest * _PENALTIES
        best = self._walk(penalties, zeros, self._penalised(cap), patience=2)
        while best.states[0].rank == cap < self._limit:
            wider = min(2 * cap, self._limit)
            step = self._penalised(wider)
            trial = self._walk([best.value], best.states, step)
            if trial.error > best.error * (1 - _CLEARLY):
                break
            lower = penalties[penalties < best.value]
            best, cap = self._walk(lower, trial.states, step, best=trial), wider
        return best, cap

    def _debias(self, shrunk: Point[LowRank], rank: int) -> Point[LowRank]:
        """The best penalty at a fixed rank, which removes noise without shrinking the signal."""
        step = self._penalised(rank)
        first = self._walk([shrunk.value], [X.select(slice(rank)) for X in shrunk.states], step)
        if first.error > shrunk.error * (1 + _HOPELESS):
            return first
        return self._walk(shrunk.value * _DEBIASING, first.states, step, best=first)

    def _follow_gaussian(self) -> Point[Gaussian | None]:
        fits = {fold: GaussianFit(self._scaling.standardise(fold.training)) for fold in self._folds}

        def step(fold: _Fold, ridge: float, warm: Gaussian | None) -> tuple[Gaussian, float]:
            found = fits[fold].estimate(ridge, warm)
            return found, self._error(fold, self._scaling, fits[fold].factors(found))

        return self._walk(_GAUSSIAN_RIDGES, [None] * len(fits), step, patience=2)

    def _penalised(self, cap: int) -> Callable[[_Fold, float, LowRank], tuple[LowRank, float]]:
        def step(fold: _Fold, penalty: float, warm: LowRank) -> tuple[LowRank, float]:
            scaling = self._scaling.refit_biases(warm, fold.training)
            X = self._solver(fold.training, scaling, cap).solve_roughly(Penalised(penalty), warm)
            return X, self._error(fold, scaling, Factors(*X.balanced(), penalty))

        return step

    def _walk(
        self,
        values: Iterable[float],
        states: Sequence[State],
        step: Callable[[_Fold, float, State], tuple[State, float]],
        patience: int = 1,
        best: Point[State] | None = None,
    ) -> Point[State]:
        """The best point of a path. Each fit starts from the last, until they stop improving."""
        idle = 0
        for value in values:
            pairs = zip(self._folds, states, strict=True)
            states, errors = zip(*(step(fold, value, state) for fold, state in pairs), strict=True)
            point = Point(float(value), math.sqrt(sum(errors) / len(errors)), states)
            self._show(point)
            if best is None or point.error < best.error * (1 - _PROGRESS):
                best, idle = point, 0
            elif (idle := idle + 1) >= patience:
                break
        assert best is not None
        return best

    def _solver(self, observed: Observed, scaling: Scaling, cap: int) -> Solver:
        options = replace(self._options, max_rank=cap)
        return SweepSolver(scaling.standardise(observed), options, np.float32, self._workers)

    def _error(self, fold: _Fold, scaling: Scaling, factors: Factors) -> float:
        """The mean squared error on the held-out cells, in standardised units."""
        held = fold.held
        errors = scaling.model(factors).predict(held.rows, held.columns) - held.values
        return float(np.mean(np.square(errors / scaling.scales[held.columns])))

    def _show(self, point: Point[State]) -> None:
        if self._callback is not None and self._callback.due():
            error = point.error * self._scaling.unit
            self._callback.show({"stage": "choosing", "validation RMSE": error})


def _split(observed: Observed, random: np.random.Generator) -> list[_Fold]:
    count = len(observed)
    if count < _LEAST_CELLS:
        return []
    size = min(max(count // _HELD_SHARE, 1), _MOST_HELD)
    folds_wanted = min(math.ceil(_ENOUGH_HELD / size), _MOST_FOLDS)
    folds = []
    for chosen in random.choice(count, (folds_wanted, size), replace=False):
        is_held = np.zeros(count, bool)
        is_held[chosen] = True
        folds.append(_Fold(observed.select(~is_held), observed.select(is_held)))
    return folds


def _rank_candidates(X: LowRank, shrinkage: float, is_capped: bool) -> list[int]:
    """The ranks after which the singular values, with their shrinkage put back, fall the most."""
    values = np.append(X.values, [] if is_capped else [0]) + shrinkage
    falls = values[:-1] / values[1:]
    ranks = np.argsort(-falls, kind="stable")[:_RANK_CANDIDATES]
    return sorted(int(rank) + 1 for rank in ranks if falls[rank] >= _LEAST_RANK_GAP)
