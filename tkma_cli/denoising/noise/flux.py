"""Giving back the flux that denoising under a transform takes from bright features.

Smoothing keeps the sum of the transformed values. The inverse transform is convex, so the sum of
the values themselves falls wherever a peak was lowered.
"""

from collections.abc import Callable

import numpy as np

_RADIUS = 3
# Three blurs follow each other, and each is two boxes.
HALO = 6 * _RADIUS
# A pixel's weight is its height above its surroundings, plus this share of the noise.
_PLAIN_WEIGHT = 0.05


def restore_flux(
    denoised: np.ndarray, noisy: np.ndarray, deviation: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Share each pixel's residual among the pixels around it, and mostly among the peaks.

    The result has the sum of `noisy`. `deviation` gives the noise's level at a brightness.
    """
    result = np.empty_like(denoised)
    for plane in np.ndindex(denoised.shape[:-2]):
        known = np.isfinite(denoised[plane])
        values = np.where(known, denoised[plane], 0)
        surroundings = _divide(_blur(values), _blur(known.astype(values.dtype)))
        heights = np.maximum(values - surroundings, 0)
        weights = known * (heights + _PLAIN_WEIGHT * deviation(values))
        residual = np.nan_to_num(noisy[plane] - denoised[plane])
        result[plane] = denoised[plane] + weights * _blur(_divide(residual, _blur(weights)))
    return result


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _blur(plane: np.ndarray) -> np.ndarray:
    """Sums under a tent, with zeros beyond the edges."""
    sums = np.pad(plane, 2 * _RADIUS)
    for _ in range(4):
        length = len(sums) - 2 * _RADIUS
        total = sums[:length].copy(order="K")
        for shift in range(1, 2 * _RADIUS + 1):
            total += sums[shift : shift + length]
        sums = total.T
    return sums
