"""What a second thread gains, beside what the machine gives two jobs that share nothing."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import pictures
from benchmarks.completion_speed import noisy_matrix, run_tkma
from benchmarks.harness import markdown_table, publish, race
from tkma_cli import denoise
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.sweep import SweepProblem
from tkma_cli.engine.methods import choose_method
from tkma_cli.runtime.messages import Caution
from tkma_cli.runtime.threads import Workers

LIMIT = "Two unrelated sweeps: the machine's limit"
ROUNDS = 21


def sweep_side_by_side(problems: list[SweepProblem], threads: int) -> None:
    def sweep_on(problem: SweepProblem) -> None:
        for _ in range(40):
            problem(problem.start)

    with Workers(threads) as workers:
        workers.map(sweep_on, problems)


def main() -> None:
    warnings.simplefilter("ignore", Caution)  # The rank cap binds, by design.
    image = pictures.with_noise(pictures.photograph(2048, 2048), 15)
    model, corner = RofModel("isotropic", 10), image[None, :512, :512]
    problems = [SweepProblem(corner, model, choose_method(), np.float32) for _ in range(2)]
    works: dict[str, Callable[..., object]] = {
        LIMIT: partial(sweep_side_by_side, problems),
        "2048², isotropic": partial(denoise, image, 10, tv="isotropic"),
        "2048², anisotropic": partial(denoise, image, 10, tv="anisotropic"),
        "5000×5000, 500,000 cells": partial(run_tkma, noisy_matrix()),
    }
    jobs = {f"{name} {n}": partial(work, threads=n) for name, work in works.items() for n in (1, 2)}
    seconds = race(jobs, ROUNDS)
    gains = {name: seconds[f"{name} 1"] / seconds[f"{name} 2"] for name in works}
    rows = [
        {
            "Work": name,
            "Two threads against one": f"{gain:.2f}×",
            "Share of the limit": f"{gain / gains[LIMIT]:.2f}",
        }
        for name, gain in gains.items()
    ]
    publish("benchmarks/index.md", "threads", markdown_table(rows))


if __name__ == "__main__":
    main()
