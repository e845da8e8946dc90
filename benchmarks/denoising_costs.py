"""Whole commands beside a scikit-image script; threads, size, start-up and the cost of a sweep."""

import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import skimage.io

from benchmarks import pictures
from benchmarks.harness import TKMA, Row, markdown_table, publish, race, run_command
from tkma_cli import denoise
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.sweep import SweepProblem
from tkma_cli.engine.methods import choose_method
from tkma_cli.runtime.threads import SERIAL, Workers

PEER_SCRIPT = """
import sys
from skimage import img_as_ubyte, io, restoration
image = io.imread(sys.argv[1])
colours = -1 if image.ndim == 3 else None
clean = restoration.denoise_tv_chambolle(image, weight=10 / 255, channel_axis=colours)
io.imsave(sys.argv[2], img_as_ubyte(clean.clip(0, 1)), check_contrast=False)
"""


def whole_command(work: str, pixels: np.ndarray, suffix: str, rounds: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        source, result = (Path(folder, name).with_suffix(suffix) for name in ("in", "out"))
        skimage.io.imsave(source, pixels)
        ours = [*TKMA, "denoise", source, "-o", result, "--mu", 10, "--tv", "isotropic", "-q"]
        commands = {
            "tkma": ours,
            "fista": [*ours, "--method", "fista"],
            "Script": [sys.executable, "-c", PEER_SCRIPT, source, result],
        }
        run_command(ours)
        laps = [{name: run_command(line) for name, line in commands.items()} for _ in range(rounds)]
    seconds = {name: median(lap[name].seconds for lap in laps) for name in commands}
    peaks = {name: max(lap[name].peak_bytes for lap in laps) for name in commands}
    speed, memory = seconds["Script"] / seconds["tkma"], peaks["tkma"] / peaks["Script"]
    return {
        "Work": work,
        **{name: f"{seconds[name]:.2f} s, {peaks[name] / 1e6:.0f} MB" for name in commands},
        "Ratio": f"**{speed:.1f}×**, {memory:.2f} of the memory",
    }


def allocated(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def machine_speed_up(image: np.ndarray) -> str:
    model, method = RofModel("isotropic", 10), choose_method()
    problems = [SweepProblem(image[None, :512, :512], model, method, np.float32) for _ in range(2)]

    def sweep_on(problem: SweepProblem) -> None:
        for _ in range(40):
            problem(problem.start)

    with Workers(2) as two:
        jobs = {str(pool.count): partial(pool.map, sweep_on, problems) for pool in (SERIAL, two)}
        seconds = race(jobs, 11)
    return f"{seconds['1'] / seconds['2']:.2f}×"


def scaling() -> Iterator[Row]:
    def row(what: str, figure: str) -> Row:
        return {"Measure": what, "Result": figure}

    small, large = (pictures.with_noise(pictures.photograph(n, n), 15) for n in (2048, 6476))
    for tv in ("isotropic", "anisotropic"):
        by_threads = {str(n): partial(denoise, small, 10, tv=tv, threads=n) for n in (1, 2)}
        seconds = race(by_threads, 11)
        yield row(f"Two threads against one, 2048², {tv}", f"{seconds['1'] / seconds['2']:.2f}×")

    yield row("The same for two unrelated sweeps: the machine's limit", machine_speed_up(small))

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
    photo = pictures.as_bytes(pictures.with_noise(pictures.photograph(3000, 4000, True), 15))
    small = pictures.as_bytes(pictures.with_noise(pictures.photograph(512, 512)[::2, ::2], 15))
    commands = [
        whole_command("12-megapixel RGB TIFF", photo, ".tif", 2),
        whole_command("256² PNG", small, ".png", 11),
    ]
    publish("benchmarks/denoising.md", "denoising-commands", markdown_table(commands))
    publish("benchmarks/denoising.md", "denoising-scaling", markdown_table(list(scaling())))
    publish(
        "benchmarks/denoising.md", "sweep-cost", markdown_table([sweep_cost(512), sweep_cost(4096)])
    )


if __name__ == "__main__":
    main()
