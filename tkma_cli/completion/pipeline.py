"""From observed cells and settings to a model and its report."""

import math
import time
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.cells import load_kernels
from tkma_cli.completion.nuclear.formulations import stated_form
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.operators import choose_operator
from tkma_cli.completion.nuclear.runner import Watch
from tkma_cli.completion.nuclear.solver import Solution, Solver
from tkma_cli.completion.nuclear.thresholding import stays_dense
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Settings
from tkma_cli.completion.resources import held_threads, require_room
from tkma_cli.completion.selection import Choice, Chooser
from tkma_cli.completion.tables.gaussian import GaussianFit
from tkma_cli.completion.tables.scaling import Factors, Scaling
from tkma_cli.engine.driver import Status
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn
from tkma_cli.runtime.threads import Workers

# A validation error in the bare units, where the values' range is from 2 to 8.
_EXACT = 1e-4
# More distinct values than any rating scale has.
_MOST_GRADES = 201


@dataclass(frozen=True, eq=False)
class Figures:
    """The report. It describes the penalised fit, also where a fitted covariance replaced that.

    `status` is `limit` whenever a budget ended the run, even one that was the stop rule.
    """

    status: Status
    method: str
    operator: str
    iterations: int
    evaluations: int
    seconds: float
    objective: float
    residual: float
    penalty: float | None
    radius: float | None
    rank: int
    gap: float
    validation_rmse: float | None


@dataclass(frozen=True, eq=False)
class Fit(Figures):
    model: Model = field(repr=False)

    def report(self) -> dict[str, Any]:
        """The report's keys, without those that do not apply."""
        figures = vars(self).items()
        return {key: value for key, value in figures if key != "model" and value is not None}


def fit(observed: Observed, kind: Kind, settings: Settings, watch: Watch | None = None) -> Fit:
    """Solve the problem that `settings` states, or the one that held-out cells choose."""
    if len(observed) == 0:
        raise InputError(
            "No cell is observed, so there is nothing to fit. Give at least one value."
        )
    require_room(observed.shape, 1)
    _warn_of_empty_lines(observed, kind, settings)
    if settings.method.needs_short_step and (settings.step or 1) > 1:
        warn(f"{settings.method.name} may diverge with a --step above 1.")
    settings = replace(settings, operator=choose_operator(observed, settings))
    dtype = _precision(observed, kind, settings)
    _load_compiled_code(observed, settings, dtype)
    with held_threads(settings.threads) as workers:
        began = time.perf_counter()
        job = _Job(observed, kind, settings, dtype, workers, watch)
        fitted = job.automatic() if settings.is_automatic else job.stated()
        return replace(fitted, seconds=time.perf_counter() - began)


