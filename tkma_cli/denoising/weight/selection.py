"""Choosing μ from the noisy image alone: estimate the noise, then minimise SURE on a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tkma_cli.denoising.noise.estimate import Noise, estimate_noise
from tkma_cli.denoising.noise.spectrum import measure_patches
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.model import cosine_basis
from tkma_cli.denoising.weight.sample import resample, sample_tiles
from tkma_cli.denoising.weight.sure import Risk, find_least
from tkma_cli.runtime.threads import Workers

# The values on which each μ is tried, twice as many in colour. A tiny image is repeated.
_FEWEST_VALUES, _MOST_VALUES = 2**14, 2**16
# From this many values on, the solver loads the compiled sweep anyway.
_SWEEP_VALUES = 2**19
# In units of the image's spread: weaker noise is rounding, and larger values would overflow.
_WEAKEST_NOISE, _LARGEST_VALUE = 1e-6, 1e12
# The best μ is usually near this share of the noise's amplitude at coarse scales.
_FIRST_GUESS = 0.6


@dataclass(frozen=True)
class Choice:
    """The weight, and the noise's standard deviation, both in the data's units."""

    mu: float
    sigma: float


def choose_weight(
    frames: Sequence[Any],
    tv: str,
    axis_weights: tuple[float, ...],
    sigma: float | None,
    seed: int,
    settings: Settings,
) -> Choice:
    """One weight for all `frames`, each (colours, *space). Of `settings`, only threads count."""
    random = np.random.default_rng(seed)
    tiles, unit = _standardise(sample_tiles(frames, random))
    if unit == 0 or sigma == 0:
        return Choice(0.0, sigma or 0.0)
    # Colours that share no constraint are measured apart, so that each keeps its own level.
    colours = range(tiles.shape[1])
    groups = [slice(None)] if tv == "colour" else [slice(at, at + 1) for at in colours]
    noises = [_find_noise(tiles[:, group]) for group in groups]
    level = math.sqrt(np.mean([noise.sigma(tiles.shape[-2:]) ** 2 for noise in noises]))
    if sigma is None and level < _WEAKEST_NOISE:
        return Choice(0.0, 0.0)
    sigma = sigma or level * unit
    # A given σ sets the level. The noise keeps the shape that was found, if the two roughly agree.
    if sigma / 2 < level * unit < 2 * sigma:
        noises = [noise.scaled(1 / level) for noise in noises]
    else:
        noises = [Noise.white(np.ones(len(noise.spectrum))) for noise in noises]

    tiles = resample(tiles, _FEWEST_VALUES, _MOST_VALUES * min(len(colours), 2))
    probe = np.hstack(
        [_draw(noise, tiles[:, at], random) for noise, at in zip(noises, groups, strict=True)]
    )
    large = len(frames) * math.prod(frames[0].shape) >= _SWEEP_VALUES
    tiles *= min(unit / sigma, 1 / _WEAKEST_NOISE)
    risk = Risk(tiles, probe, tv, axis_weights, "sweep" if large else "gradient")
    start = _FIRST_GUESS * math.sqrt(np.mean([noise.coarse_power for noise in noises]))
    with Workers(settings.threads) as workers:
        return Choice(find_least(risk, start, workers) * sigma, sigma)


def _standardise(tiles: np.ndarray) -> tuple[np.ndarray, float]:
    """The tiles freed of their offset and scale, and that scale: 0 if they are constant."""
    known = tiles[np.isfinite(tiles)]
    if known.size == 0 or known.min() == known.max():
        return tiles, 0.0
    middle = np.median(known)
    distances = abs(known - middle)
    unit = float(np.median(distances[distances > 0]))
    with np.errstate(over="ignore"):
        return np.clip((tiles - middle) / unit, -_LARGEST_VALUE, _LARGEST_VALUE), unit


def _find_noise(tiles: np.ndarray) -> Noise:
    patches = measure_patches(_to_planes(tiles))
    return estimate_noise(patches) if patches else Noise.white(np.zeros(tiles.shape[1]))


def _draw(noise: Noise, tiles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    planes = noise.draw(_to_planes(tiles), random)
    by_tile = planes.reshape(len(tiles), *tiles.shape[2:-2], *planes.shape[1:])
    return np.einsum("kc,t...kyx->tc...yx", cosine_basis(tiles.shape[1]), by_tile)


def _to_planes(tiles: np.ndarray) -> np.ndarray:
    """Every slice of every tile, as brightness and opponent colours."""
    mixed = np.einsum("kc,tc...yx->t...kyx", cosine_basis(tiles.shape[1]), tiles)
    return mixed.reshape(-1, *mixed.shape[-3:])
