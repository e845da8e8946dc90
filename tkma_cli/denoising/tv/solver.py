"""Solving images with a given model: which operator, which precision, whole or in tiles."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tiling.tiles import tile_size
from tkma_cli.denoising.tv.certificate import FLOAT32_EVALUATIONS, Certificate, CertifiedStop
from tkma_cli.denoising.tv.gradient import GradientProblem, choose_step
from tkma_cli.denoising.tv.model import Model
from tkma_cli.denoising.tv.monitor import Monitor
from tkma_cli.denoising.tv.multiscale import coarse_start
from tkma_cli.denoising.tv.problem import Problem
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.engine.driver import Progress, Status, Stop, run
from tkma_cli.runtime.buffers import keep_freed_memory
from tkma_cli.runtime.rounding import write_known
from tkma_cli.runtime.threads import SERIAL, Workers

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# NumPy evaluates T on about this many values in the time that Numba takes to load.
_LOADING_COST = 10**8
_USUAL_EVALUATIONS = 250
# Up to this many values in all, `auto` never loads Numba.
_SMALL = 2**14
# The certificate in float64 differs a little from the estimate that the run steered by.
_ESTIMATE_MARGIN = 0.995


@dataclass(frozen=True)
class Part:
    """One problem: x is (channels, *space). `out` gets its result, except where x is missing."""

    x: np.ndarray
    model: Model
    out: np.ndarray
    monitor: Monitor = field(default_factory=Monitor)


@dataclass(frozen=True)
class Outcome:
    status: Status
    operator: str
    effort: Effort
    certificate: Certificate
    seconds: float


@dataclass(frozen=True)
class _Stage:
    """An operator and a precision, and the evaluations after which the next stage takes over."""

    operator: str
    dtype: np.dtype
    most_evaluations: int | None = None


@dataclass(frozen=True)
class _Solved:
    effort: Effort
    certificate: Certificate
    operator: str
    loading: float = 0.0


def minimise(parts: Sequence[Part], settings: Settings) -> Outcome:
    """Solve every part. The outcome is that of all of them together."""
    keep_freed_memory()
    began = time.perf_counter()
    values = sum(part.x.size for part in parts if part.model.mu > 0)
    plans = [(part, _plan_stages(part, settings, values)) for part in parts]
    loading = sum(_load(part, stages[0], settings) for part, stages in plans)
    each = settings
    if settings.stop.tol is not None:
        shared_tol = settings.stop.tol / math.sqrt(len(parts))
        each = replace(settings, stop=replace(settings.stop, tol=shared_tol))
    with Workers(settings.threads) as workers:
        if len(parts) > 1 and not _is_large(parts[0].x.shape):
            solved = _solve_side_by_side(plans, each, workers)
        else:
            solved = [_solve(part, stages, each, workers) for part, stages in plans]
    effort = Effort.side_by_side(one.effort for one in solved)
    certificate = sum((one.certificate for one in solved), Certificate())
    operator = "sweep" if any(one.operator == "sweep" for one in solved) else "gradient"
    seconds = time.perf_counter() - began - loading - max(one.loading for one in solved)
    return Outcome(judge(effort, certificate, settings), operator, effort, certificate, seconds)


def judge(effort: Effort, certificate: Certificate, settings: Settings) -> Status:
    """`converged` only if every tolerance is met. Without any, only an exact fixed point is."""
    if effort.diverged:
        return "diverged"
    goal, tol = settings.goal, settings.stop.tol
    if goal is None and tol is None:
        tol = 0.0
    met = (goal is None or goal.is_met(certificate)) and (tol is None or effort.residual <= tol)
    return "converged" if met else "limit"


def choose_precision(x: np.ndarray, model: Model, settings: Settings) -> np.dtype:
    """float32 where the tolerance allows. A sample decides: a wrong guess only costs time."""
    if settings.goal is None or settings.stop.tol is not None:
        return FLOAT64
    sample = np.asarray(x[:, *(slice(None, None, length // 48 + 1) for length in x.shape[1:])])
    known = sample[np.isfinite(sample)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    return FLOAT32 if settings.goal.allows_float32(model.mu, low, high) else FLOAT64


def _plan_stages(part: Part, settings: Settings, values: int) -> list[_Stage]:
    """`auto` stays on NumPy until that has cost as much as loading Numba would have."""
    dtype = choose_precision(part.x, part.model, settings)
    operator = "gradient" if settings.lam is not None else settings.operator
    stages = []
    if operator == "auto":
        affordable = _LOADING_COST // max(values, 1)
        operator = "gradient" if values <= _SMALL else "sweep"
        if operator == "sweep" and settings.goal is None:
            # A residual or a count means something only for one operator, so there is no switch.
            budgets = (
                settings.stop.max_evals,
                settings.stop.max_iter and 2 * settings.stop.max_iter,
            )
            if any(budget is not None and budget <= affordable for budget in budgets):
                operator = "gradient"
        elif operator == "sweep" and affordable >= _USUAL_EVALUATIONS:
            stages.append(_Stage("gradient", dtype, affordable))
    if dtype == FLOAT32:
        stages.append(_Stage(operator, FLOAT32, FLOAT32_EVALUATIONS))
    return [*stages, _Stage(operator, FLOAT64)]


def _load(part: Part, stage: _Stage, settings: Settings) -> float:
    """Load what the stage needs, and return the seconds that took."""
    began = time.perf_counter()
    if stage.operator == "sweep" and part.model.mu > 0:
        from tkma_cli.denoising.tv.sweep import load_kernels

        load_kernels(part.model.tv, part.x.ndim - 1, len(part.x), stage.dtype)
    return time.perf_counter() - began


def _is_large(shape: tuple[int, ...]) -> bool:
    return tile_size(shape) != shape[1:]


def _solve_side_by_side(
    plans: Sequence[tuple[Part, list[_Stage]]], settings: Settings, workers: Workers
) -> list[_Solved]:
    def solve(plan: tuple[Part, list[_Stage]]) -> _Solved:
        return _solve(replace(plan[0], monitor=Monitor()), plan[1], settings, SERIAL)

    solved = []
    for (part, _), one in zip(plans, workers.each(solve, plans), strict=True):
        solved.append(one)
        if part.monitor.due():
            part.monitor.show(one.effort, one.certificate, part.out)
    return solved


def _solve(part: Part, stages: list[_Stage], settings: Settings, workers: Workers) -> _Solved:
    if part.model.mu == 0:
        np.copyto(part.out, part.x, casting="unsafe", where=np.isfinite(part.x))
        return _Solved(Effort(), Certificate(part.x.size), stages[0].operator)
    if settings.allows_tiles and stages[0].operator == "sweep" and _is_large(part.x.shape):
        return _solve_in_tiles(part, stages[0].dtype, settings, workers)
    return _solve_whole(part, stages, settings, workers)


def _solve_in_tiles(part: Part, dtype: np.dtype, settings: Settings, workers: Workers) -> _Solved:
    from tkma_cli.denoising.tiling.passes import solve_in_passes
    from tkma_cli.denoising.tiling.store import MemoryMosaic

    assert settings.goal is not None
    # Channels that share no constraint take turns, so that only one of their duals is held.
    coupled = len(part.model.channel_weights(len(part.x)))
    efforts, whole = [], Certificate()
    for first in range(0, len(part.x), coupled):
        group = slice(first, first + coupled)
        x, monitor = part.x[group], part.monitor.of_channels(group)
        mosaic = MemoryMosaic(x, part.out[group], tile_size(x.shape), workers, monitor)
        effort, certificate = solve_in_passes(
            mosaic, part.model, settings.method, settings.goal, settings.limits, dtype
        )
        efforts.append(effort)
        whole += certificate
    return _Solved(Effort.side_by_side(efforts), whole, "sweep")


def _solve_whole(part: Part, stages: list[_Stage], settings: Settings, workers: Workers) -> _Solved:
    def make(x: np.ndarray, model: Model, start: np.ndarray | None) -> Problem:
        return make_problem(x, model, settings, stage.operator, stage.dtype, start, workers)

    effort, dual, loading = Effort(), None, 0.0
    for stage in stages:
        loading += _load(part, stage, settings)
        if dual is None and settings.allows_tiles:
            dual = coarse_start(part.x, part.model, settings.method, make)
        problem = make(part.x, part.model, dual)
        stop = effort.remainder(settings.limits, stage.most_evaluations)
        y, effort = _run_stage(problem, stop, settings, part.monitor, effort)
        image, certificate = problem.conclude(y)
        if judge(effort, certificate, settings) != "limit" or effort.has_spent(settings.limits):
            break
        dual = problem.dual(y)
    write_known(image, part.out)
    return _Solved(effort, certificate, stage.operator, loading)


def make_problem(
    x: np.ndarray,
    model: Model,
    settings: Settings,
    operator: str,
    dtype: np.dtype = FLOAT64,
    dual: np.ndarray | None = None,
    workers: Workers = SERIAL,
) -> Problem:
    """The whole image under one operator, ready for the engine."""
    if operator == "gradient":
        lam = choose_step(settings.lam, model, len(x), settings.method)
        return GradientProblem(x, model, lam, dtype, dual)
    from tkma_cli.denoising.tv.sweep import SweepProblem

    return SweepProblem(x, model, settings.method, dtype, dual, workers=workers)


def _run_stage(
    problem: Problem, stop: Stop, settings: Settings, monitor: Monitor, before: Effort
) -> tuple[np.ndarray, Effort]:
    def watch(now: Progress[np.ndarray]) -> None:
        if monitor.due():
            image, certificate = problem.conclude(now.step.Tx)
            monitor.show(before.then(Effort.of(now)), certificate, image)

    goal = settings.goal
    accept = CertifiedStop(problem.estimate, goal.tightened(_ESTIMATE_MARGIN)) if goal else None
    ended = run(settings.method, problem, problem.start, stop, accept=accept, watch=watch)
    return ended.step.Tx, before.then(Effort.of(ended))
