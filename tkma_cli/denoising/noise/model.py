"""A description of noise: its level, its spectrum, and how it varies with brightness."""

from dataclasses import dataclass, field, replace

import numpy as np

from tkma_cli.denoising.noise.local.spectrum import (
    local_brightness,
    repeated_lines,
    to_colours,
    to_planes,
)
from tkma_cli.runtime import linalg


@dataclass(frozen=True)
class Noise:
    """Gaussian noise that is alike in all directions, and independent between slices.

    Attributes
    ----------
    sigma
        The standard deviation at a gain of 1, in the data's units, as an RMS over the colours.
    spectrum
        (opponent channels, frequencies) of power, in units of `sigma` squared.
    correlation
        Between the opponent channels. Unequal noise in the colours leads to it.
    frequencies
        From 0 upwards. 1 is the highest along an axis.
    levels, gains
        At each level of brightness (the mean of the colours), the factor on the power. Three
        quarters of the image have a gain of at most 1.
    skewness
        Of its values. It is large at under a photon a pixel, where the noise is far from Gaussian.
    is_faint
        Whether it was estimated, and is so weak beside the image's contrast that it may be texture.
    """

    sigma: float
    spectrum: np.ndarray
    correlation: np.ndarray
    frequencies: np.ndarray = field(default_factory=lambda: np.zeros(1))
    levels: np.ndarray = field(default_factory=lambda: np.zeros(1))
    gains: np.ndarray = field(default_factory=lambda: np.ones(1))
    skewness: float = 0.0
    is_faint: bool = False

    @classmethod
    def white(cls, sigma: float, colours: int) -> "Noise":
        return cls(sigma, np.ones((colours, 1)), np.eye(colours))

    @property
    def coarse_power(self) -> float:
        """The spectrum's coarsest band, over all channels."""
        return float(self.spectrum[:, :2][:, -1].mean())

    def scaled(self, factor: float) -> "Noise":
        return replace(self, sigma=self.sigma * factor)

    def power(self, plane: tuple[int, ...]) -> np.ndarray:
        """The spectrum at each frequency of a plane's Fourier transform: (channels, *plane)."""
        radius = 2 * np.hypot.outer(*map(np.fft.fftfreq, plane))
        amplitudes = [np.interp(radius, self.frequencies, row) for row in self.spectrum**0.5]
        return np.square(amplitudes)

    def draw(self, tiles: np.ndarray, random: "np.random.Generator") -> np.ndarray:
        """Such noise for these tiles, in units of `sigma`.

        Only its phases are random, which lowers the variance of an estimate made with it.
        """
        planes = to_planes(tiles)
        phases = np.fft.fft2(random.standard_normal(planes.shape))
        phases *= 1 / abs(phases)
        phases = np.einsum("kc,pcyx->pkyx", linalg.cholesky(self.correlation), phases)
        shaped = np.fft.ifft2(phases * np.sqrt(self.power(planes.shape[2:])), norm="ortho").real
        gain = np.interp(local_brightness(planes), self.levels, self.gains)
        drawn = shaped * np.sqrt(gain)[:, None]
        for axis in (1, 2):
            if planes.shape[1 + axis] > 1:
                drawn = _repeat_lines(drawn, planes[:, 0], axis)
        return to_colours(drawn, tiles.shape)


def _repeat_lines(noise: np.ndarray, brightness: np.ndarray, axis: int) -> np.ndarray:
    """Where an image was enlarged by repeating rows or columns, its noise repeats with them."""
    repeated = np.insert(repeated_lines(brightness, axis), 0, False, axis)
    sources = np.maximum.accumulate(np.indices(repeated.shape)[axis] * ~repeated, axis)
    return np.take_along_axis(noise, sources[:, None], 1 + axis)
