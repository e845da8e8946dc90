"""What the benchmarks share: data, interleaved timing, peak memory and Markdown tables."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
TKMA = [str(Path(sys.executable).with_name("tkma"))]

Row = dict[str, object]


def shared_data() -> Path:
    """The public data sets. Without them the benchmark is skipped."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        print("Skipped: this benchmark needs the public data sets in ../shared/data.")
        raise SystemExit
    return folder


def seconds(job: Callable[[], object]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def race(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds of each job. They take turns, so a slow spell of the machine hits all."""
    laps = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: median(lap[name] for lap in laps) for name in jobs}


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int
    stdout: str


# A child's peak memory starts at its parent's, so a small process stands in between.
_MEASURE = """
import os, resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[2:])
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
os.write(int(sys.argv[1]), f"{time.perf_counter() - began} {peak}".encode())
sys.exit(status)
"""


def run_command(command: Sequence[object]) -> Cost:
    """Wall time and peak resident memory of a whole command, which must succeed."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as measured:
        with os.fdopen(writing, "w"):
            done = subprocess.run(
                [sys.executable, "-S", "-c", _MEASURE, str(writing), *map(str, command)],
                pass_fds=[writing],
                stdout=subprocess.PIPE,
                text=True,
                check=True,
            )
        elapsed, peak = measured.read().split()
    return Cost(float(elapsed), int(peak) * (1 if sys.platform == "darwin" else 1024), done.stdout)


def markdown_table(rows: Sequence[Mapping[str, object]]) -> str:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings)]
    lines += [[str(row.get(heading, "")) for heading in headings] for row in rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print a result, and put it between `<!-- name -->` and `<!-- /name -->` in docs/`page`."""
    print(text, end="\n\n", flush=True)
    path = ROOT / "docs" / page
    before, opening, rest = path.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise SystemExit(f"{path} has no place marked for {name}.")
    path.write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8")
