"""What a comparison asks of a problem, be it an image or a matrix."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from tkma_cli.commands.compare.configurations import Configuration
from tkma_cli.engine.driver import Progress
from tkma_cli.engine.history import Row
from tkma_cli.engine.operator import Operator


class Setup(Protocol):
    """The problem, set up for one method. Outputs of T are scored, since they are feasible."""

    T: Operator[Any]
    start: Any

    def norm(self, x: Any) -> float: ...

    def is_certified(self, now: Progress[Any]) -> bool:
        """Whether the problem's own tolerance is met, if it has one."""

    def statistics(self, Tx: Any) -> Row:
        """The objective, and the score where there is one."""

    def report(self, Tx: Any) -> dict[str, Any]:
        """The problem's own keys of the report."""


class ComparedProblem(Protocol):
    """A problem as the options state it. Nothing is read until it is `opened`."""

    operator: str
    # By option name, to keep an output from overwriting another file of the run.
    inputs: dict[str, Path | None]
    outputs: dict[str, Path | None]
    # The name of the quantity that compares a result with the truth, if that is known.
    score: str | None
    has_tolerance: bool
    # The iterations after which a tolerance is given up, unless a budget is given.
    default_max_iter: int

    def opened(self, configurations: list[Configuration]) -> AbstractContextManager[None]:
        """Read the problem and check that all can run on it. At the end, write the `outputs`."""

    def set_up(self, configuration: Configuration) -> Setup: ...
