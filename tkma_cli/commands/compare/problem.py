"""What a race asks of a problem, be it an image or a matrix."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from tkma_cli.commands.compare.configurations import Entrant
from tkma_cli.engine.driver import Progress
from tkma_cli.engine.history import Row
from tkma_cli.engine.operator import Operator


class Lane(Protocol):
    """The problem, set up for one entrant. It is judged by outputs of T, which are feasible."""

    T: Operator[Any]
    start: Any

    def norm(self, x: Any) -> float: ...

    def is_certified(self, now: Progress[Any]) -> bool:
        """Whether the problem's own tolerance is met, if it has one."""

    def statistics(self, Tx: Any) -> Row:
        """The objective, and the score where there is one."""

    def conclude(self, Tx: Any) -> dict[str, Any]:
        """The problem's own keys of the report."""


class Course(Protocol):
    """A problem as the options state it. Nothing is read until it is `opened`."""

    operator: str
    # By option name, to keep an output from overwriting another file of the run.
    inputs: dict[str, Path | None]
    outputs: dict[str, Path | None]
    # The name of the quantity that compares a result with the truth, if that is known.
    score: str | None
    has_tolerance: bool
    # The iterations after which a tolerance is given up, unless a budget is given.
    patience: int

    def opened(self, entrants: list[Entrant]) -> AbstractContextManager[None]:
        """Read the problem and check that all can run on it. At the end, write the `outputs`."""

    def lane(self, entrant: Entrant) -> Lane: ...
