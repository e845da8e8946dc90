"""Recognising a raw Bayer mosaic that its file does not label."""

from typing import Any

import numpy as np

from tkma_cli.denoising.noise.sample import sample_tiles, standardise

_SAMPLED_PIXELS, _SHORTEST_EDGE = 2**15, 16
# A peak counts from this many times the median amplitude at high frequencies.
_PEAK_RATIO = 8.0


def is_mosaic(frame: Any) -> bool:
    """Whether most of a frame (colours, *space) repeats every 2×2 pixels as a colour filter does.

    The filter puts a peak in the spectrum at the highest diagonal frequency, or at the highest
    along both axes. Stripes and interlacing have a peak along one axis only.
    """
    if len(frame.shape) != 3 or frame.shape[0] != 1 or min(frame.shape[1:]) < _SHORTEST_EDGE:
        return False
    tiles, _, scale = standardise(sample_tiles([frame], most_pixels=_SAMPLED_PIXELS))
    if scale == 0:
        return False
    rows, columns = (length // 2 for length in tiles.shape[2:])
    centred = tiles - np.nanmean(tiles, axis=(2, 3), keepdims=True)
    planes = np.nan_to_num(centred[:, 0, : 2 * rows, : 2 * columns])
    window = np.outer(np.hanning(2 * rows), np.hanning(2 * columns))
    amplitudes = abs(np.fft.rfft2(planes * window))
    along_axes = np.minimum(amplitudes[:, rows, 0], amplitudes[:, 0, columns])
    peaks = np.maximum(amplitudes[:, rows, columns], along_axes)
    usual = np.median(amplitudes[:, :, columns // 2 :], axis=(1, 2))
    # The second bound keeps rounding error in a flat tile from counting as a peak.
    found = (peaks > _PEAK_RATIO * usual) & (peaks > 0.01 * amplitudes.max(axis=(1, 2)))
    return bool(found.mean() > 0.5)
