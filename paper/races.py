"""A finished build: each race's setup, report and history."""

import csv
import json
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

IMAGES = ("cameraman", "lighthouse")
MATRICES = ("rank30", "rank50")
# By their names in a report. All but the last two are the paper's.
METHODS = {
    "tkma": "TKMA",
    "picard": "Picard",
    "fast-km": "Fast KM",
    "halpern": "Halpern",
    "adaptive-halpern": "Adaptive Halpern",
    "fista": "FISTA",
    "inertial-tkma": "Inertial TKMA (not the paper's)",
}
RIVALS = ("picard", "fast-km", "halpern", "adaptive-halpern")

Report = dict[str, Any]


@dataclass(frozen=True)
class Race:
    title: str
    command: str
    reports: dict[str, Report]
    # TKMA's partial sums of |θₖ₊₁ − θₖ|, by iteration.
    theta_sums: dict[int, float]

    @classmethod
    def read(cls, folder: Path, name: str) -> Self:
        def lines(suffix: str) -> list[str]:
            path = folder / f"{name}.{suffix}"
            if not path.is_file():
                raise SystemExit(f"{path} is missing. Run `make paper` first.")
            return path.read_text(encoding="utf-8").splitlines()

        title, command, *_ = lines("setup")
        reports = {report["method"]: report for report in map(json.loads, lines("jsonl"))}
        steps = [step for step in csv.DictReader(lines("csv")) if step["theta_sum"]]
        sums = {int(step["iterations"]): float(step["theta_sum"]) for step in steps}
        return cls(title, command, reports, sums)

    @property
    def name(self) -> str:
        """The title, without an image's file and parameters."""
        return self.title.partition(" (")[0]

    def option(self, flag: str) -> str:
        words = shlex.split(self.command)
        return words[words.index(flag) + 1]

    def has_converged(self, method: str) -> bool:
        return self.reports[method]["status"] == "converged"


@dataclass(frozen=True)
class Build:
    """For each image, the race of 20 evaluations and the long one; for each matrix, its race."""

    twenty: list[Race]
    denoise: list[Race]
    complete: list[Race]

    @classmethod
    def read(cls, folder: Path) -> Self:
        def races(cases: tuple[str, ...], stop: str) -> list[Race]:
            return [Race.read(folder, f"{case}.{stop}") for case in cases]

        return cls(races(IMAGES, "twenty"), races(IMAGES, "denoise"), races(MATRICES, "complete"))
