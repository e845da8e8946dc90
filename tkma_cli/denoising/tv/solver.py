"""Solving images with a given model, whole or in tiles."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tkma_cli.denoising.tv.certificate import Certificate, CertifiedStop, StallTest
from tkma_cli.denoising.tv.gradient import GradientProblem, choose_step
from tkma_cli.denoising.tv.large_weight import constant_start
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.monitor import Monitor
from tkma_cli.denoising.tv.multiscale import coarse_start
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.phases import FLOAT32, FLOAT64, Phase, plan_phases
from tkma_cli.denoising.tv.problem import DualProblem
from tkma_cli.denoising.tv.statistics import Statistics
from tkma_cli.denoising.tv.tiling.tiles import tile_size
from tkma_cli.engine.driver import Progress, Status, Stop, run
from tkma_cli.engine.methods import QUICKEST
from tkma_cli.runtime.buffers import keep_freed_memory
from tkma_cli.runtime.memory import fits_in_memory
from tkma_cli.runtime.rounding import write_known
from tkma_cli.runtime.threads import SERIAL, Workers

# The working memory for each value of a solve that is not in tiles.
WHOLE_BYTES = 160
# The final certificate, in float64, differs a little from the estimate that stopped the run.
_ESTIMATE_MARGIN = 0.995


@dataclass(frozen=True)
class Subproblem:
    """One frame x, (channels, *space). `out` gets its result, except where x is missing."""

    x: np.ndarray
    model: RofModel
    out: np.ndarray
    monitor: Monitor = field(default_factory=Monitor)


@dataclass(frozen=True)
class Solution:
    """How a solve went. `loading` is the seconds that it spent on loading kernels."""

    statistics: Statistics
    certificate: Certificate
    operator: str = "sweep"
    loading: float = 0.0

    @classmethod
    def join(cls, solutions: Sequence["Solution"]) -> Self:
        """Of independent problems, taken as one."""
        return cls(
            Statistics.in_parallel(one.statistics for one in solutions),
            sum((one.certificate for one in solutions), Certificate()),
            "sweep" if any(one.operator == "sweep" for one in solutions) else "gradient",
            max(one.loading for one in solutions),
        )

    def status(self, options: SolverOptions) -> Status:
        """`converged` if every tolerance is met. Without any, only an exact fixed point is."""
        if self.statistics.diverged:
            return "diverged"
        tolerance, tol = options.tolerance, options.stop.tol
        if tolerance is None and tol is None:
            tol = 0.0
        is_certified = tolerance is None or tolerance.is_met(self.certificate)
        is_met = is_certified and (tol is None or self.statistics.residual <= tol)
        return "converged" if is_met else "limit"


def minimise(subproblems: Sequence[Subproblem], options: SolverOptions) -> Solution:
    """Large frames are solved one after another, each on all threads; small ones in parallel."""
    keep_freed_memory()
    values = sum(one.x.size for one in subproblems if one.model.mu > 0)
    plans = [(one, plan_phases(one.x, one.model, options, values)) for one in subproblems]
    loading = sum(_load(one, phases[0]) for one, phases in plans)
    options = options.shared_by(len(subproblems))
    with Workers(options.threads) as workers:
        if len(subproblems) > 1 and not _is_large(subproblems[0].x.shape):
            solution = Solution.join(_solve_in_parallel(plans, options, workers))
        else:
            solution = Solution.join([_solve(*plan, options, workers) for plan in plans])
    return replace(solution, loading=loading + solution.loading)


def approximate(x: np.ndarray, model: RofModel, operator: str, evaluations: int) -> np.ndarray:
    """The image after a fixed number of FISTA steps from a zero dual, in float32."""
    options = SolverOptions(QUICKEST)
    zero = np.zeros((x.ndim - 1, *x.shape), FLOAT32)
    problem = make_problem(x, model, options, operator, FLOAT32, zero)
    ended = run(options.method, problem, problem.start, Stop(max_evals=evaluations))
    return problem.finish(ended.step.Tx)[0]


def _load(part: Subproblem, phase: Phase) -> float:
    """Load the kernels that the phase needs, and return the seconds that took."""
    began = time.perf_counter()
    if phase.operator == "sweep" and part.model.mu > 0:
        from tkma_cli.denoising.tv.sweep import load_kernels

        load_kernels(part.model.tv, part.x.ndim - 1, len(part.x), phase.dtype)
    return time.perf_counter() - began


def _is_large(shape: tuple[int, ...]) -> bool:
    return tile_size(shape) != shape[1:]


def _solve_in_parallel(
    plans: Sequence[tuple[Subproblem, list[Phase]]], options: SolverOptions, workers: Workers
) -> list[Solution]:
    def solve(plan: tuple[Subproblem, list[Phase]]) -> Solution:
        return _solve(replace(plan[0], monitor=Monitor()), plan[1], options, SERIAL)

    solutions = []
    for (part, _), solution in zip(plans, workers.each(solve, plans), strict=True):
        solutions.append(solution)
        if part.monitor.due():
            part.monitor.show(solution.statistics, solution.certificate, part.out)
    return solutions


def _solve(
    part: Subproblem, phases: list[Phase], options: SolverOptions, workers: Workers
) -> Solution:
    if part.model.mu == 0:
        np.copyto(part.out, part.x, casting="unsafe", where=np.isfinite(part.x))
        return Solution(Statistics(), Certificate(part.x.size), phases[0].operator)
    may_tile = options.allows_tiles and phases[0].operator == "sweep" and _is_large(part.x.shape)
    # Tiles are slow to agree on regions that are wider than they are.
    if may_tile and not (phases[0].is_start and _fits_whole(part.x, options)):
        return _solve_in_tiles(part, phases[0].dtype, options, workers)
    return _solve_whole(part, phases, options, workers)


def _fits_whole(x: np.ndarray, options: SolverOptions) -> bool:
    return options.memory is None and fits_in_memory(WHOLE_BYTES * x.size)


def _solve_in_tiles(
    part: Subproblem, dtype: np.dtype, options: SolverOptions, workers: Workers
) -> Solution:
    from tkma_cli.denoising.tv.tiling.passes import solve_in_passes
    from tkma_cli.denoising.tv.tiling.store import MemoryTileStore

    # Uncoupled channels are solved one after another, so that one dual is in memory at a time.
    coupled = len(part.model.channel_weights(len(part.x)))
    solutions = []
    for first in range(0, len(part.x), coupled):
        group = slice(first, first + coupled)
        x, monitor = part.x[group], part.monitor.of_channels(group)
        store = MemoryTileStore(x, part.out[group], tile_size(x.shape), workers, monitor)
        solutions.append(Solution(*solve_in_passes(store, part.model, options, dtype)))
    return Solution.join(solutions)


def _solve_whole(
    part: Subproblem, phases: list[Phase], options: SolverOptions, workers: Workers
) -> Solution:
    def make(x: np.ndarray, model: RofModel, start: np.ndarray | None) -> DualProblem:
        return make_problem(x, model, quickest, phase.operator, phase.dtype, start, workers)

    quickest = replace(options, method=QUICKEST)
    statistics, dual, loading = Statistics(), None, 0.0
    if phases[0].is_start and (dual := constant_start(part.x, part.model)) is not None:
        phases = phases[-1:]
    for phase in phases:
        loading += _load(part, phase)
        if dual is None and options.allows_tiles:
            dual = coarse_start(part.x, part.model, make)
        own = quickest if phase.is_start else options
        problem = make_problem(part.x, part.model, own, phase.operator, phase.dtype, dual, workers)
        stop = statistics.remainder(options.limits, phase.most_evaluations)
        y, statistics = _run_phase(problem, stop, own, part.monitor, statistics)
        image, certificate = problem.finish(y)
        solution = Solution(statistics, certificate, phase.operator, loading)
        if solution.status(options) != "limit" or statistics.has_spent(options.limits):
            break
        dual = problem.dual(y)
    write_known(image, part.out)
    return solution


def make_problem(
    x: np.ndarray,
    model: RofModel,
    options: SolverOptions,
    operator: str,
    dtype: np.dtype = FLOAT64,
    dual: np.ndarray | None = None,
    workers: Workers = SERIAL,
) -> DualProblem:
    """The whole image under one operator, ready for the engine."""
    if operator == "gradient":
        lam = choose_step(options.lam, model, len(x), options.method)
        return GradientProblem(x, model, lam, dtype, dual)
    from tkma_cli.denoising.tv.sweep import SweepProblem

    return SweepProblem(x, model, options.method, dtype, dual, workers=workers)


def _run_phase(
    problem: DualProblem, stop: Stop, options: SolverOptions, monitor: Monitor, before: Statistics
) -> tuple[np.ndarray, Statistics]:
    def callback(now: Progress[np.ndarray]) -> None:
        if monitor.due():
            image, certificate = problem.finish(now.step.Tx)
            monitor.show(before.then(Statistics.of(now)), certificate, image)

    accept = None
    if options.tolerance is not None:
        aim = options.tolerance.tightened(_ESTIMATE_MARGIN)
        accept = CertifiedStop(problem.estimate, aim, stall=StallTest())
    ended = run(options.method, problem, problem.start, stop, accept=accept, callback=callback)
    return ended.step.Tx, before.then(Statistics.of(ended))
