"""Variance-stabilising transforms, which give noise a standard deviation of about 1 everywhere.

An image is an array whose last two axes are rows and columns. NaN stays NaN.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from tkma_cli.denoising.noise import flux
from tkma_cli.denoising.noise.sample import as_float
from tkma_cli.runtime.errors import InputError

# Above this many counts, the asymptotic inverse of Anscombe's transform is exact to 1 in 10⁵.
_TABLED_COUNTS = 50


class Transform:
    """The identity, for Gaussian noise. `inverse` reads `halo` pixels around each that it gives."""

    kind: ClassVar[str] = "gaussian"
    units: ClassVar[str] = "the image's own units"
    halo: ClassVar[int] = 0

    def describe(self) -> str:
        return "Gaussian noise"

    def forward(self, image: np.ndarray) -> np.ndarray:
        return image

    def inverse(self, denoised: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """`denoised` in the image's units. `noisy` is the image before `forward`."""
        return denoised


class _Stabiliser(Transform, ABC):
    halo = flux.HALO

    @property
    @abstractmethod
    def zero(self) -> float:
        """The value at which the noise vanishes."""

    @abstractmethod
    def signal(self, denoised: np.ndarray) -> np.ndarray:
        """The height above `zero` whose transformed noisy values have the mean `denoised`."""

    @abstractmethod
    def deviation(self, signal: np.ndarray) -> np.ndarray:
        """The noise's standard deviation at this height above `zero`."""

    def inverse(self, denoised: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        signal = self.signal(as_float(denoised))
        return flux.restore_flux(signal, as_float(noisy) - self.zero, self.deviation) + self.zero


@dataclass(frozen=True)
class Anscombe(_Stabiliser):
    """For photon noise, whose variance is `gain`·(value − `offset`).

    Read noise of variance r acts as an offset that is lower by r/`gain`, so this is also the
    generalised transform. The inverse is Mäkitalo and Foi's exact unbiased one. Under about
    a photon a pixel, read noise biases that by `dark_bias`, which is added back.
    """

    gain: float
    offset: float
    dark_bias: float = 0.0

    kind = "photon"
    units = "units of 2·√((value − offset)/gain + 3/8)"

    @property
    def zero(self) -> float:
        return self.offset

    def describe(self) -> str:
        return f"photon noise, gain {self.gain:.3g}, offset {self.offset:.4g}"

    def forward(self, image: np.ndarray) -> np.ndarray:
        counts = (as_float(image) - self.offset) / self.gain
        return 2 * np.sqrt(np.maximum(counts + 3 / 8, 0))

    def signal(self, denoised: np.ndarray) -> np.ndarray:
        means, corrections = _poisson_corrections()
        correction = np.interp(denoised, means, corrections).astype(denoised.dtype)
        counts = np.maximum(denoised, 0) ** 2 / 4 - correction
        return self.gain * counts + self.dark_bias / (1 + np.maximum(counts, 0) ** 2)

    def deviation(self, signal: np.ndarray) -> np.ndarray:
        return self.gain * np.sqrt(np.maximum(signal / self.gain, 0) + 3 / 8)


@dataclass(frozen=True)
class Logarithm(_Stabiliser):
    """For speckle, whose standard deviation is `contrast` times the value.

    `floor` is added first, so that 0 has a logarithm. `spread` is the noise's standard deviation
    in the logarithm, and `bias` the ratio of its arithmetic mean to its geometric mean. Negative
    values are refused if `strict`, and otherwise count as 0.
    """

    contrast: float
    floor: float
    spread: float
    bias: float
    strict: bool

    kind = "speckle"
    units = "units of log(value), divided by the noise's standard deviation there"

    @property
    def zero(self) -> float:
        return -self.floor

    def describe(self) -> str:
        return f"speckle of {100 * self.contrast:.0f} % of the brightness"

    def forward(self, image: np.ndarray) -> np.ndarray:
        values = as_float(image)
        if self.strict:
            refuse_negative(values)
        return np.log1p(np.maximum(values, 0) / self.floor) / self.spread

    def signal(self, denoised: np.ndarray) -> np.ndarray:
        return self.bias * self.floor * np.exp(self.spread * denoised)

    def deviation(self, signal: np.ndarray) -> np.ndarray:
        return self.contrast * signal


def refuse_negative(values: np.ndarray) -> None:
    if (values < 0).any():
        raise InputError(
            f"The image has negative values, such as {np.nanmin(values):.4g}, but speckle "
            "multiplies a brightness that cannot be negative. If the values are decibels or "
            "logarithms, or a background was subtracted, pass --noise gaussian."
        )


@cache
def _poisson_corrections() -> tuple[np.ndarray, np.ndarray]:
    """For Poisson counts of rising mean λ: the mean D of their transform, and D²/4 − λ."""
    rates = np.linspace(0, np.sqrt(_TABLED_COUNTS), 200) ** 2
    counts = np.arange(3 * _TABLED_COUNTS)
    ratios = np.column_stack([np.exp(-rates), rates[:, None] / counts[1:]])
    means = np.cumprod(ratios, axis=1) @ (2 * np.sqrt(counts + 3 / 8))
    return means, means**2 / 4 - rates
