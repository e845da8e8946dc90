"""The mean and the fine-scale variance of small blocks, in each colour on its own."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tkma_cli.denoising.noise.local.spectrum import EDGE, window_shape
from tkma_cli.denoising.tv.model import cosine_basis

_STRIDE = 4


@dataclass(frozen=True)
class Blocks:
    """`fine` and `middle` are the power in the highest frequencies, and in the next highest.

    For white noise both are its variance. Detail shows mostly in `middle`.
    """

    means: np.ndarray
    fine: np.ndarray
    middle: np.ndarray


def cut_blocks(tiles: np.ndarray) -> np.ndarray:
    """(blocks, rows, columns): those that vary and are mostly known, with NaN for the rest."""
    shape = window_shape(tiles.shape[-2:], EDGE)
    windows = sliding_window_view(tiles, shape, axis=(-2, -1))
    blocks = windows[..., ::_STRIDE, ::_STRIDE, :, :].reshape(-1, *shape)
    known = np.isfinite(blocks).sum(axis=(1, 2))
    varies = np.fmax.reduce(blocks, axis=(1, 2)) > np.fmin.reduce(blocks, axis=(1, 2))
    return blocks[varies & (known >= max(known.max(initial=0) // 2, 4))]


def measure_blocks(blocks: np.ndarray) -> Blocks:
    rows, columns = blocks.shape[1:]
    known = np.isfinite(blocks)
    counts = known.sum(axis=(1, 2))
    means = np.nansum(blocks, axis=(1, 2)) / counts
    centred = np.where(known, blocks - means[:, None, None], 0)
    power = (cosine_basis(rows) @ centred @ cosine_basis(columns).T) ** 2
    power = power.reshape(-1, rows * columns) * ((rows * columns - 1) / (counts - 1))[:, None]
    frequencies = np.add.outer(np.arange(rows) / rows, np.arange(columns) / columns)
    order = np.argsort(frequencies, axis=None, kind="stable")
    _, middle, fine = np.array_split(order, 3)
    return Blocks(
        means, *(power[:, band].sum(axis=1) / max(len(band), 1) for band in (fine, middle))
    )
