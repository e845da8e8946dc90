"""Telling Gaussian noise, photon noise and speckle apart, by how variance follows brightness."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.denoising.noise.local.blocks import Blocks, cut_blocks, measure_blocks
from tkma_cli.denoising.noise.local.spectrum import group_by_brightness
from tkma_cli.denoising.noise.sample import standardise
from tkma_cli.denoising.noise.transforms import Anscombe, Logarithm, Transform, refuse_negative
from tkma_cli.runtime.messages import note

_MOST_LEVELS, _FEWEST_AT_LEVEL, _FEWEST_LEVELS = 16, 24, 3
# The variance must grow by this factor from dark to bright for a transform to be worth while.
# Clipping at black makes the variance of Gaussian noise grow too, by up to 3.
_LEAST_GROWTH, _LEAST_CLIPPED_GROWTH = 1.6, 3.5
# In natural logarithms of the variance: the largest misfit of a law that is accepted.
_LARGEST_MISFIT = 0.15
# Power at middle frequencies over that at the highest, up to which noise counts as white.
_WHITE_SLOPE = 1.35
# Speckle from this contrast on is recognised even where neighbours are correlated.
_STRONG_CONTRAST = 0.15
# If this share of the values is the lowest, that value stands for no photons.
_EMPTY_SHARE = 0.02
# The logarithm's floor, as a share of the brightness of the darkest blocks.
_FLOOR = 0.05


@dataclass(frozen=True)
class _Curve:
    """At rising levels of brightness: the noise's variance, a weight, and the spectrum's slope."""

    means: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray

    def misfit(self, predicted: np.ndarray) -> float:
        """The mean absolute log ratio to the best multiple of `predicted`."""
        if predicted.min() <= 0:
            return np.inf
        ratios = np.log(self.variances / predicted)
        return float((abs(ratios[:, None] - ratios) @ self.weights).min())

    def fit_line(self) -> tuple[float, float]:
        """The slope and intercept, with errors relative to the variance and outliers discounted."""
        weights = np.sqrt(self.weights) / self.variances
        for _ in range(5):
            slope, intercept = np.polyfit(self.means, self.variances, 1, w=weights)
            expected = np.maximum(slope * self.means + intercept, self.variances.min())
            errors = np.maximum(abs(self.variances / expected - 1), 0.05)
            weights = np.sqrt(self.weights / errors) / expected
        return float(slope), float(intercept)


def find_transform(tiles: np.ndarray, kind: str | None = None) -> Transform:
    """The transform for a sample's noise, of the given kind or else of the kind that fits."""
    if kind == "gaussian":
        return Transform()
    if kind == "speckle":
        refuse_negative(tiles)
    standard, offset, scale = standardise(tiles)
    blocks = measure_blocks(cut_blocks(standard))
    if not (blocks.fine > 0).any():
        return Transform()
    curve, lowest = _variance_curve(blocks), float(np.nanmin(standard))
    has_negatives = bool((tiles < 0).any())
    has_floor = np.count_nonzero(standard == lowest) > _EMPTY_SHARE * np.isfinite(standard).sum()
    growth = _LEAST_CLIPPED_GROWTH if has_floor else _LEAST_GROWTH
    chosen = kind or _choose_kind(curve, None if has_negatives else -offset / scale, growth)
    if chosen == "speckle":
        return _fit_logarithm(tiles, strict=kind is not None)
    if chosen == "gaussian":
        return Transform()
    if has_floor:
        zero = lowest
    elif len(curve.means) >= _FEWEST_LEVELS and (line := curve.fit_line())[0] > 0:
        zero = min(-line[1] / line[0], curve.means[0] - curve.variances[0] / line[0] / 2)
    else:
        note("The noise does not grow with brightness, so it is treated as Gaussian.")
        return Transform()
    gain = np.exp(np.log(curve.variances / (curve.means - zero)) @ curve.weights)
    return Anscombe(float(gain * scale), float(zero * scale + offset))


def _variance_curve(blocks: Blocks) -> _Curve:
    rows = []
    usable = np.flatnonzero(blocks.fine > 0)
    for group in group_by_brightness(blocks.means[usable], _MOST_LEVELS, _FEWEST_AT_LEVEL):
        means, fine, middle = (x[usable[group]] for x in (blocks.means, blocks.fine, blocks.middle))
        # Chosen by other frequencies than are measured, so that the choice does not bias them.
        plain = middle <= 2 * np.quantile(middle, 0.3)
        variance = fine[plain].mean()
        slope = np.median(middle[plain] / fine[plain])
        rows.append((means[plain].mean(), variance, plain.sum() ** 0.5 / max(slope, 1) ** 2, slope))
    means, variances, weights, slopes = np.transpose(rows)
    return _Curve(means, variances, weights / weights.sum(), slopes)


def _choose_kind(curve: _Curve, black: float | None, least_growth: float) -> str:
    """`black` is where the value 0 lies on the curve's scale, or None if values are negative."""
    if len(curve.means) < _FEWEST_LEVELS or np.ptp(curve.means) < 1e-6:
        return "gaussian"
    slope, intercept = curve.fit_line()
    white = np.log(curve.slopes) @ curve.weights < np.log(_WHITE_SLOPE)
    laws = {"photon": slope * curve.means + intercept} if white else {}
    if black is not None:
        squares = (curve.means - black) ** 2
        if white or np.median(curve.variances / squares) > _STRONG_CONTRAST**2:
            laws["speckle"] = squares
    misfits = {
        name: curve.misfit(law) for name, law in laws.items() if law[-1] > least_growth * law[0]
    }
    # A law must fit well, and clearly better than a constant variance does.
    misfits["gaussian"] = min(curve.misfit(np.ones(len(curve.means))) / 2, _LARGEST_MISFIT)
    return min(misfits, key=misfits.__getitem__)


def _fit_logarithm(tiles: np.ndarray, strict: bool) -> Logarithm:
    """From the plainer blocks, so that no distribution need be assumed for the speckle."""
    blocks = cut_blocks(tiles)
    floor = _FLOOR * float(np.quantile(np.nanmean(blocks, axis=(1, 2)), 0.05))
    logarithms = np.log1p(blocks / floor)
    measured = measure_blocks(logarithms)
    variances = np.nanvar(logarithms, axis=(1, 2))
    plain = variances <= 2 * np.quantile(variances, 0.3)
    ratios = np.exp(logarithms[plain] - measured.means[plain, None, None])
    bias = float(np.nanmean(ratios))
    spread = float(np.sqrt(variances[plain].mean()))
    return Logarithm(float(np.nanstd(ratios)) / bias, floor, spread, bias, strict)
