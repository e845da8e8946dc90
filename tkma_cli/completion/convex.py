"""The convex solve: select penalty and rank if need be, then minimise and report."""

import math
from dataclasses import replace

import numpy as np

from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.solver import SOLVERS
from tkma_cli.completion.nuclear.stopping import Callback
from tkma_cli.completion.options import Options
from tkma_cli.completion.problem import Problem, formulate
from tkma_cli.completion.result import Completed
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.completion.selection import Selection, select
from tkma_cli.runtime.messages import note, warn

# A validation error below this is exact. Standardised ratings span a range of 2 to 8.
_EXACT = 1e-4
# More distinct values than any rating scale has.
_MOST_GRADES = 201


def solve(
    problem: Problem, callback: Callback | None, is_final: bool = True
) -> tuple[Completed, Selection | None]:
    """Solve the problem that the options state, or else the one that validation selects.

    `is_final` says that no later stage will measure a validation error of its own.
    """
    options, scaling = problem.options, problem.scaling
    if options.method.needs_short_step and (options.step or 1) > 1:
        warn(f"{options.method.name} may diverge with a --step above 1.")
    if not options.is_automatic:
        return _solve(problem, scaling, options, None, callback), None
    selection = select(problem, callback)
    penalty = float(f"{selection.penalty * scaling.unit:.3g}")
    options = replace(options, penalty=penalty, max_rank=selection.max_rank)
    if _is_exact_measurement(problem, selection.error):
        note("The fit is exact, and the values are on no rating scale, so they are not clipped.")
        scaling = replace(scaling, bounds=(-math.inf, math.inf))
    warm = selection.warm
    result = _solve(problem, scaling.refit_biases(warm, problem.observed), options, warm, callback)
    chosen = f"penalty {penalty:g} and rank {result.rank}"
    if selection.error is None:
        note(f"Too few cells to hold any out. Chose {chosen}.")
        return result, selection
    is_capped = result.rank == selection.max_rank < min(problem.observed.shape)
    if is_capped and not options.best:
        chosen += " (a cap, so the duality gap need not close)"
    error = selection.error * scaling.unit
    units = " standard deviations" if scaling.style == "table" else ""
    note(f"Chose {chosen}." + (f" Validation RMSE: {error:.4g}{units}." if is_final else ""))
    return replace(result, validation_rmse=error), selection


def solve_constant(problem: Problem) -> Completed:
    """Equal values leave nothing to solve: the offsets fit them, and X = 0 is the minimiser."""
    options, zero = problem.options, LowRank.zero(problem.observed.shape)
    return Completed(
        model=problem.scaling.model(Factors(*zero.balanced(), ridge=0.0)),
        status="converged",
        method=options.method.name,
        operator=options.operator,
        iterations=0,
        evaluations=0,
        objective=0.0,
        residual=0.0,
        penalty=0.0,
        radius=None,
        rank=0,
        gap=0.0,
    )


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
    if solver.cap == problem.options.max_rank and solver.is_held_by_cap(solution):
        warn(
            f"--max-rank {solver.cap} binds: the minimiser has a higher rank, so the duality gap "
            "cannot close. Raise --max-rank to reach it."
        )
    return Completed(
        model=scaling.model(Factors(*solution.X.balanced(), solution.certificate.penalty)),
        status=solution.status,
        method=options.method.name,
        operator=options.operator,
        iterations=solution.iterations,
        evaluations=solution.evaluations,
        objective=solution.certificate.objective * unit * unit,
        residual=solution.residual * residual_unit,
        penalty=options.penalty,
        radius=options.radius,
        rank=solution.X.rank,
        gap=solution.certificate.gap * unit * unit,
    )
