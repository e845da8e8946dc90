"""How time and memory grow with size; what choosing μ, starting up and a sweep cost."""

import sys
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks import pictures
from benchmarks.harness import TKMA, Row, markdown_table, publish, race, run_command
from tkma_cli import denoise
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.sweep import SweepProblem
from tkma_cli.engine.methods import choose_method


def allocated(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> Iterator[Row]:
    def row(what: str, figure: str) -> Row:
        return {"Measure": what, "Result": figure}

    small, large = (pictures.with_noise(pictures.photograph(n, n), 15) for n in (2048, 6476))
    solve = partial(denoise, mu=10, tv="isotropic")
    by_size = {"small": partial(solve, small), "large": partial(solve, large)}
    seconds = race(by_size, 5)
    memory = allocated(by_size["large"]) / allocated(by_size["small"])
    growth = f"{seconds['large'] / seconds['small']:.1f}× the time, {memory:.1f}× the memory"
    yield row("Ten times the pixels, 6476² against 2048²", growth)

    photo = pictures.as_bytes(pictures.with_noise(pictures.photograph(3000, 4000, True), 15))
    automatic = partial(denoise, photo, channel_axis=-1)
    seconds = race(
        {"chosen": automatic, "given": partial(automatic, automatic().mu, tv="colour")}, 3
    )
    added = f"{seconds['chosen'] / seconds['given'] - 1:+.0%} on {seconds['given']:.2f} s"
    yield row("Choosing μ, 12-megapixel RGB", added)

    starts = {"help": [*TKMA, "--help"], "typer": [sys.executable, "-c", "import typer"]}
    laps = [[run_command(line).seconds for line in starts.values()] for _ in range(15)]
    ours, typer = np.median(laps, axis=0)
    yield row("`tkma --help` against `import typer`", f"{ours / typer:.1f}× ({ours:.3f} s)")


def sweep_cost(side: int) -> Row:
    """Per pixel, on one thread. The copy moves what a sweep reads and writes: u and the dual."""
    x = pictures.with_noise(pictures.photograph(side, side), 15)[None]
    source, copy = np.ones((2, 3, side, side), np.float32)
    jobs: dict[str, Callable[[], object]] = {"Copy": partial(np.copyto, copy, source)}
    for tv in ("anisotropic", "isotropic"):
        problem = SweepProblem(x, RofModel(tv, 10), choose_method(), np.float32)
        jobs[f"Sweep, {tv}"] = partial(problem, problem(problem.start))
    costs = {name: time * 1e9 / x.size for name, time in race(jobs, 15).items()}
    return {"Image": f"{side}²"} | {
        name: f"{cost / (1 if name == 'Copy' else problem.sweeps):.2f} ns"
        for name, cost in costs.items()
    }


def main() -> None:
    publish("benchmarks/denoising.md", "denoising-scaling", markdown_table(list(scaling())))
    publish(
        "benchmarks/denoising.md", "sweep-cost", markdown_table([sweep_cost(512), sweep_cost(4096)])
    )


if __name__ == "__main__":
    main()
