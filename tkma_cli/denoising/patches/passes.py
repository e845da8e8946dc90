"""One pass: group the patches, filter each group, and average them back into an image.

Images are padded by their `Canvas`, in opponent colours, and in units of the noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from tkma_cli.denoising.patches.filtering import filter_groups
from tkma_cli.denoising.patches.geometry import RUN, Geometry
from tkma_cli.denoising.patches.matching import match_patches
from tkma_cli.runtime.threads import Workers

# For each round, for each of its cells: the positions of each group's patches.
Groups = list[list[np.ndarray]]

_OUTSIDE = 1e15
# The guide's weight in the average, so that it stands where no patch falls.
FALLBACK_WEIGHT = 1e-3


@dataclass(frozen=True)
class Shrinkage:
    """How a group is filtered.

    `factor` multiplies the noise's variance in the filter.
    Each of the `sharpenings` brings Wiener's filter nearer to a cut in rank. A group whose variance
    in the guide is under `flat_below` times the noise's becomes its mean. That mean is the noisy
    group's, moved by `guide_share` towards the guide's.
    """

    factor: float = 1.0
    sharpenings: int = 0
    flat_below: float = 0.0
    guide_share: float = 0.0


def find_groups(
    image: np.ndarray, geometry: Geometry, references: list[list[np.ndarray]], workers: Workers
) -> Groups:
    canvas = geometry.canvas
    bounded = canvas.pad(image[: geometry.colours][canvas.inside], _OUTSIDE).ravel()

    def match(cell: np.ndarray) -> np.ndarray:
        groups = np.empty((len(cell), geometry.size), np.intp)
        tables = geometry.pixels, geometry.strips, geometry.penalties
        match_patches(bounded, cell, *tables, np.empty_like(geometry.penalties), groups)
        return groups

    return [workers.map(match, cells) for cells in references]


def shrink_groups(
    noisy: np.ndarray,
    guide: np.ndarray,
    levels: np.ndarray,
    groups: Groups,
    geometry: Geometry,
    shrinkage: Shrinkage,
    workers: Workers,
    covariance: np.ndarray | None = None,
) -> np.ndarray:
    """The filtered image, of as many channels as a patch holds.

    The noise in the patch at a position has the `covariance`, or else is white, times `levels`.
    """
    pixels = len(geometry.pixels)
    size, width = pixels + -pixels % 4, pixels + -pixels % RUN
    noise = _aligned(size, width)
    np.fill_diagonal(noise, 1)
    if covariance is not None:
        noise[:pixels, :pixels] = covariance
    used = (np.arange(width) < pixels).astype(np.float32)
    factor = shrinkage.factor
    if shrinkage.sharpenings:
        # The largest eigenvalue that noise alone gives a group (Marchenko and Pastur).
        factor *= (1 + math.sqrt(pixels / geometry.size)) ** 2
    sums, weights = np.zeros_like(guide), np.zeros(guide.shape[1:], np.float32)

    def shrink(cell: np.ndarray) -> None:
        filter_groups(
            (noisy.ravel(), guide.ravel(), levels.ravel()),
            cell,
            (geometry.runs, geometry.window, used),
            (noise, covariance is None),
            (factor, shrinkage.sharpenings, shrinkage.flat_below, shrinkage.guide_share),
            (_aligned(2, geometry.size + 4, width), _aligned(3, size, width), _aligned(3, width)),
            sums.ravel(),
            weights.ravel(),
        )

    for cells in groups:
        workers.map(shrink, cells)
    sums += FALLBACK_WEIGHT * guide
    sums /= geometry.canvas.spread(weights, geometry.tapers) + FALLBACK_WEIGHT
    return sums


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two is slower."""
    size = math.prod(shape)
    room = np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)
