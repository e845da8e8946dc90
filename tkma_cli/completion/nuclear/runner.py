"""Several runs of the engine as one: a shared budget, shared counts and one live display."""

from dataclasses import dataclass
from typing import Any, Protocol

from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.stopping import Goal, Settled
from tkma_cli.engine.driver import Progress, Run, Stop, run
from tkma_cli.engine.methods import Method
from tkma_cli.engine.operator import Operator

_DEFAULT_MAX_ITER = 50_000


class Watch(Protocol):
    def due(self) -> bool: ...

    def show(self, row: dict[str, Any], /) -> None: ...


class Completing(Operator[Any], Protocol):
    """An operator of this package. `objective` is that of its latest Tx."""

    objective: float

    def matrix(self, x: Any, /) -> LowRank: ...


@dataclass
class Runner:
    """`floor` is an objective that counts as zero; `unit` turns one into the user's units."""

    method: Method
    budget: Stop
    floor: float
    unit: float = 1.0
    watch: Watch | None = None
    stage: str = "solving"
    iterations: int = 0
    evaluations: int = 0

    @property
    def has_room(self) -> bool:
        """Whether enough of the budget is left to spend half of it on a preliminary run."""
        left = self._left(1)
        return all(count is None or count >= 8 for count in (left.max_iter, left.max_evals))

    def roughly(self, T: Completing, start: Any, goal: Goal, most: int) -> Run[Any]:
        """A preliminary run, of at most `most` evaluations and half of what is left."""
        half = self._left(2)
        stop = Stop(None, half.max_iter, min(most, half.max_evals or most))
        return self._run(T, start, stop, goal)

    def fully(self, T: Completing, start: Any, goal: Goal) -> Run[Any]:
        """A run to the user's stop rule, or to `goal` if there is none."""
        return self._run(T, start, self._left(1), goal if self.budget == Stop() else None)

    def _left(self, parts: int) -> Stop:
        budget = self.budget
        max_iter = budget.max_iter if budget.has_budget else _DEFAULT_MAX_ITER
        return Stop(
            budget.tol,
            None if max_iter is None else (max_iter - self.iterations) // parts,
            budget.max_evals and max((budget.max_evals - self.evaluations) // parts, 1),
            budget.max_seconds,
        )

    def _run(self, T: Completing, start: Any, stop: Stop, goal: Goal | None) -> Run[Any]:
        def show(now: Progress[Any]) -> None:
            if self.watch is not None and self.watch.due():
                self.watch.show(
                    {
                        "stage": self.stage,
                        "iterations": self.iterations + now.iterations,
                        "evaluations": self.evaluations + now.evaluations,
                        "objective": T.objective * self.unit * self.unit,
                    }
                )

        accept = Settled(lambda: T.objective, goal, self.floor) if goal else None
        ended = run(self.method, T, start, stop, accept=accept, watch=show)
        self.iterations += ended.iterations
        self.evaluations += ended.evaluations
        return ended
