"""The one flow of a fit: set up, select penalty and rank, solve, report."""

import math
import time
from dataclasses import replace

import numpy as np

from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.solver import SOLVERS, Solution
from tkma_cli.completion.nuclear.stopping import Callback
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.problem import Problem, formulate, set_up
from tkma_cli.completion.result import Completed
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.completion.selection import Selection, select
from tkma_cli.completion.tables.gaussian import GaussianFit
from tkma_cli.runtime.messages import note, warn

# A validation error below this is exact. Standardised ratings span a range of 2 to 8.
_EXACT = 1e-4
# More distinct values than any rating scale has.
_MOST_GRADES = 201


def fit(
    observed: Observed, kind: Kind, options: Options, callback: Callback | None = None
) -> Completed:
    """Solve the problem that `options` states, or else the one that validation selects."""
    with set_up(observed, kind, options) as problem:
        _warn_of_empty_lines(observed, kind, options.plain)
        if options.method.needs_short_step and (options.step or 1) > 1:
            warn(f"{options.method.name} may diverge with a --step above 1.")
        began = time.perf_counter()
        if options.is_automatic:
            result = _select_and_solve(problem, callback)
        else:
            result = _solve(problem, problem.scaling, problem.options, None, callback)
        return replace(result, seconds=time.perf_counter() - began)


def _select_and_solve(problem: Problem, callback: Callback | None) -> Completed:
    observed, scaling = problem.observed, problem.scaling
    selection = select(problem, callback)
    penalty = float(f"{selection.penalty * scaling.unit:.3g}")
    options = replace(problem.options, penalty=penalty, max_rank=selection.max_rank)
    if _is_exact_measurement(problem, selection.error):
        note("The fit is exact, and the values are on no rating scale, so they are not clipped.")
        scaling = replace(scaling, bounds=(-math.inf, math.inf))
    warm = selection.warm
    result = _solve(problem, scaling.refit_biases(warm, observed), options, warm, callback)
    if selection.gaussian is not None:
        refit = GaussianFit(scaling.standardise(observed))
        found = refit.estimate(selection.gaussian.ridge, selection.gaussian)
        result = replace(result, model=scaling.model(refit.factors(found)))
    if selection.error is not None:
        result = replace(result, validation_rmse=selection.error * scaling.unit)
    note(_describe(result, selection, is_standardised=scaling.style == "table"))
    return result


def _is_exact_measurement(problem: Problem, error: float | None) -> bool:
    """Whether clipping to the observed range would only cut off correct predictions."""
    return (
        problem.scaling.style == "ratings"
        and problem.options.bounds is None
        and error is not None
        and error < _EXACT
        and len(np.unique(problem.observed.values[:10_000])) > _MOST_GRADES
    )


def _solve(
    problem: Problem,
    scaling: Scaling,
    options: Options,
    warm: LowRank | None,
    callback: Callback | None,
) -> Completed:
    unit, stop = scaling.unit, options.stop
    # A sweep iterates on factors, whose unit is the square root of the matrix's.
    residual_unit = math.sqrt(unit) if options.operator == "sweep" else unit
    scaled = replace(options, stop=replace(stop, tol=stop.tol and stop.tol / residual_unit))
    solver = SOLVERS[options.operator](
        scaling.standardise(problem.observed),
        scaled,
        problem.dtype,
        problem.workers,
        callback,
        unit,
    )
    solution = solver.solve(formulate(options).in_units(unit), warm)
    if solver.cap == problem.options.max_rank:
        _warn_of_cap(solution, solver.cap, problem.observed.shape)
    return Completed(
        model=scaling.model(Factors(*solution.X.balanced(), solution.certificate.penalty)),
        status=solution.status,
        method=options.method.name,
        operator=options.operator,
        iterations=solution.iterations,
        evaluations=solution.evaluations,
        seconds=0.0,
        objective=solution.certificate.objective * unit * unit,
        residual=solution.residual * residual_unit,
        penalty=options.penalty,
        radius=options.radius,
        rank=solution.X.rank,
        gap=solution.certificate.gap * unit * unit,
        validation_rmse=None,
    )


def _describe(result: Completed, selection: Selection, is_standardised: bool) -> str:
    chosen = f"penalty {result.penalty:g} and rank {result.rank}"
    if result.validation_rmse is None:
        return f"Too few cells to hold any out. Chose {chosen}."
    if result.rank == selection.max_rank < min(result.model.shape):
        chosen += " (a cap, so the duality gap need not close)"
    if selection.gaussian is not None:
        chosen += ", then removed the shrinkage by fitting the columns' covariance"
    units = " standard deviations" if is_standardised else ""
    return f"Chose {chosen}. Validation RMSE: {result.validation_rmse:.4g}{units}."


def _warn_of_cap(solution: Solution, cap: int, shape: tuple[int, int]) -> None:
    if solution.X.rank == cap < min(shape) and solution.certificate.needs_rank:
        warn(
            f"--max-rank {cap} binds: the minimiser has a higher rank, so the duality gap cannot "
            "close. Raise --max-rank to reach it."
        )


def _warn_of_empty_lines(observed: Observed, kind: Kind, plain: bool) -> None:
    if plain:
        fills = "zeros", "zeros"
    elif kind == "table":
        fills = "the columns' means", "the mean of all observed cells"
    else:
        fills = "the offsets alone", "the offsets alone"
    counts = observed.row_counts, observed.column_counts
    for line, count, fill in zip(("row", "column"), counts, fills, strict=True):
        empty = np.flatnonzero(count == 0) + 1
        if len(empty) == 1:
            warn(f"The matrix's {line} {empty[0]} (counting from 1) is empty: it gets {fill}.")
        elif len(empty):
            warn(
                f"{len(empty):,} of the matrix's {line}s are empty, first {line} {empty[0]} "
                f"(counting from 1): they get {fill}."
            )
