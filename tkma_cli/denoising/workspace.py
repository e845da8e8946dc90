"""Where the pipeline keeps its images and does its work: here in memory, in `outofcore` on disk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from tkma_cli.denoising.metrics import Reference
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.monitor import Monitor, Table
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.solver import Solution, Subproblem, minimise


class Workspace(Protocol):
    def minimise(
        self, x: Stack, models: Sequence[RofModel], options: SolverOptions, out: Stack
    ) -> Solution:
        """Solve each channel's model, and write the result to `out`, in its type."""


@dataclass(frozen=True)
class InMemory:
    """`table` shows the solver's statistics, and its PSNR if there is a `reference`."""

    table: Table | None = None
    reference: Reference | None = None

    def minimise(
        self, x: Stack, models: Sequence[RofModel], options: SolverOptions, out: Stack
    ) -> Solution:
        return minimise(self.subproblems(x, models, out), options)

    def subproblems(self, x: Stack, models: Sequence[RofModel], out: Stack) -> list[Subproblem]:
        """One for each frame of each channel."""
        subproblems, count = [], math.prod(x.layout.frame_counts)
        for channel, model in enumerate(models):
            for number, index in enumerate(x.layout.indices(channel)):
                places = (("channel", channel, len(models)), ("frame", number, count))
                label = ", ".join(f"{name} {at + 1} of {n}" for name, at, n in places if n > 1)
                monitor = Monitor(self.table, label)
                if self.reference is not None:
                    clean = x.layout.arrange(self.reference.pixels[index])
                    monitor = Monitor(self.table, label, clean, self.reference.peak)
                frame, target = (x.layout.arrange(one.values[index]) for one in (x, out))
                subproblems.append(Subproblem(frame, model, target, monitor))
        return subproblems