@dataclass(frozen=True)
class _Job:
    observed: Observed
    kind: Kind
    settings: Settings
    dtype: type[np.floating]
    workers: Workers
    watch: Watch | None

    def stated(self) -> Fit:
        scaling = Scaling.choose(self.observed, self.kind, self.settings)
        return self._solve(scaling, self.settings, None)

    def automatic(self) -> Fit:
        observed = self.observed
        scaling = Scaling.choose(observed, self.kind, self.settings)
        choice = Chooser(
            observed, self.kind, scaling, self.settings, self.workers, self.watch
        ).choose()
        penalty = float(f"{choice.penalty * scaling.unit:.3g}")
        error = None if choice.error is None else choice.error * scaling.unit
        settings = replace(self.settings, penalty=penalty, max_rank=choice.max_rank)
        if self._is_exact_measurement(scaling, choice):
            note(
                "The fit is exact, and the values are on no rating scale, so they are not clipped."
            )
            scaling = replace(scaling, bounds=(-math.inf, math.inf))
        fitted = self._solve(scaling.beside(choice.warm, observed), settings, choice.warm)
        if choice.gaussian is not None:
            refit = GaussianFit(scaling.bare(observed))
            found = refit.estimate(choice.gaussian.ridge, choice.gaussian)
            fitted = replace(fitted, model=scaling.model(refit.factors(found)))
        fitted = replace(fitted, validation_rmse=error)
        note(_describe(fitted, choice, is_standardised=scaling.style == "table"))
        return fitted

    def _is_exact_measurement(self, scaling: Scaling, choice: Choice) -> bool:
        """Then the holes' extremes are known, and the observed range would cut them off."""
        return (
            scaling.style == "ratings"
            and self.settings.bounds is None
            and choice.error is not None
            and choice.error < _EXACT
            and len(np.unique(self.observed.values[:10_000])) > _MOST_GRADES
        )

    def _solve(self, scaling: Scaling, settings: Settings, warm: LowRank | None) -> Fit:
        unit, stop = scaling.unit, settings.stop
        # A sweep's vector holds factors, whose unit is the root of the matrix's.
        residual_unit = math.sqrt(unit) if settings.operator == "sweep" else unit
        scaled = replace(settings, stop=replace(stop, tol=stop.tol and stop.tol / residual_unit))
        solver = Solver(
            scaling.bare(self.observed), scaled, self.dtype, self.workers, self.watch, unit
        )
        solution = solver.solve(stated_form(settings).in_units(unit), warm)
        if solver.cap == self.settings.max_rank:
            _warn_of_cap(solution, solver.cap, self.observed.shape)
        model = scaling.model(Factors(*solution.X.balanced(), solution.certificate.penalty))
        return Fit(
            model=model,
            status=solution.status,
            method=settings.method.name,
            operator=settings.operator,
            iterations=solver.runner.iterations,
            evaluations=solver.runner.evaluations,
            seconds=0.0,
            objective=solution.certificate.objective * unit * unit,
            residual=solution.residual * residual_unit,
            penalty=settings.penalty,
            radius=settings.radius,
            rank=model.rank,
            gap=solution.certificate.gap * unit * unit,
            validation_rmse=None,
        )


def _load_compiled_code(observed: Observed, settings: Settings, dtype: type[np.floating]) -> None:
    """Before the clock starts."""
    load_kernels(observed, dtype)
    if settings.is_automatic:
        load_kernels(observed, np.float32)
    if settings.operator == "gradient" and not stays_dense(observed):
        import_module("scipy.sparse")


def _precision(observed: Observed, kind: Kind, settings: Settings) -> type[np.floating]:
    """Single, unless the penalty or the tolerance is small beside the data."""
    if settings.operator == "gradient":
        return np.float64
    sample = observed.values[:: max(len(observed) // 10_000, 1)]
    is_standardised = kind == "table" and not settings.plain
    typical = 1.0 if is_standardised else float(np.abs(sample / len(sample)).sum())
    least_penalty = 1e-3 * typical * math.sqrt(len(observed) / min(observed.shape))
    least_tol = 1e-4 * math.sqrt(typical) * math.prod(observed.shape) ** 0.25
    limits = (settings.penalty, least_penalty), (settings.stop.tol, least_tol)
    is_fine = any(value is not None and value < least for value, least in limits)
    return np.float64 if is_fine else np.float32


def _describe(fitted: Fit, choice: Choice, is_standardised: bool) -> str:
    chosen = f"penalty {fitted.penalty:g} and rank {fitted.rank}"
    if fitted.validation_rmse is None:
        return f"Too few cells to hold any out. Chose {chosen}."
    if fitted.rank == choice.max_rank < min(fitted.model.shape):
        chosen += " (a cap, so the duality gap need not close)"
    if choice.gaussian is not None:
        chosen += ", then removed the shrinkage by fitting the columns' covariance"
    units = " standard deviations" if is_standardised else ""
    return f"Chose {chosen}. Validation RMSE: {fitted.validation_rmse:.4g}{units}."


def _warn_of_cap(solution: Solution, cap: int, shape: tuple[int, int]) -> None:
    if solution.X.rank == cap < min(shape) and solution.certificate.wants_rank:
        warn(
            f"--max-rank {cap} binds: the minimiser has a higher rank, so the duality gap cannot "
            "close. Raise --max-rank to reach it."
        )


def _warn_of_empty_lines(observed: Observed, kind: Kind, settings: Settings) -> None:
    if settings.plain:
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
