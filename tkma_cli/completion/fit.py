"""From observed cells and settings to a model and its report."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tkma_cli.completion.cells import load_kernels
from tkma_cli.completion.forms import stated_form
from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.operators import choose_operator
from tkma_cli.completion.resources import held_threads
from tkma_cli.completion.runner import Watch
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.completion.settings import Settings
from tkma_cli.completion.solver import Solution, Solver
from tkma_cli.engine.driver import Status
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import warn

# Single precision serves down to penalties and tolerances of this share of the data's size.
_SINGLE_PRECISION = 1e-3


@dataclass(frozen=True)
class Fit:
    """`status` is `limit` whenever a budget ended the run, even one that was the stop rule."""

    model: Model = field(repr=False)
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

    def report(self) -> dict[str, Any]:
        """The report's keys, without those that do not apply."""
        figures = vars(self).items()
        return {key: value for key, value in figures if key != "model" and value is not None}


def fit(observed: Observed, kind: Kind, settings: Settings, watch: Watch | None = None) -> Fit:
    if len(observed) == 0:
        raise InputError(
            "No cell is observed, so there is nothing to fit. Give at least one value."
        )
    _warn_of_empty_lines(observed, kind, settings)
    began = time.perf_counter()
    if settings.is_automatic:
        settings = replace(settings, penalty=1.0)
    settings = replace(settings, operator=choose_operator(observed, settings))
    scaling = Scaling.choose(observed, kind, settings)
    unit = scaling.unit
    # A sweep's vector holds factors, whose unit is the root of the matrix's.
    residual_unit = math.sqrt(unit) if settings.operator == "sweep" else unit
    if settings.stop.tol is not None:
        settings = replace(
            settings, stop=replace(settings.stop, tol=settings.stop.tol / residual_unit)
        )
    form = stated_form(settings, unit)
    bare = scaling.bare(observed)
    dtype = _precision(bare, settings, unit)
    paused = time.perf_counter()
    load_kernels(bare, dtype)
    with held_threads(settings.threads) as workers:
        began += time.perf_counter() - paused
        solver = Solver(bare, settings, dtype, workers, watch, unit)
        del bare
        solution = solver.solve(form)
    _warn_of_cap(solution, solver.cap, observed.shape)
    model = scaling.model(Factors(*solution.X.balanced(), solution.certificate.penalty))
    return Fit(
        model=model,
        status=solution.status,
        method=settings.method.name,
        operator=settings.operator,
        iterations=solver.runner.iterations,
        evaluations=solver.runner.evaluations,
        seconds=time.perf_counter() - began,
        objective=solution.certificate.objective * unit * unit,
        residual=solution.residual * residual_unit,
        penalty=settings.penalty,
        radius=settings.radius,
        rank=model.rank,
        gap=solution.certificate.gap * unit * unit,
        validation_rmse=None,
    )


def _precision(bare: Observed, settings: Settings, unit: float) -> type[np.floating]:
    size = math.sqrt(float(bare.values @ bare.values))
    penalty, tol = settings.penalty, settings.stop.tol
    needs_double = (
        settings.operator == "gradient"
        or (
            penalty is not None
            and penalty / unit < _SINGLE_PRECISION * size / min(bare.shape) ** 0.5
        )
        or (tol is not None and tol < _SINGLE_PRECISION * math.sqrt(size / bare.density) / 10)
    )
    return np.float64 if needs_double else np.float32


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
