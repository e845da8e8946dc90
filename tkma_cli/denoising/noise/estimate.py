"""Estimating Gaussian noise from a sample of one image."""

from dataclasses import replace

import numpy as np

from tkma_cli.denoising.noise.local.detail import confidence, noise_spectrum
from tkma_cli.denoising.noise.local.gains import gain_curve
from tkma_cli.denoising.noise.local.quiet import find_quiet
from tkma_cli.denoising.noise.local.spectrum import Patches, measure_patches, to_planes
from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import standardise

# With fewer patches or bands than these, the noise is taken to be white.
_FEWEST_PATCHES, _FEWEST_BANDS = 60, 6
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
    planes = to_planes(standard)
    patches = measure_patches(planes) if scale and sigma != 0 else None
    if not patches:
        return white
    found = _fit(patches, _channel_correlation(planes))
    level = float(np.sqrt(found.power(tiles.shape[-2:]).mean()))
    if level < _WEAKEST_NOISE or (sigma and not sigma / 2 < level * scale < 2 * sigma):
        return white
    spectrum, levels = found.spectrum / level**2, found.levels * scale + offset
    faint = _FAINT_CORRELATED if found.coarse_power > 1.5 * level**2 else _FAINT_WHITE
    contrast = float(np.ptp(np.nanpercentile(standard, (1, 99))))
    is_faint = sigma is None and level < faint * contrast
    sigma = sigma or level * scale
    return replace(found, sigma=sigma, spectrum=spectrum, levels=levels, is_faint=is_faint)


def _channel_correlation(planes: np.ndarray) -> np.ndarray:
    """Between the channels' finest detail, leaving out the large values that edges give."""
    channels = planes.shape[1]
    finest = np.diff(np.diff(planes, axis=2), axis=3).swapaxes(0, 1).reshape(channels, -1)
    finest = finest[:, np.isfinite(finest).all(axis=0)]
    if channels == 1 or finest.size == 0:
        return np.eye(channels)
    finest /= np.median(abs(finest), axis=1, keepdims=True) + _WEAKEST_NOISE
    finest = finest[:, (finest**2).mean(axis=0) < 10]
    scatter = finest @ finest.T + np.eye(channels)
    return scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))


def _fit(patches: Patches, correlation: np.ndarray) -> Noise:
    """In the patches' units, with the level left in the spectrum."""
    if len(patches) < _FEWEST_PATCHES or len(patches.bands.sizes) < _FEWEST_BANDS:
        finest = np.average(patches.power[..., -2:], axis=2, weights=patches.bands.sizes[-2:])
        share = confidence(float(np.quantile(patches.evenness, 0.75)), flatness=1)
        return Noise(1.0, share * np.median(finest, axis=0)[:, None], correlation)
    levels, gains = gain_curve(patches)
    power = patches.power / np.interp(patches.brightness, levels, gains)[:, None, None]
    spectrum = noise_spectrum(find_quiet(replace(patches, power=power)))
    return Noise(1.0, spectrum, correlation, np.append(0, patches.bands.frequencies), levels, gains)
