"""The covariance of noise between the values of a patch."""

import numpy as np

from tkma_cli.denoising.noise.model import Noise

# The spectrum is sampled at this many frequencies along each axis.
_GRID = 48
# Noise whose correlations are all below this is taken as white, which saves a matrix product.
_WHITE_WITHIN = 0.03
# This share of the noise is taken as white, so that a band with no noise leaves an inverse.
_WHITE_SHARE = 0.02
# Between neighbouring pixels.
_STRONG = 0.25


class Autocorrelation:
    """`deviations` is the noise's standard deviation in each opponent channel, over its sigma."""

    def __init__(self, noise: Noise) -> None:
        power = noise.power((_GRID, _GRID))
        variances = power.mean(axis=(1, 2))
        self.deviations = np.sqrt(np.maximum(variances, 1e-4 * variances.max()))
        amplitudes = np.sqrt(power) / self.deviations[:, None, None]
        by_lag = np.fft.ifft2(amplitudes[:, None] * amplitudes).real
        self._by_lag = (1 - _WHITE_SHARE) * noise.correlation[:, :, None, None] * by_lag

    @property
    def is_strong(self) -> bool:
        return bool(self._by_lag[..., 0, 1].max() > _STRONG)

    def within(self, channels: range, patch: tuple[int, ...]) -> np.ndarray | None:
        """The correlations of a block (channels, *patch), or None if it is white."""
        colour, *place = np.indices((len(channels), *patch)).reshape(4, -1)
        colour += channels.start
        depth, down, across = (abs(np.subtract.outer(along, along)) for along in place)
        matrix = self._by_lag[colour[:, None], colour, down, across] * (depth == 0)
        np.fill_diagonal(matrix, 0)
        return matrix + np.eye(len(matrix)) if abs(matrix).max() > _WHITE_WITHIN else None
