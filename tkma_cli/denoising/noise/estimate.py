"""Estimating noise from one image: its spectrum in each channel, and how it varies with brightness.

The quietest patches hold noise and some detail. Three things tell the two apart. Noise is alike
everywhere, so the next quietest patches have no more of it. It is Gaussian, so it is even. And its
spectrum levels off towards coarse scales, where that of detail climbs ever faster.
"""

from dataclasses import dataclass, replace

import numpy as np

from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import standardise
from tkma_cli.denoising.noise.spectrum import (
    Patches,
    group_by_brightness,
    measure_patches,
    to_planes,
)

# The shares of the patches that are the quietest, and that end the next quietest.
_QUIET_SHARE, _NEXT_SHARE = 0.1, 0.35
_FEWEST_QUIET = 120
# Levels of brightness that get a gain of their own, and the fewest patches for one.
_MOST_LEVELS, _FEWEST_AT_LEVEL = 8, 400
# Unless it is white, power beyond this factor over the quieter quarter of the image is texture.
_WIDEST_GAIN = 16
# With fewer patches or bands than these, the noise is taken to be white.
_FEWEST_PATCHES, _FEWEST_BANDS = 60, 6
# From the quietest patches to the next, real noise rises by up to this factor.
_USUAL_RISE = 1.2
# A slope is a band's power over the next finer band's. Noise's is at most this power of the
# steepest slope among finer bands, once a slope that chance could give is taken out of that.
_SLOPE_POWERS = (0.6, 0.9, 1.2, 1.5, 2.0)
_STEEPEST_COARSE_SLOPE, _CHANCE_SLOPE, _PEAK_POWER = 4.0, 1.08, 1.3
# Cameras blur colour, and so its noise, more than brightness: its slopes get higher powers.
_COLOUR_LEEWAY = 2.0
# In units of the image's spread. Weaker noise is floating-point rounding.
_WEAKEST_NOISE = 1e-6


@dataclass(frozen=True)
class _Quiet:
    """The quietest patches' power (channels, bands), the next quietest's, and `_confidence`."""

    power: np.ndarray
    next_power: np.ndarray
    confidence: float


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
    return replace(found, sigma=sigma or level * scale, spectrum=spectrum, levels=levels)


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
    if len(patches) < _FEWEST_PATCHES or len(patches.bands.sizes) < _FEWEST_BANDS:
        finest = np.average(patches.power[..., -2:], axis=2, weights=patches.bands.sizes[-2:])
        share = _confidence(patches.evenness.mean(), textured=0)
        return Noise(1.0, share * np.median(finest, axis=0)[:, None], correlation)
    levels, gains = _gain_curve(patches)
    gain = np.interp(patches.brightness, levels, gains)
    upper = np.quantile(gain, 0.75)
    quiet = _find_quiet(replace(patches, power=patches.power * (upper / gain)[:, None, None]))
    spectrum = _level_off(_without_detail(quiet))
    frequencies = np.append(0, patches.bands.frequencies)
    return Noise(1.0, quiet.confidence * spectrum, correlation, frequencies, levels, gains / upper)


