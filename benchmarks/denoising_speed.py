"""The solver beside scikit-image and proxTV, each run just long enough to be as accurate."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
import prox_tv
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from skimage.restoration import denoise_tv_chambolle

from benchmarks import pictures
from benchmarks.harness import ROOT, Row, markdown_table, publish, race
from tkma_cli import denoise
from tkma_cli.runtime.threads import count_cores

Peer = Callable[[np.ndarray, float, int], np.ndarray]
# Seconds, and the RMS distance to the minimiser.
Point = tuple[float, float]

ROUNDS = 3
# Seconds. A peer that is still less accurate after a run this long is given up.
PATIENCE = 120

METHODS = ("tkma", "inertial-tkma", "fista")
# A line and a colour.
STYLES = {
    "tkma": ("o-", "#0072B2"),
    "inertial-tkma": ("d:", "#56B4E9"),
    "fista": ("s--", "#009E73"),
    "scikit-image": ("^-.", "#D55E00"),
    "proxTV": ("^-.", "#CC79A7"),
}


def scikit_image(x: np.ndarray, mu: float, iterations: int) -> np.ndarray:
    # It takes forward differences, which are backward ones of the flipped image.
    return np.flip(denoise_tv_chambolle(np.flip(x), mu, eps=0, max_num_iter=iterations))


def proxtv(x: np.ndarray, mu: float, iterations: int) -> np.ndarray:
    return prox_tv.tv1_2d(x, mu, n_threads=count_cores(), max_iters=iterations, method="dr")


@dataclass
class Comparison:
    name: str
    x: np.ndarray
    mu: float
    tv: str
    curves: dict[str, list[Point]] = field(default_factory=dict)
    peer_runs: dict[int, Point] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.solve = partial(denoise, self.x, self.mu, tv=self.tv)
        # Each peer gets the type and the memory order that it works in.
        if self.tv == "isotropic":
            self.peer_name, self.peer = "scikit-image", scikit_image
            self.peer_x = np.flip(np.flip(self.x).copy())
        else:
            self.peer_name, self.peer = "proxTV", proxtv
            self.peer_x = np.asfortranarray(self.x, np.float64)

    def run(self) -> Iterator[Row]:
        bound = self.solve().error_bound
        self.exact = self.solve(method="fista", max_error=bound / 12).image
        jobs = {name: partial(self.solve, method=name) for name in METHODS}
        errors = {name: self.error(job().image) for name, job in jobs.items()}
        for name, looseness in product(jobs, (8, 3, 1)):
            self.trace(name, partial(self.image, name, bound * looseness))
        # scikit-image takes minutes, so only proxTV is matched to each method's own error.
        raced = METHODS if self.tv == "anisotropic" else METHODS[:1]
        matched = {name: self.shortest_peer_run(errors[name]) for name in raced}
        peer_jobs = {
            str(iterations): partial(self.peer, self.peer_x, self.mu, iterations)
            for iterations, is_as_accurate in matched.values()
            if is_as_accurate
        }
        seconds = race(jobs | peer_jobs, ROUNDS)
        for name in METHODS:
            row: Row = {
                "Work": self.name if name == METHODS[0] else "",
                "Method": f"`{name}`",
                "Time": f"{seconds[name]:.2f} s",
                "RMS error": f"{errors[name]:.3f}",
            }
            if name in matched:
                iterations, is_as_accurate = matched[name]
                over = "" if is_as_accurate else "over "
                theirs = seconds.get(str(iterations)) or self.try_peer(iterations)[0]
                row["Peer"] = f"{self.peer_name}, {over}{iterations} iterations"
                row["Its time"] = f"{over}{theirs:.1f} s"
                row["Ratio"] = f"**{over}{theirs / seconds[name]:.1f}×**"
            yield row

    def image(self, method: str, max_error: float) -> np.ndarray:
        return self.solve(method=method, max_error=max_error).image

    def error(self, image: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(image - self.exact), dtype=float)))

    def trace(self, name: str, job: Callable[[], np.ndarray]) -> Point:
        """Run a job, and add it to the plot."""
        began = time.perf_counter()
        image = job()
        point = time.perf_counter() - began, self.error(image)
        self.curves.setdefault(name, []).append(point)
        return point

    def try_peer(self, iterations: int) -> Point:
        if iterations not in self.peer_runs:
            job = partial(self.peer, self.peer_x, self.mu, iterations)
            self.peer_runs[iterations] = self.trace(self.peer_name, job)
        return self.peer_runs[iterations]

    def shortest_peer_run(self, wanted: float) -> tuple[int, bool]:
        """The fewest iterations, to within 4 %, that bring the peer's error down to `wanted`.

        Or, with False, the iterations after which it had run out of patience.
        """
        errors: dict[int, float] = {}
        failing, passing, guess = 0, math.inf, 4
        while passing > max(failing + 1, failing * 1.04):
            seconds, errors[guess] = self.try_peer(guess)
            failing, passing = (guess, passing) if errors[guess] > wanted else (failing, guess)
            if passing == math.inf and seconds > PATIENCE:
                return guess, False
            affordable = 1.2 * PATIENCE * guess / seconds
            guess = max(failing + 1, int(min(_next_guess(errors, wanted), passing - 1, affordable)))
        return int(passing), True


def _next_guess(errors: dict[int, float], wanted: float) -> float:
    """Where the line through the last two trials, on log scales, meets the wanted error."""
    *earlier, (n, error) = errors.items()
    if not earlier or (error - earlier[-1][1]) * (n - earlier[-1][0]) >= 0:
        return n * 2 if error > wanted else n // 2
    slope = math.log(error / earlier[-1][1]) / math.log(n / earlier[-1][0])
    return min(math.ceil(n * (wanted / error) ** (1 / slope)), 50 * n)


def plot(comparisons: list[Comparison]) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for axes, comparison in zip(figure.subplots(2, 2).flat, comparisons, strict=True):
        for name, curve in comparison.curves.items():
            points = np.array(sorted(curve, key=lambda point: point[1]))
            line, colour = STYLES[name]
            axes.loglog(*points.T, line, color=colour, label=name, markersize=4)
        axes.set(xlabel="Seconds", ylabel="RMS distance to the minimiser")
        axes.set_title(comparison.name, fontsize=10)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=len(lines))
    figure.savefig(ROOT / "docs" / "figures" / "time-against-error.png", dpi=90)


def main() -> None:
    clean = pictures.photograph(2048, 2048)
    mild, strong = pictures.with_noise(clean, 15), pictures.with_noise(clean, 50)
    volume = pictures.with_noise(pictures.volume(256), 15)
    comparisons = [
        Comparison("2048², isotropic, σ = 15, μ = 10", mild, 10, "isotropic"),
        Comparison("2048², anisotropic, σ = 15, μ = 10", mild, 10, "anisotropic"),
        Comparison("2048², anisotropic, σ = 50, μ = 60", strong, 60, "anisotropic"),
        Comparison("256³, isotropic, σ = 15, μ = 10", volume, 10, "isotropic"),
    ]
    publish(
        "benchmarks/denoising.md",
        "denoising-speed",
        markdown_table([row for one in comparisons for row in one.run()]),
    )
    plot(comparisons)


if __name__ == "__main__":
    main()
