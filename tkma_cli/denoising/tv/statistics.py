"""Counts of a solve's work, added up over tiles, channels and passes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from tkma_cli.engine.driver import Progress, Run, Stop


@dataclass(frozen=True)
class Statistics:
    iterations: int = 0
    evaluations: int = 0
    residual: float = 0.0
    diverged: bool = False

    @classmethod
    def of(cls, now: Progress[Any]) -> Self:
        diverged = isinstance(now, Run) and now.status == "diverged"
        return cls(now.iterations, now.evaluations, now.step.residual, diverged)

    @classmethod
    def in_parallel(cls, solves: Iterable["Statistics"]) -> Self:
        """Of independent solves: the longest run, and the norm of all their residuals."""
        pieces = list(solves)
        return cls(
            max((piece.iterations for piece in pieces), default=0),
            max((piece.evaluations for piece in pieces), default=0),
            math.hypot(*(piece.residual for piece in pieces)),
            any(piece.diverged for piece in pieces),
        )

    def then(self, later: "Statistics") -> "Statistics":
        """Of this solve, followed by a later one of the same problem."""
        return replace(
            later,
            iterations=self.iterations + later.iterations,
            evaluations=self.evaluations + later.evaluations,
        )

    def remainder(self, stop: Stop, most_evaluations: int | None = None) -> Stop:
        """What is left of a budget that is not yet spent, capped at `most_evaluations`."""
        left = None if stop.max_evals is None else stop.max_evals - self.evaluations
        return replace(
            stop,
            max_iter=None if stop.max_iter is None else stop.max_iter - self.iterations,
            max_evals=min(filter(None, (left, most_evaluations)), default=None),
        )

    def has_spent(self, stop: Stop) -> bool:
        spent = ((self.iterations, stop.max_iter), (self.evaluations, stop.max_evals))
        return any(budget is not None and used >= budget for used, budget in spent)
