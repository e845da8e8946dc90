"""Time beside missForest's, and time and memory on large tables. Run as a module."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness, table_data
from benchmarks.harness import Row
from tkma_cli import complete

TABLES = ("penguins", "wine", "concrete")
SHAPES = ((10_000, 30), (100_000, 30), (200, 5_000))


def beside_miss_forest(name: str) -> Row:
    holed = table_data.hide(table_data.load(name), seed=0)
    jobs = {
        "No options": partial(complete, holed, threads=1),
        "`--best`": partial(complete, holed, best=True, threads=1),
    }
    jobs["`--best`"]()  # Loads the kernels.
    times = harness.race(jobs, rounds=3)
    times["missForest"] = harness.seconds(partial(table_data.PEERS["missForest"], holed))
    return {
        "Table": f"{name}, {holed.shape[0]:,}×{holed.shape[1]}",
        **{method: f"{seconds:.2f} s" for method, seconds in times.items()},
        "`--best` ÷ missForest": f"{times['`--best`'] / times['missForest']:.2f}",
    }


def generated(shape: tuple[int, int]) -> np.ndarray:
    """A curved function of six factors, with noise and holes."""
    random = np.random.default_rng(0)
    signal = random.normal(size=(shape[0], 6)) @ random.normal(0, 0.4, (6, shape[1]))
    table = signal + np.tanh(2 * signal) + random.normal(0, 0.3, shape)
    return np.where(random.random(shape) < table_data.HIDDEN, np.nan, table)


def large_rows(folder: Path) -> Iterator[Row]:
    source, output = folder / "table.npy", folder / "filled.npy"
    for shape in SHAPES:
        np.save(source, generated(shape))
        row: Row = {"Generated table": f"{shape[0]:,}×{shape[1]:,}"}
        for heading, flags in (("No options", []), ("`--best`", ["--best"])):
            cost = harness.run_command(
                [*harness.TKMA, "complete", source, "-o", output, "-q", *flags]
            )
            row[heading] = f"{cost.seconds:.1f} s, {cost.peak_bytes / 1e6:,.0f} MB"
            output.unlink()
        yield row


def measure() -> str:
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        parts = [beside_miss_forest(name) for name in TABLES], list(large_rows(Path(folder)))
    return "\n\n".join(map(harness.markdown_table, parts))


if __name__ == "__main__":
    harness.publish("benchmarks/tables.md", "table-speed", measure())
