"""A whole race: check what is asked, run each entrant in turn, and write the results."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from tkma_cli.commands.common.batch import check_distinct
from tkma_cli.commands.common.display import Display
from tkma_cli.commands.common.options import RunOptions, StopOptions
from tkma_cli.commands.common.report import write_report
from tkma_cli.commands.common.status import DONE
from tkma_cli.commands.compare.configurations import list_entrants
from tkma_cli.commands.compare.options import RaceOptions
from tkma_cli.commands.compare.problem import Course, Lane
from tkma_cli.commands.compare.run import run_heat
from tkma_cli.commands.compare.table import Standings
from tkma_cli.commands.figures.chart import Chart
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import pair
from tkma_cli.formats.files import STREAM, check_writable
from tkma_cli.formats.history import write_history
from tkma_cli.runtime.buffers import keep_freed_memory
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.messages import note, warn

_DEFAULT_EVALUATIONS, _DEFAULT_SECONDS = 500, 10.0
# A race that was given no stop rule also ends once the first residual has fallen by this factor.
_DEFAULT_FALL = 1e-8
_PATIENT_SECONDS = 120.0


def hold_race(
    course: Course, race: RaceOptions, limits: StopOptions, run: RunOptions, chart: Chart | None
) -> int:
    entrants = list_entrants(race)
    stop = Stop(limits.tol, limits.max_iter, limits.max_evals, race.max_seconds)
    if chart is not None:
        chart.check_race(course.score, [entrant.method.name for entrant in entrants])
    records = {"--report": run.report, "--history": race.history}
    _check_files(course, records, chart)
    keeps_history = chart is not None or race.history is not None
    display = Display(run.quiet)
    with display.listening(), course.opened(entrants):
        keep_freed_memory()
        stop = _with_defaults(stop, course, _first_residual(course.lane(entrants[0])))
        with display.table() as table:
            standings = Standings(table, [entrant.label for entrant in entrants])
            results = [run_heat(course, one, stop, standings, keeps_history) for one in entrants]
        traces = [result.trace for result in results]
        if diverged := [trace.label for trace in traces if trace.status == "diverged"]:
            warn(f"{', '.join(diverged)} diverged. The last sound step is the one reported.")
        write_report(run.report, [result.report for result in results])
        if race.history is not None:
            write_history(race.history, traces)
        if chart is not None:
            chart.draw(traces)
    return DONE


def check_apart(inputs: Mapping[str, Path | None], outputs: Mapping[str, Path | None]) -> None:
    """Refuse outputs that would overwrite an input, or each other."""
    if list(inputs.values()).count(STREAM) > 1:
        raise UsageError(f"Only one of {' and '.join(inputs)} can be -. Name a file for the other.")
    for name, path in inputs.items():
        check_distinct([], {name: None if path == STREAM else path, **outputs})


def _check_files(course: Course, records: Mapping[str, Path | None], chart: Chart | None) -> None:
    check_apart(course.inputs, {**(chart.outputs if chart else {}), **course.outputs, **records})
    for path in filter(None, records.values()):
        check_writable(path)


def _first_residual(lane: Lane) -> float:
    """This evaluation also warms the caches, which would otherwise cost the first entrant."""
    residual = pair(lane.T, lane.start, lane.T(lane.start)).residual
    if not math.isfinite(residual):
        raise InputError("The residual overflows at the start. Rescale the data or the weight.")
    return residual


def _with_defaults(stop: Stop, course: Course, first_residual: float) -> Stop:
    if stop.has_budget:
        return stop
    if stop.tol is None and not course.has_tolerance:
        stop = Stop(_DEFAULT_FALL * first_residual, None, _DEFAULT_EVALUATIONS, _DEFAULT_SECONDS)
        budget = f"a residual of {stop.tol:.2g}, {stop.max_evals} evaluations"
    else:
        stop = replace(stop, max_iter=course.patience, max_seconds=_PATIENT_SECONDS)
        budget = f"the tolerance, {stop.max_iter:,} iterations"
    note(f"No budget is given, so each method stops at {budget} or {stop.max_seconds:g} s.")
    return stop
