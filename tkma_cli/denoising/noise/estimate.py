"""Estimating Gaussian noise from a sample of one image."""

import math
from dataclasses import replace

import numpy as np

from tkma_cli.denoising.noise.local.detail import noise_spectrum
from tkma_cli.denoising.noise.local.gains import gain_curve
from tkma_cli.denoising.noise.local.quiet import find_quiet
from tkma_cli.denoising.noise.local.spectrum import measure_patches, repeated_lines, to_planes
from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import standardise

# With fewer patches or bands than these, the noise is taken to be white.
_FEWEST_PATCHES, _FEWEST_BANDS = 60, 6
# Repeated rows and columns count as an enlargement from this factor on.
_LEAST_ENLARGEMENT = 1.25
# The median of |x| for a standard normal x.
_NORMAL_MEDIAN = 0.6745
# In units of the image's spread. Weaker noise is floating-point rounding.
_WEAKEST_NOISE = 1e-6
# The share of the image's contrast under which noise counts as faint: white, and correlated.
_FAINT_WHITE, _FAINT_CORRELATED = 0.015, 0.027


def estimate_noise(tiles: np.ndarray, sigma: float | None = None) -> Noise:
    """The noise in a sample (tiles, colours, *space).

    A given `sigma` sets the level. The noise keeps the spectrum and gains that were found if the
    two levels agree within a factor of 2, and is otherwise white.
    """
    standard, offset, scale = standardise(tiles)
    white = Noise.white(sigma or 0.0, tiles.shape[1])
    if scale == 0 or sigma == 0:
        return white
    planes = to_planes(standard)
    factor = _enlargement(planes)
    step = math.ceil(factor - _LEAST_ENLARGEMENT + 1)
    found = _fit(planes) if step == 1 else _enlarge(_fit(planes[..., ::step, ::step]), factor)
    level = float(np.sqrt(found.power(tiles.shape[-2:]).mean()))
    if level < _WEAKEST_NOISE or (sigma and not sigma / 2 < level * scale < 2 * sigma):
        return white
    spectrum, levels = found.spectrum / level**2, found.levels * scale + offset
    faint = _FAINT_CORRELATED if found.coarse_power > 1.5 * level**2 else _FAINT_WHITE
    contrast = float(np.ptp(np.nanpercentile(standard, (1, 99))))
    is_faint = sigma is None and level < faint * contrast
    sigma = sigma or level * scale
    return replace(found, sigma=sigma, spectrum=spectrum, levels=levels, is_faint=is_faint)


def _fit(planes: np.ndarray) -> Noise:
    """In the planes' units, with the level left in the spectrum."""
    finest, patches = _finest_detail(planes), measure_patches(planes)
    deviations = np.median(abs(finest), axis=1, keepdims=True) / _NORMAL_MEDIAN
    correlation = _correlation(finest / (deviations + _WEAKEST_NOISE))
    if not patches or len(patches) < _FEWEST_PATCHES or len(patches.bands.sizes) < _FEWEST_BANDS:
        return Noise(1.0, deviations**2, correlation)
    levels, gains = gain_curve(patches)
    power = patches.power / np.interp(patches.brightness, levels, gains)[:, None, None]
    quiet = find_quiet(replace(patches, power=power))
    frequencies = np.append(0, patches.bands.frequencies)
    spectrum = noise_spectrum(quiet)
    return Noise(1.0, spectrum, correlation, frequencies, levels, gains, quiet.skewness)


def _finest_detail(planes: np.ndarray) -> np.ndarray:
    """(channels, values): differences along both axes, scaled to keep white noise's variance."""
    for axis in (2, 3):
        if planes.shape[axis] > 1:
            planes = np.diff(planes, axis=axis) / np.sqrt(2)
    detail = planes.swapaxes(0, 1).reshape(planes.shape[1], -1)
    known = np.isfinite(detail).all(axis=0)
    return detail[:, known] if known.any() else np.zeros((len(detail), 1))


def _correlation(detail: np.ndarray) -> np.ndarray:
    """Between the rows, which are in units of the noise. Large values are edges, and left out."""
    detail = detail[:, (detail**2).mean(axis=0) < 5]
    scatter = detail @ detail.T + np.eye(len(detail))
    return scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))


def _enlargement(planes: np.ndarray) -> float:
    """The factor by which the image was enlarged by repeating its pixels, or 1."""
    if min(planes.shape[2:]) < 2:
        return 1.0
    shares = [repeated_lines(planes[:, 0], axis).mean(axis=(1, 2)) for axis in (1, 2)]
    return float(1 / (1 - np.median(np.minimum(*shares))))


def _enlarge(noise: Noise, factor: float) -> Noise:
    """The same noise after its pixels are repeated."""
    frequencies, grid = np.linspace(0, 1.5, 31), (64, 64)
    stretched = [np.interp(factor * frequencies, noise.frequencies, row) for row in noise.spectrum]
    spectrum = stretched * np.sinc(factor * frequencies / 2) ** 2
    enlarged = replace(noise, spectrum=spectrum, frequencies=frequencies)
    ratio = noise.power(grid).mean() / (enlarged.power(grid).mean() or 1)
    return replace(enlarged, spectrum=spectrum * ratio)
