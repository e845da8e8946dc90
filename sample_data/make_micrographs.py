"""Rebuild the synthetic micrographs: a frame with photon noise and hot pixels, and a volume."""

from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).parent
GAIN, OFFSET, READ_NOISE = 2.0, 100, 1.0


def specimen(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Photons from patches of cytoplasm, with fibres and bright vesicles, on a dim background."""

    def field(scale: float) -> np.ndarray:
        smooth = gaussian_filter(random.normal(size=shape), scale, mode="wrap")
        return smooth / smooth.std()

    cells = gaussian_filter(1.0 * (field(shape[-1] / 14) > 0), 1.5)
    fibres = np.exp(-((field(7) / 0.15) ** 2))
    vesicles = gaussian_filter(1.0 * (random.random(shape) < 0.002), 1.3)
    return 1.5 + cells * (7 + 12 * fibres + 60 * vesicles / vesicles.max())


def record(photons: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.normal(GAIN * random.poisson(photons) + OFFSET, READ_NOISE).round().astype("u2")


def main() -> None:
    random = np.random.default_rng(0)
    frame = record(specimen((224, 224), random), random)
    hot = random.random(frame.shape) < 0.004
    frame[hot] += random.integers(90, 160, hot.sum(), "u2")
    tifffile.imwrite(HERE / "cells.tif", frame, compression="zlib")
    tifffile.imwrite(
        HERE / "cells-3d.tif",
        record(specimen((24, 64, 64), random)[::2], random),
        imagej=True,
        resolution=(5, 5),
        metadata={"axes": "ZYX", "spacing": 0.4, "unit": "um"},
        compression="zlib",
    )


if __name__ == "__main__":
    main()
