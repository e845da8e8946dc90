"""Choosing μ from the noisy image alone, by minimising SURE on a sample."""

import math

import numpy as np

from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import standardise
from tkma_cli.denoising.weight.sure import Sure, minimise
from tkma_cli.runtime.threads import SERIAL, Workers

# The values on which each μ is tried, twice as many in colour. A tiny image is repeated.
_FEWEST_VALUES, _MOST_VALUES = 2**14, 2**16
# From this many values on, the solver loads the compiled sweep anyway.
_SWEEP_VALUES = 2**19
# The most that the image's spread counts for, in units of the noise, so that nothing overflows.
_WIDEST_SPREAD = 1e6
# The best μ is usually near this share of the noise's amplitude at coarse scales.
_FIRST_GUESS = 0.6


def quickest_operator(values: int, is_one_of_many: bool) -> str:
    return "sweep" if is_one_of_many or values >= _SWEEP_VALUES else "gradient"


def choose_mu(
    tiles: np.ndarray,
    noise: Noise,
    tv: str,
    axis_weights: tuple[float, ...],
    *,
    operator: str = "gradient",
    seed: int = 0,
    workers: Workers = SERIAL,
) -> float:
    """The μ of least estimated error, for the image that `tiles` samples."""
    standard, _, scale = standardise(tiles)
    if scale == 0 or noise.sigma == 0:
        return 0.0
    picked = _pick_tiles(standard)
    probe = noise.draw(tiles[picked], np.random.default_rng(seed))
    in_sigmas = standard[picked] * min(scale / noise.sigma, _WIDEST_SPREAD)
    sure = Sure(in_sigmas, probe, tv, axis_weights, operator, noise.skewness)
    return noise.sigma * minimise(sure, _FIRST_GUESS * math.sqrt(noise.coarse_power), workers)


def _pick_tiles(tiles: np.ndarray) -> np.ndarray:
    """Indices that repeat or drop tiles to fit the limits, and keep the mix of plain and busy."""
    most = _MOST_VALUES * min(tiles.shape[1], 2)
    count = max(min(max(tiles.size, _FEWEST_VALUES), most) // tiles[0].size, 1)
    variances = np.nanvar(tiles.reshape(len(tiles), -1), axis=1)
    ranks = (2 * np.arange(count) + 1) * len(tiles) // (2 * count)
    return np.argsort(variances, kind="stable")[ranks]
