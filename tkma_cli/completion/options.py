"""The options of a fit, checked before any data is read."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import Method, choose_method
from tkma_cli.runtime.errors import UsageError, check_choice, check_count, check_range

OPERATORS = ("auto", "gradient", "sweep")


@dataclass(frozen=True)
class Options:
    """With neither `penalty` nor `radius`, validation chooses. `bounds` may be infinite."""

    penalty: float | None = None
    radius: float | None = None
    step: float | None = None
    max_rank: int | None = None
    plain: bool = False
    bounds: tuple[float, float] | None = None
    method: Method = field(default_factory=choose_method)
    operator: str = "auto"
    stop: Stop = field(default_factory=Stop)
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        check_range("--penalty", self.penalty, at_least=0)
        check_range("--radius", self.radius, above=0)
        check_range("--step", self.step, above=0, below=2)
        check_count("--max-rank", self.max_rank, at_least=1)
        check_choice("--operator", self.operator, OPERATORS)
        check_count("--seed", self.seed, at_least=0)
        check_count("--threads", self.threads, at_least=1)
        if self.bounds is not None and not _is_interval(self.bounds):
            raise UsageError(
                f"--bounds is {self.bounds}, but must be two numbers, the lower first."
            )
        if self.penalty is not None and self.radius is not None:
            raise UsageError("--penalty and --radius state two different problems. Pass only one.")
        for option, value in (("--radius", self.radius), ("--step", self.step)):
            if self.operator == "sweep" and value is not None:
                raise UsageError(
                    f"{option} belongs to the gradient operator, but --operator is sweep. "
                    "Leave out one of them."
                )

    @property
    def is_automatic(self) -> bool:
        return self.penalty is None and self.radius is None


def _is_interval(bounds: Any) -> bool:
    try:
        lower, upper = bounds
        return isinstance(lower, Real) and bool(lower < upper)
    except (TypeError, ValueError):
        return False
