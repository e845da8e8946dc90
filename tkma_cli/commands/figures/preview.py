"""`--preview`: before, after, and what was removed."""

from pathlib import Path

import numpy as np

from tkma_cli.commands.common.scene import Scene
from tkma_cli.commands.figures.canvas import check_figure
from tkma_cli.commands.figures.sheet import LONGEST, Shot, draw_sheet, find_detail
from tkma_cli.commands.figures.viewing import Viewer, thinned

# What was removed is amplified until its RMS is about this share of the range.
_VISIBLE = 0.15


def check_preview(path: Path) -> None:
    check_figure("--preview", path)


def draw_preview(path: Path, scene: Scene, result: np.ndarray) -> None:
    """A picture too large to be drawn pixel for pixel gets an enlarged detail as well."""
    viewer = Viewer(scene, result)
    denoised = viewer.plane(result)
    # A pixel that is still missing holds the file's own no-data value.
    is_missing = np.isnan(viewer.noisy) & (denoised == viewer.plane(scene.picture.pixels))
    denoised = np.where(is_missing, np.nan, denoised)
    planes = [viewer.noisy, denoised]

    def removed(noisy: np.ndarray, denoised: np.ndarray) -> np.ndarray:
        return viewer.tones(noisy) - viewer.tones(denoised)

    gain = _choose_gain(removed(*map(thinned, planes)))
    window = find_detail(planes[1]) if max(viewer.noisy.shape[1:]) > LONGEST else None
    shots = [
        Shot.take("before", viewer.tones, planes[:1], window),
        Shot.take("after", viewer.tones, planes[1:], window),
        Shot.take(
            "removed" if gain == 1 else f"removed, × {gain:,}",
            lambda *cuts: 0.5 + gain * removed(*cuts),
            planes,
            window,
        ),
    ]
    draw_sheet(path, shots, viewer.noisy, window, viewer.place)


def _choose_gain(removed: np.ndarray) -> int:
    known = removed[np.isfinite(removed)]
    size = np.sqrt(np.mean(np.square(known))) if known.size else 0
    return max(round(float(f"{_VISIBLE / size:.1g}")), 1) if size else 1
