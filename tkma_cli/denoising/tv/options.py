"""How to solve: the method, the operator and the stopping rule."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from tkma_cli.denoising.tv.certificate import Tolerance
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import Method, choose_method
from tkma_cli.runtime.errors import UsageError, check_choice, check_count, check_range

OPERATORS = ("auto", "gradient", "sweep")
# The budget of a run that was given none.
DEFAULT_MAX_ITER = 100_000


@dataclass(frozen=True)
class SolverOptions:
    """`is_one_of_many` says that other images share the cost of loading the kernels."""

    method: Method = field(default_factory=choose_method)
    operator: str = "auto"
    lam: float | None = None
    stop: Stop = field(default_factory=Stop)
    max_error: float | None = None
    threads: int | None = None
    memory: int | None = None
    is_one_of_many: bool = False

    def __post_init__(self) -> None:
        check_choice("--operator", self.operator, OPERATORS)
        check_range("--lam", self.lam, above=0)
        check_range("--max-error", self.max_error, above=0)
        check_count("--threads", self.threads, at_least=1)
        if self.lam is not None and self.operator == "sweep":
            raise UsageError("--lam is the gradient operator's step. Leave out --operator sweep.")

    @property
    def tolerance(self) -> Tolerance | None:
        """The tolerance on the certificate. None if only another stopping rule was asked for."""
        other_rule = self.stop.tol is not None or self.stop.has_budget
        return None if other_rule and self.max_error is None else Tolerance(self.max_error)

    @property
    def allows_tiles(self) -> bool:
        """Tiles and warm starts change the iterates, so the certificate must be the only test."""
        sweeps = self.operator != "gradient" and self.lam is None
        return sweeps and self.tolerance is not None and self.stop.tol is None

    @property
    def limits(self) -> Stop:
        """`stop`, with the default budget if it has none."""
        return self.stop if self.stop.has_budget else Stop(self.stop.tol, DEFAULT_MAX_ITER)

    def shared_by(self, problems: int) -> Self:
        """For each of several independent problems, whose joint residual must meet `--tol`."""
        tol = self.stop.tol and self.stop.tol / math.sqrt(problems)
        return replace(self, stop=replace(self.stop, tol=tol))
