"""Put a finished build's tables and curves into the docs: python -m paper.publish build/paper."""

import shutil
import sys
from pathlib import Path

from benchmarks.harness import ROOT, publish
from paper.races import Build
from paper.tables import measurements, verdicts

# Curves only: the images that they were measured on may not be free to pass on.
_FIGURES = {
    "cameraman.residual.png": "paper-denoising-iterations.png",
    "cameraman.work.png": "paper-denoising-evaluations.png",
    "rank30.work.png": "paper-completion-evaluations.png",
}


def publish_build(folder: Path) -> None:
    if not (folder / "results.md").is_file():
        raise SystemExit(f"{folder} holds no finished build. Run `make paper` first.")
    build = Build.read(folder)
    publish("how-it-works/paper.md", "verdicts", verdicts(build))
    publish("how-it-works/paper.md", "measurements", measurements(build))
    for source, target in _FIGURES.items():
        shutil.copyfile(folder / source, ROOT / "docs" / "figures" / target)


if __name__ == "__main__":
    publish_build(Path(sys.argv[1]))
