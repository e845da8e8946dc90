"""A record of a run, one row of named statistics a step."""

from collections.abc import Callable, Mapping
from typing import Generic

from tkma_cli.engine.driver import Progress
from tkma_cli.engine.operator import V

Row = dict[str, float | None]


class History(Generic[V]):
    """A callback for the driver. `statistics` adds a problem's own columns to each row."""

    def __init__(
        self, statistics: Callable[[Progress[V]], Mapping[str, float | None]] | None = None
    ) -> None:
        self.rows: list[Row] = []
        self._statistics = statistics

    def __call__(self, now: Progress[V]) -> None:
        self.rows.append(
            {
                "iterations": now.iterations,
                "evaluations": now.evaluations,
                "seconds": now.seconds,
                "residual": now.step.residual,
                "theta": now.step.theta,
                **(self._statistics(now) if self._statistics else {}),
            }
        )
