"""`--gallery`: the clean image, the noisy one and each method's result."""

from pathlib import Path

import numpy as np

from tkma_cli.commands.common.scene import Scene
from tkma_cli.commands.figures.sheet import Shot, draw_sheet, find_detail
from tkma_cli.commands.figures.viewing import Viewer


class Gallery:
    def __init__(self, scene: Scene, noisy_psnr: float | None) -> None:
        self._viewer = Viewer(scene)
        clean = None if scene.reference is None else scene.reference.pixels
        self._window = find_detail(self._viewer.plane(scene.pixels if clean is None else clean))
        self._shots: list[Shot] = []
        if clean is not None:
            self.add("clean", clean, None)
        self.add("noisy", scene.pixels, noisy_psnr)

    def add(self, label: str, pixels: np.ndarray, psnr: float | None) -> None:
        caption = label if psnr is None else f"{label}, {psnr:.2f} dB"
        planes = [self._viewer.plane(pixels)]
        self._shots.append(Shot.take(caption, self._viewer.tones, planes, self._window))

    def draw(self, path: Path, title: str | None) -> None:
        heading = "; ".join(filter(None, (title, self._viewer.place)))
        draw_sheet(path, self._shots, self._viewer.noisy, self._window, heading)
