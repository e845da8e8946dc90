"""What a run of the pipeline reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.solver import Solution
from tkma_cli.engine.driver import Status

_WORST_FIRST: list[Status] = ["diverged", "limit", "converged"]


@dataclass(frozen=True)
class Result:
    """The lists have an entry for each channel. `hints` name options that would help."""

    solution: Solution
    status: Status
    method: str
    seconds: float
    refined: bool
    is_repaired: bool
    is_stabilised: bool
    outliers: int
    models: list[RofModel]
    kinds: list[str]
    sigmas: list[float | None]
    hints: list[str]

    @classmethod
    def join(cls, results: Sequence["Result"]) -> Self:
        """Of the pictures of one file."""
        return cls(
            Solution.join([result.solution for result in results]),
            min((result.status for result in results), key=_WORST_FIRST.index),
            results[0].method,
            sum(result.seconds for result in results),
            results[0].refined,
            any(result.is_repaired for result in results),
            any(result.is_stabilised for result in results),
            sum(result.outliers for result in results),
            [model for result in results for model in result.models],
            [kind for result in results for kind in result.kinds],
            [sigma for result in results for sigma in result.sigmas],
            [hint for result in results for hint in result.hints],
        )

    def report(self) -> dict[str, Any]:
        """The keys of `--report`, which are also the attributes of the library's result."""
        statistics, certificate = self.solution.statistics, self.solution.certificate
        return {
            "status": self.status,
            "method": self.method,
            "operator": self.solution.operator,
            "iterations": statistics.iterations,
            "evaluations": statistics.evaluations,
            "seconds": self.seconds,
            "objective": certificate.objective,
            "residual": statistics.residual,
            "mu": one_or_all([model.mu for model in self.models]),
            "tv": self.models[0].tv,
            "error_bound": certificate.error_bound,
            "refined": self.refined,
            "noise": one_or_all(self.kinds),
            "sigma": one_or_all(self.sigmas),
            "outliers": self.outliers,
        }


def one_or_all(values: list[Any]) -> Any:
    """For the report: a list only where the channels differ."""
    return values[0] if len(set(values)) == 1 else values
