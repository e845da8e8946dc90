"""Giving back the flux that denoising under a transform takes from bright features.

Smoothing keeps the sum of the transformed values. The inverse transform is convex, so the sum of
the values themselves falls wherever a peak was lowered.
"""

from collections.abc import Callable

import numpy as np

# A tent is two boxes of the first radius. The second is that of one wide box.
_RADIUS, _WIDE_RADIUS = 3, 16
HALO = 4 * _RADIUS + _WIDE_RADIUS
# The standard deviation of white noise's mean under the tent, over that of a pixel.
_TENT_NOISE = 0.096
# A mean residual within this many of its standard deviations is left to the wide box. The
# threshold falls as the local mean rises over the background, since that is where flux is lost.
_CONTRASTS, _THRESHOLDS = (1.2, 1.5), (2.0, 0.2)
# A pixel's weight is its height above the background, plus this share of the noise.
_PLAIN_WEIGHT = 0.1


def restore_flux(
    denoised: np.ndarray, noisy: np.ndarray, deviation: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Both are 0 where there is no light. `deviation` gives the noise at a brightness."""
    result = np.empty_like(denoised)
    for plane in np.ndindex(denoised.shape[:-2]):
        result[plane] = denoised[plane] + _correction(denoised[plane], noisy[plane], deviation)
    return result


def _correction(
    denoised: np.ndarray, noisy: np.ndarray, deviation: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A local loss that noise does not explain goes to the peaks there. The rest is spread wide."""
    known = np.isfinite(denoised).astype(denoised.dtype)
    values, counts = np.nan_to_num(denoised), _tent(known)

    def local_mean(plane: np.ndarray) -> np.ndarray:
        return _divide(_tent(plane * known), counts) * known

    means = local_mean(values)
    background = local_mean(np.minimum(values, means))
    residual, noise = local_mean(np.nan_to_num(noisy - denoised)), deviation(background)
    # The non-negative garrote: small values go, and large ones are hardly shrunk.
    threshold = np.interp(_divide(means, background), _CONTRASTS, _THRESHOLDS).astype(known.dtype)
    significance = _divide(abs(residual), threshold * _TENT_NOISE * noise)
    loss = residual * (1 - 1 / np.maximum(significance, 1) ** 2)
    heights = np.maximum(values - background, 0) + _PLAIN_WEIGHT * noise
    to_peaks = heights * _divide(loss, local_mean(heights))
    weights = deviation(values) * known
    rest = _divide(_box(residual - loss, _WIDE_RADIUS), _box(weights, _WIDE_RADIUS))
    return to_peaks + weights * rest


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _tent(plane: np.ndarray) -> np.ndarray:
    return _box(_box(plane, _RADIUS), _RADIUS)


def _box(plane: np.ndarray, radius: int) -> np.ndarray:
    """The sum of the square around each pixel, with zeros beyond the edges."""
    sums = np.pad(plane, radius)
    for _ in range(2):
        length = len(sums) - 2 * radius
        total = sums[:length].copy(order="K")
        for shift in range(1, 2 * radius + 1):
            total += sums[shift : shift + length]
        sums = total.T
    return sums
