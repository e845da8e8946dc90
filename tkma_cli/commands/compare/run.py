"""One configuration's run, and the record of it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tkma_cli.commands.compare.configurations import Configuration
from tkma_cli.commands.compare.problem import ComparedProblem, Setup
from tkma_cli.commands.compare.table import ResultsTable
from tkma_cli.engine.driver import Progress, Stop, run
from tkma_cli.engine.history import History, Row
from tkma_cli.formats.history import Trace

# Recorded iterations are at most this share apart, so each of the first hundred is recorded.
_THINNING = 0.02


@dataclass(frozen=True)
class RunResult:
    trace: Trace
    report: dict[str, Any]


class _Recorder:
    """Follows every step, and takes statistics of those that are kept or shown."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._before: Any = None
        self._theta: float | None = None
        self._theta_sum: float | None = None
        self._latest: Progress[Any] | None = None
        self._next_kept = 0
        self._history: History[Any] = History(self._statistics)
        self.rows = self._history.rows

    def record(self, now: Progress[Any], keeps_history: bool) -> None:
        last, self._latest = self._latest, now
        # A budget that ends within an iteration gives a last step, but no new iterate.
        self._before = last.step.x if last and last.iterations < now.iterations else None
        if (theta := now.step.theta) is not None:
            change = 0.0 if self._theta is None else abs(theta - self._theta)
            self._theta, self._theta_sum = theta, (self._theta_sum or 0.0) + change
        if keeps_history and now.iterations >= self._next_kept:
            self._next_kept = now.iterations + int(_THINNING * now.iterations)
            self._history(now)

    def finish(self) -> None:
        """Keep the last sound step, even if thinning would skip it."""
        assert self._latest is not None
        if not self.rows or self.rows[-1]["evaluations"] != self._latest.evaluations:
            self._history(self._latest)

    def peek(self, now: Progress[Any]) -> Row:
        """The step's row, without keeping it."""
        self._history(now)
        return self.rows.pop()

    def _statistics(self, now: Progress[Any]) -> Row:
        return {
            **self._setup.statistics(now.step.Tx),
            "relative_change": self._relative_change(now.step.x),
            "theta_sum": self._theta_sum,
        }

    def _relative_change(self, x: Any) -> float | None:
        if self._before is None or not (size := self._setup.norm(x)):
            return None
        return math.sqrt(max(self._setup.T.inner(x, self._before, x, self._before), 0)) / size


def run_configuration(
    compared: ComparedProblem,
    configuration: Configuration,
    stop: Stop,
    results_table: ResultsTable,
    keeps_history: bool,
) -> RunResult:
    setup = compared.set_up(configuration)
    recorder = _Recorder(setup)
    is_certified = False

    def callback(now: Progress[Any]) -> None:
        nonlocal is_certified
        recorder.record(now, keeps_history)
        # Here, and not in `accept`, so that the clock stands still for the certificate too.
        if compared.has_tolerance and (stop.tol is None or now.step.residual <= stop.tol):
            is_certified = setup.is_certified(now)
        if results_table.due():
            results_table.show(configuration.label, "running", recorder.peek(now))

    accept = (lambda _: is_certified) if compared.has_tolerance else None
    clock = _cpu_clock(compared.operator)
    ended = run(
        configuration.method,
        setup.T,
        setup.start,
        stop,
        accept=accept,
        callback=callback,
        clock=clock,
    )
    recorder.finish()
    spent = {"evaluations": ended.evaluations, "seconds": ended.seconds}
    results_table.show(configuration.label, ended.status, recorder.rows[-1] | spent)
    report = {
        "status": ended.status,
        "method": configuration.method.name,
        "label": configuration.label,
        **configuration.method.parameters,
        "operator": compared.operator,
        "iterations": ended.iterations,
        **spent,
        "residual": ended.step.residual,
        **setup.report(ended.step.Tx),
    }
    return RunResult(
        Trace(configuration.label, configuration.method.name, ended.status, recorder.rows), report
    )


def _cpu_clock(operator: str) -> Callable[[], float]:
    """The gradient operator works in this thread alone, so no idle library thread is counted."""
    return time.thread_time if operator == "gradient" else time.process_time
