"""Choosing μ from the noisy image alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tkma_cli.denoising.settings import Settings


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
    """One weight for all `frames`, each (colours, *space)."""
    if sigma is None:
        box = tuple(slice(max(n // 2 - 128, 0), n // 2 + 128) for n in frames[0].shape)
        with np.errstate(invalid="ignore"):
            detail = np.diff(np.diff(np.asarray(frames[0][box], float)), axis=-2)
        known = abs(detail[np.isfinite(detail)])
        sigma = float(np.median(known)) / 1.349 if known.size else 0.0
    return Choice(0.7 * sigma, sigma)
