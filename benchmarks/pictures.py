"""Large noisy test images, laid out from the photographs that scikit-image ships."""

from itertools import cycle

import numpy as np
from skimage import color, data

_SIDE = 512


def _photographs(colour: bool) -> list[np.ndarray]:
    coloured = [
        data.astronaut(),
        data.retina()[450:, 450:],
        data.immunohistochemistry(),
        data.hubble_deep_field(),
    ]
    grey = [color.rgb2gray(picture) * 255 for picture in coloured]
    chosen = coloured if colour else [data.camera(), data.moon(), data.brick(), *grey]
    return [picture[:_SIDE, :_SIDE].astype(np.float32) for picture in chosen]


def photograph(height: int, width: int, colour: bool = False) -> np.ndarray:
    """Photographs side by side at their own resolution, since an enlarged one is too smooth."""
    tiles = cycle(_photographs(colour))
    rows = [
        np.hstack([next(tiles) for _ in range(0, width, _SIDE)]) for _ in range(0, height, _SIDE)
    ]
    return np.vstack(rows)[:height, :width]


def volume(side: int) -> np.ndarray:
    """A photograph that drifts from slice to slice."""
    flat = photograph(2 * side, 2 * side)
    return np.stack([flat[z // 2 :, z // 3 :][:side, :side] for z in range(side)])


def with_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def as_bytes(image: np.ndarray) -> np.ndarray:
    return np.rint(image).clip(0, 255).astype(np.uint8)
