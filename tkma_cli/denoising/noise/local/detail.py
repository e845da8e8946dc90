"""Telling the noise in the quietest patches from the detail that is left in them.

Detail has little power at the highest frequencies, so the power there is a floor of white noise.
What lies above that floor is either correlated noise or texture, and several signs are weighed to
say which. The constants were fitted to minimise the loss in PSNR over crops of photographs, clean
and under many kinds of noise. Spectra are natural logarithms of power, (channels, bands).
"""

import numpy as np

from tkma_cli.denoising.noise.local.quiet import Quiet

# Up to this rise it is the noise that varies, and the quietest patches understate it.
_USUAL_RISE = 0.33
# A slope is the step from a band to the next finer. Noise's is at most this multiple of the
# steepest slope among finer bands, once a slope that chance could give is taken out of that.
_SLOPE_FACTORS = (0.8, 0.9, 1.3, 1.5, 2.0)
_CHANCE_SLOPE, _STEEPEST_COARSE_SLOPE = 0.06, 1.9
# Cameras blur colour, and so its noise, more than brightness: its slopes get higher factors.
_COLOUR_FACTOR = 1.8
# Colour this far below brightness in power may be mere rounding, and says nothing of the noise.
_FAINT_COLOUR = 3.4


def noise_spectrum(quiet: Quiet) -> np.ndarray:
    """(channels, 1 + bands): the noise's power at frequency 0 and in each band."""
    measured = np.log(quiet.power)
    flatness = 1 - _ramp(measured[:, -4] - measured[:, -1], 0.14, 0.47)
    white_colour = _colour_whiteness(measured)
    spectrum = _limit_slopes(measured + _rise_correction(quiet.rise, flatness[:, None]))
    floor = np.minimum(spectrum[:, -1], measured[:, -1] + _USUAL_RISE)
    if white_colour:
        # Texture is mostly in brightness, so under it the colours show the floor better.
        floor[0] -= white_colour * (1 - flatness[0]) * max(floor[0] - floor[1:].max() - 0.2, 0)
    shares = np.full((len(floor), 1), _correlated_share(quiet, measured[0], white_colour))
    shares[1:] = np.maximum(shares[1:], 1 - white_colour)
    power = shares * np.exp(spectrum) + (1 - shares) * np.exp(floor)[:, None]
    # Sparse photons are far from Gaussian, but nothing else is white at every scale.
    wholly_white = 1 - _ramp(np.ptp(measured[0, 1:]) + 5 * quiet.coherence, 0.7, 1.0)
    return power * max(_confidence(quiet.evenness, max(flatness[0], white_colour)), wholly_white)


def _confidence(evenness: float, flatness: float) -> float:
    """The share of the quiet power that is noise at all. A flat spectrum needs less evenness.

    Print has an evenness under 0.47, grass or gravel under 0.59, and a chequered pattern 1.
    Clipped or compressed noise also falls short of the Gaussian's 2/π.
    """
    least, enough = 0.56 - 0.08 * flatness, 0.62 - 0.045 * flatness
    return float(np.interp(evenness, (least, enough, 0.85, 0.95), (0, 1, 1, 0)))


def _correlated_share(quiet: Quiet, brightness: np.ndarray, white_colour: float) -> float:
    """A logistic model of how much of the power above the floor is noise."""
    log_odds = (
        2.6
        # Blurred noise falls steeply at fine scales, and texture at coarse ones.
        + 1.7 * np.clip(brightness[-3] - brightness[-1], 0, 3)
        - 2.6 * np.clip(brightness[1] - brightness[3], 0, 3)
        # Whatever blurs the noise in brightness blurs it in colour too.
        - 5.0 * white_colour
        # Noise has no direction, is alike in every patch, and is symmetric, unlike faint stars.
        - 11.0 * min(quiet.coherence, 0.4)
        - 2.2 * min(quiet.rise[0, 1:4].mean(), 1.5)
        - 1.7 * quiet.coupling
        - 20.0 * max(abs(quiet.skewness) - 0.1, 0)
        # In a small sample, texture passes these tests by chance.
        - 17.0 / np.sqrt(quiet.count)
    )
    return float(1 + np.tanh(log_odds / 2)) / 2


def _colour_whiteness(measured: np.ndarray) -> float:
    """From 0 to 1: how white the opponent colours are."""
    if len(measured) == 1:
        return 0.0
    colour = measured[1:].mean(axis=0)
    if colour[-1] < measured[0, -4] - _FAINT_COLOUR:
        return 0.0
    return float(1 - _ramp(colour[2:4].mean() - colour[-2:].mean(), 0.25, 0.6))


def _rise_correction(rise: np.ndarray, flatness: np.ndarray) -> np.ndarray:
    """From the quietest patches' power to the noise's, by the rise to the next quietest.

    In brightness a large rise is detail, and some of that is in the quietest too. Colour has
    little detail, and compression wipes its noise from some patches.
    """
    usual = np.minimum(rise, _USUAL_RISE)
    sloped = np.vstack([(1.3 * usual - 0.7 * (rise - usual))[:1], 0.9 * np.minimum(rise[1:], 1.5)])
    return flatness * usual[:, -1:] / 2 + (1 - flatness) * sloped


def _limit_slopes(spectrum: np.ndarray) -> np.ndarray:
    """Lower each band, from fine to coarse, to what the finer ones allow, and add frequency 0.

    The spectrum of noise levels off towards coarse scales, where that of detail climbs ever faster.
    """
    spectrum = spectrum.copy()
    factors = np.where(np.arange(len(spectrum)) == 0, 1, _COLOUR_FACTOR)
    for band in range(spectrum.shape[1] - 3, 0, -1):
        steepest = (-np.diff(spectrum[:, band + 1 :]) - _CHANCE_SLOPE).max(axis=1, initial=0)
        allowed = spectrum[:, band + 1] + steepest * _SLOPE_FACTORS[band] * factors
        spectrum[:, band] = np.minimum(spectrum[:, band], allowed)
    allowed = (spectrum[:, 1] - spectrum[:, 2] - _CHANCE_SLOPE) * _SLOPE_FACTORS[0] * factors
    slope = np.minimum(spectrum[:, 0] - spectrum[:, 1], allowed).clip(0, _STEEPEST_COARSE_SLOPE)
    spectrum[:, 0] = spectrum[:, 1] + slope
    # A patch blurs the spectrum, and so cannot see the peak that a slope leads to.
    return np.column_stack([spectrum[:, 0] + slope * np.sqrt(factors), spectrum])


def _ramp(value: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((value - low) / (high - low), 0, 1)
