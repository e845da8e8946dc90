"""The unit of scheduling and of resuming."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stage:
    """Tasks that do not depend on each other: `task(n)` for each n below `count`.

    `name` is the same in every run of one job. A task returns only what JSON can hold.
    """

    name: str
    task: Callable[[int], Any]
    count: int
    task_bytes: int


# Gives the results of a stage's tasks in order, whether from this run or an interrupted one.
RunStage = Callable[[Stage], Sequence[Any]]


def run_in_turn(stage: Stage) -> list[Any]:
    return [stage.task(number) for number in range(stage.count)]
