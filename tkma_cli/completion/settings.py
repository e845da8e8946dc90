"""What the user asks of a fit, checked before any data is read."""

from dataclasses import dataclass, field
from numbers import Real

from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import Method, choose_method
from tkma_cli.runtime.errors import UsageError, check_choice, check_count, check_range

OPERATORS = ("auto", "gradient", "sweep")


@dataclass(frozen=True)
class Settings:
    """With neither `penalty` nor `radius`, the fit chooses. `bounds` may be infinite."""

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
        self._check_bounds()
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

    def _check_bounds(self) -> None:
        match self.bounds:
            case None:
                return
            case (Real() as lower, Real() as upper) if lower < upper:
                return
        raise UsageError(f"--bounds is {self.bounds}, but must be two numbers, the lower first.")