def _find_quiet(patches: Patches) -> _Quiet:
    """Each band is measured in patches ranked by the other bands, so its own luck plays no part."""
    power, count = patches.power, len(patches)
    scores = (power / np.quantile(power, 0.25, axis=0)).sum(axis=1) * np.sqrt(patches.bands.sizes)
    total = scores.sum(axis=1)
    first = min(max(int(_QUIET_SHARE * count), _FEWEST_QUIET), count // 2)
    last = max(int(_NEXT_SHARE * count), 2 * first)
    order = np.argsort(total[:, None] - scores, axis=0)[:last]
    ranked = np.take_along_axis(power, order[:, None], axis=0)
    evenness = patches.evenness[np.argsort(total)[: 2 * first]].mean()
    quiet, following = ranked[:first].mean(axis=0), ranked[first:].mean(axis=0)
    return _Quiet(quiet, following, _confidence(evenness, _texture(quiet[0], following[0])))


def _gain_curve(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Levels of brightness, and the noise's power at each.

    Detail leaves a level's power known only within a range. The value in it that is nearest to
    the trend of the plain levels is taken.
    """
    grouped = group_by_brightness(patches.brightness, _MOST_LEVELS, _FEWEST_AT_LEVEL)
    groups = [patches.subset(indices) for indices in grouped]
    quiets = [_find_quiet(group) for group in groups]
    sizes = patches.bands.sizes[-4:]
    power = np.array([quiet.power[:, -4:].sum(axis=0) @ sizes for quiet in quiets])
    next_power = np.array([quiet.next_power[:, -4:].sum(axis=0) @ sizes for quiet in quiets])
    uncertainty = np.maximum(next_power / power, 1) / [
        max(quiet.confidence, 0.01) for quiet in quiets
    ]
    # Rough standard errors: 5 % for the smallest group if it is plain, and otherwise more.
    errors = (
        power * (uncertainty - 0.9) / 2 * np.sqrt([_FEWEST_AT_LEVEL / len(one) for one in groups])
    )
    levels = np.array([group.brightness.mean() for group in groups])
    trend = _trend(levels, power, errors)
    gains = np.clip(trend, power / uncertainty, power)
    white = np.array([_flatness(quiet.power)[0] for quiet in quiets])
    quarter = np.quantile(np.interp(patches.brightness, levels, gains), 0.25)
    # Photon noise, which is white where the image is plain, may follow its trend all the way.
    ceiling = np.maximum(_WIDEST_GAIN * quarter, white[uncertainty.argmin()] * trend)
    return levels, white * gains + (1 - white) * np.minimum(gains, ceiling)


def _trend(levels: np.ndarray, power: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A fitted line, as photon noise follows. It stays level unless its slope is significant."""
    weights = errors**-2
    offsets = levels - np.average(levels, weights=weights)
    middle = np.average(power, weights=weights)
    moment, spread = weights @ (offsets * (power - middle)), weights @ offsets**2
    if moment**2 <= 3**2 * spread:
        return np.full_like(power, middle)
    return middle + moment / spread * offsets


def _without_detail(quiet: _Quiet) -> np.ndarray:
    """The noise's power in each band, judged by its rise from the quietest patches to the next.

    In brightness a rise is detail, and some of that is in the quietest too. But under a flat
    spectrum it is the noise that varies. So it is in colour, which has little detail, and whose
    noise a camera's compression wipes from some patches.
    """
    rise = np.maximum(quiet.next_power / quiet.power, 1)
    flat = _flatness(quiet.power)[:, None]
    sloped = np.vstack([np.maximum(rise[:1] / _USUAL_RISE, 1) ** -0.8, rise[1:]])
    return quiet.power * rise ** (flat / 2) * sloped ** (1 - flat)


def _flatness(power: np.ndarray) -> np.ndarray:
    """For each channel, from 0 to 1: how white its finer bands are."""
    return np.interp(power[:, -4] / power[:, -1], (1.15, 1.6), (1, 0))


def _level_off(power: np.ndarray) -> np.ndarray:
    """Lower each band, from fine to coarse, to what the finer ones allow, and add frequency 0."""
    spectrum = power.copy()
    leeway = np.where(np.arange(len(power)) == 0, 1, _COLOUR_LEEWAY)
    for band in range(power.shape[1] - 3, 0, -1):
        slopes = spectrum[:, band + 1 : -1] / spectrum[:, band + 2 :]
        allowed = (slopes / _CHANCE_SLOPE).max(axis=1, initial=1) ** (_SLOPE_POWERS[band] * leeway)
        spectrum[:, band] = np.minimum(spectrum[:, band], spectrum[:, band + 1] * allowed)
    allowed = (spectrum[:, 1] / spectrum[:, 2] / _CHANCE_SLOPE) ** (_SLOPE_POWERS[0] * leeway)
    slope = np.minimum(spectrum[:, 0] / spectrum[:, 1], allowed)
    spectrum[:, 0] = spectrum[:, 1] * np.clip(slope, 1, _STEEPEST_COARSE_SLOPE)
    # A patch blurs the spectrum, and so cannot see the peak that a slope leads to.
    peak = spectrum[:, 0] * (spectrum[:, 0] / spectrum[:, 1]) ** (_PEAK_POWER * np.sqrt(leeway))
    return np.column_stack([peak, spectrum])


def _confidence(evenness: float, textured: float) -> float:
    """The share of the quiet power that is noise. `textured`, from 0 to 1, asks for more evenness.

    Print has an evenness under 0.47, grass or gravel under 0.59, and a chequered pattern 1.
    Clipped or compressed noise and low photon counts also fall short of 2/π, but are not textured.
    """
    least = 0.47 + 0.105 * textured
    return float(np.interp(evenness, (least, least + 0.05, 0.85, 0.95), (0, 1, 1, 0)))


def _texture(power: np.ndarray, next_power: np.ndarray) -> float:
    """From 0 to 1: the strongest sign that the quietest patches are textured."""
    rise = _ramp(next_power[2:4].sum() / power[2:4].sum(), 1.35, 1.7)
    slope_in_the_middle = _ramp(power[1] / power[3], 1.6, 3.5)
    slope_at_both_ends = min(_ramp(power[0] / power[3], 2, 4), _ramp(power[1] / power[-1], 1.3, 3))
    return max(rise, slope_in_the_middle, slope_at_both_ends)


def _ramp(value: float, low: float, high: float) -> float:
    return float(np.interp(value, (low, high), (0, 1)))
