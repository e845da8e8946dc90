"""From observed cells and settings to a model and its report."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.problem import Problem
from tkma_cli.completion.settings import Settings
from tkma_cli.engine.driver import Status, Stop, run


class Watch(Protocol):
    def due(self) -> bool: ...

    def show(self, row: dict[str, Any], /) -> None: ...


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
    if settings.is_automatic:
        settings = replace(settings, penalty=1.0)
    problem = Problem(observed, kind, settings)
    stop = settings.stop if settings.stop != Stop() else Stop(1e-4, 2000)
    ended = run(settings.method, problem.operator(settings.method), problem.start, stop)
    x = ended.step.Tx
    model = problem.model(x)
    return Fit(
        model,
        ended.status,
        settings.method.name,
        "gradient",
        ended.iterations,
        ended.evaluations,
        ended.seconds,
        problem.objective(x),
        ended.step.residual,
        settings.penalty,
        settings.radius,
        model.rank,
        problem.gap(x),
        None,
    )
