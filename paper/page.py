"""Write results.md into a finished build: python -m paper.page build/paper."""

import sys
from pathlib import Path

from paper.races import IMAGES, MATRICES, Build, Race
from paper.tables import measurements, verdicts

# Each figure's name, what it shows, and the race that it is drawn from.
_IMAGE_FIGURES = (
    ("twenty", "The results after 20 evaluations of T", "twenty"),
    ("time", "PSNR and objective against CPU time", "early"),
    ("residual", "Residual against iteration", "denoise"),
    ("work", "Residual against evaluations of T", "denoise"),
    ("theta", "Partial sums of the changes of θ", "denoise"),
)
_MATRIX_FIGURES = (
    ("time", "Objective, relative change and residual against CPU time", "complete"),
    ("residual", "Residual against iteration", "complete"),
    ("work", "Residual against evaluations of T", "complete"),
)

_PAGE = """# The paper's experiments, as measured in this run

The paper is He, Li, Lin and Han, *A Two-step Krasnosel'skiĭ-Mann Algorithm with Adaptive Momentum
and Its Applications to Image Denoising and Matrix Completion*. Its five methods are TKMA, Picard,
Fast KM and the two Halperns. FISTA and inertial TKMA are not the paper's, and are added here.
FISTA's T takes a step half as long.
An iteration of TKMA evaluates T twice, and one of any other method once.

## Verdicts

Each is computed from the figure beside it. *Level* is within 2 % for a count, within 10 % for a
time, and within the last digit otherwise. *Undecided* means that the runs were too short to tell.
The sum counts as bounded if a run that converged shows it growing more slowly than Σ 1/k.

{verdicts}

## Measurements

{measurements}

{figures}
"""


def _figures(folder: Path, case: str, figures: tuple[tuple[str, str, str], ...]) -> list[str]:
    races = {stop: Race.read(folder, f"{case}.{stop}") for *_, stop in figures}
    blocks = [f"## {next(iter(races.values())).title}"]
    for name, caption, stop in figures:
        data = f"[data]({case}.{stop}.csv), [report]({case}.{stop}.jsonl)"
        blocks += [f"{caption} ({data}):", f"![{caption}]({case}.{name}.png)"]
    return [*blocks, "\n".join(["```sh", *(race.command for race in races.values()), "```"])]


def write_page(folder: Path) -> None:
    build = Build.read(folder)
    figures = [block for case in IMAGES for block in _figures(folder, case, _IMAGE_FIGURES)]
    figures += [block for case in MATRICES for block in _figures(folder, case, _MATRIX_FIGURES)]
    page = _PAGE.format(
        verdicts=verdicts(build), measurements=measurements(build), figures="\n\n".join(figures)
    )
    (folder / "results.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    write_page(Path(sys.argv[1]))
