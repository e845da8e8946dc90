"""Refine a denoised image with low-rank groups of patches."""

from collections.abc import Sequence

import numpy as np

from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.patches.covariance import Autocorrelation
from tkma_cli.denoising.patches.geometry import Canvas, Geometry, long_axes, mix_colours
from tkma_cli.denoising.patches.passes import find_groups, shrink_groups
from tkma_cli.denoising.patches.schedules import Pass, choose_passes
from tkma_cli.denoising.patches.smooth import fill_smoothly
from tkma_cli.denoising.tv.model import cosine_basis
from tkma_cli.runtime.progress import Advance
from tkma_cli.runtime.threads import SERIAL, Workers

# The peak memory for each value of the image, beyond the arguments.
WORK_BYTES = 64
# With fewer patches to a group, covariances are too poor to improve on the guide.
_SMALLEST_GROUP = 16
# In units of the noise. Squares of larger values would be taken for the canvas's margins.
_LARGEST_VALUE = 1e9
# A little more than the share of the noise's variance that the passes leave in a flat area.
_KEPT_NOISE = 0.0045
_FLAT_EDGE = 31
_LEAST_GAIN = 1e-4


def halo(space_axes: int) -> int:
    """The margin beyond which a tile's edge changes the result by a small share of the noise."""
    return 12 if space_axes == 3 else 48


def refine(
    noisy: np.ndarray,
    guide: np.ndarray,
    noise: Noise,
    origin: Sequence[int] | None = None,
    *,
    workers: Workers = SERIAL,
    advance: Advance | None = None,
) -> np.ndarray:
    """A better estimate than `guide` of the image under `noisy`. Both are (colours, *space).

    `origin` is where a tile lies in its image. A pixel that is missing in `noisy` is estimated,
    unless the guide lacks it too. The result has the guide's precision, and at least float32's.
    """
    advance = advance or (lambda _: None)
    colours, *space = noisy.shape
    passes = choose_passes(colours, len(long_axes(space)))
    canvas = Canvas(space, origin, (each.grouping for each in passes))
    geometries = [Geometry(canvas, each.grouping, colours) for each in passes]
    guide = guide.astype(np.result_type(guide, np.float32), copy=False)
    absent = ~np.isfinite(guide)
    too_small = min(geometry.size for geometry in geometries) < _SMALLEST_GROUP
    if not noise.sigma > 0 or too_small or absent.all(axis=tuple(range(1, guide.ndim))).any():
        advance(1)
        return guide.copy()

    start = fill_smoothly(guide, absent) if absent.any() else guide
    noisy = np.where(np.isfinite(noisy) & ~absent, noisy, start).astype(start.dtype, copy=False)
    correlations = Autocorrelation(noise)
    basis, deviations = cosine_basis(colours), correlations.deviations[:, None]
    centre = np.median(start.reshape(-1)[:: start.size // 999 + 1])

    def standardise(image: np.ndarray) -> np.ndarray:
        scaled = ((image - centre) / noise.sigma).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        return canvas.pad(mix_colours(basis / deviations, scaled))

    y, x = standardise(noisy), standardise(start)
    gains = np.ones(canvas.padded, np.float32)
    if len(noise.gains) > 1:
        brightness = canvas.local_mean(x[0], 5) * (deviations[0, 0] * basis[0, 0])
        gains[:] = np.interp(brightness, (noise.levels - centre) / noise.sigma, noise.gains)
        np.maximum(gains, _LEAST_GAIN, out=gains)
    for index, (each, geometry) in enumerate(zip(passes, geometries, strict=True)):
        x = _run_pass(each, index, geometry, y, x, gains, correlations, workers)
        advance(1 / len(passes))
    x = _keep_flat_areas(x, standardise(start), gains, canvas)

    # Only the change leaves float32, so a large offset costs no precision.
    change = mix_colours((basis * deviations).T, (x - y)[canvas.inside]).reshape(noisy.shape)
    result = noisy + change.astype(noisy.dtype, copy=False) * noise.sigma
    np.copyto(result, guide, where=absent)
    return result


def _run_pass(
    this: Pass,
    index: int,
    geometry: Geometry,
    y: np.ndarray,
    x: np.ndarray,
    gains: np.ndarray,
    correlations: Autocorrelation,
    workers: Workers,
) -> np.ndarray:
    z, levels = y, gains
    if this.feedback < 1:
        z = x + this.feedback * (y - x)
        levels = gains * _noise_left(y - x, gains, this.feedback, geometry.canvas) ** 2
    levels = geometry.at_centres(levels)
    held = geometry.colours
    matched = x[:held] + this.noise_in_match * (z[:held] - x[:held])
    groups = find_groups(matched, geometry, geometry.references(3 * index), workers)
    del matched
    guide = z if this.shrinkage.sharpenings else x
    result = np.empty_like(x)
    for first in range(0, len(y), held):
        part = slice(first, first + held)
        covariance = correlations.within(range(first, first + held), geometry.patch)
        result[part] = shrink_groups(
            z[part], guide[part], levels, groups, geometry, this.shrinkage, workers, covariance
        )
    return result


def _noise_left(
    removed: np.ndarray, gains: np.ndarray, feedback: float, canvas: Canvas
) -> np.ndarray:
    """The share of the noise's deviation that is in z: what was never removed, or is fed back."""
    power = np.einsum("c...,c...->...", removed, removed) / (len(removed) * gains)
    edge = 5 if canvas.shape[0] > 1 else 11
    share = np.sqrt(np.maximum(canvas.local_mean(power, edge), 0))
    return np.maximum(1 - (1 - feedback) * share, feedback / 2)


def _keep_flat_areas(
    x: np.ndarray, tv: np.ndarray, gains: np.ndarray, canvas: Canvas
) -> np.ndarray:
    """Return to the guide where x differs from it by no more than the noise that groups keep.

    A group averages some hundred pixels, but total variation a whole flat area.
    """
    x -= tv
    for channel in x:
        power = canvas.local_mean(channel**2 / gains, _FLAT_EDGE)
        channel *= 1 - (_KEPT_NOISE / np.maximum(power, _KEPT_NOISE)) ** 3
    return x + tv
