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

# With fewer patches to a group, covariances are too poor to improve on the guide.
_SMALLEST_GROUP = 16
# In units of the noise. Squares of larger values would be taken for the canvas's margins.
_LARGEST_VALUE = 1e9
# A few times the share of the noise's variance that the passes leave in a flat area.
_FLAT_BELOW = 0.008
# The weight of the guide's squared steps in that test.
_ROUGHNESS = 20
_AREA_EDGE = 31
# The limit holds between local means, so it needs a margin to hold for a whole image.
_LIMIT_SHARE = 0.95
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
    correlations = Autocorrelation(noise)
    passes = choose_passes(colours, len(long_axes(space)), correlations.is_strong)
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
    basis, deviations = cosine_basis(colours), correlations.deviations[:, None]
    centre = np.median(start.reshape(-1)[:: start.size // 999 + 1])

    def standardise(image: np.ndarray) -> np.ndarray:
        scaled = ((image - centre) / noise.sigma).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        return canvas.pad(mix_colours(basis / deviations, scaled))

    y, tv = standardise(noisy), standardise(start)
    x = tv.copy()
    gains = np.ones(canvas.padded, np.float32)
    if len(noise.gains) > 1:
        brightness = canvas.local_mean(x[0], 5) * (deviations[0, 0] * basis[0, 0])
        gains[:] = np.interp(brightness, (noise.levels - centre) / noise.sigma, noise.gains)
        np.maximum(gains, _LEAST_GAIN, out=gains)
    for index, (each, geometry) in enumerate(zip(passes, geometries, strict=True)):
        _run_pass(each, index, geometry, y, x, gains, correlations, workers)
        advance(1 / len(passes))
    _keep_flat_areas(x, tv, gains, canvas)
    x -= y
    if noise.is_faint:
        # What looks like faint noise may be the picture's own grain.
        _limit_change(x, tv - y, deviations, canvas)

    # Only the change leaves float32, so a large offset costs no precision.
    change = mix_colours((basis * deviations).T, x[canvas.inside]).reshape(noisy.shape)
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
) -> None:
    """Improve the estimate x of the noisy y, in place."""
    held = geometry.colours
    matched = y[:held] - x[:held]
    matched *= this.noise_in_match
    matched += x[:held]
    groups = find_groups(matched, geometry, geometry.references(3 * index), workers)
    del matched
    for first in range(0, len(y), held):
        part = slice(first, first + held)
        correlation = correlations.within(range(first, first + held), geometry.patch)
        x[part] = shrink_groups(
            y[part], x[part], gains, groups, geometry, this.shrinkage, workers, correlation
        )


def _keep_flat_areas(x: np.ndarray, tv: np.ndarray, gains: np.ndarray, canvas: Canvas) -> None:
    """Return to a guide that is flat, and differs from x only by the noise that groups keep.

    A group averages some hundred pixels, but total variation a whole flat area.
    """
    x -= tv
    squares = np.square(x)
    squares[canvas.inside][..., 1:] += _ROUGHNESS * np.square(np.diff(tv[canvas.inside]))
    power = canvas.local_mean(squares.max(axis=0) / gains, _AREA_EDGE)
    x *= 1 - np.square(_FLAT_BELOW / np.maximum(power, _FLAT_BELOW))
    x += tv


def _limit_change(change: np.ndarray, limit: np.ndarray, units: np.ndarray, canvas: Canvas) -> None:
    """Scale a change down wherever it has more power than `limit`, both in `units`."""
    power, allowed = (
        canvas.local_mean(mix_colours(units.T**2, each**2)[0], _AREA_EDGE)
        for each in (change, limit)
    )
    change *= np.sqrt(np.clip(_LIMIT_SHARE * allowed / np.maximum(power, 1e-12), 0, 1))
