"""How the noise's level differs between the frames of a stack."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tkma_cli.denoising.noise.local.blocks import cut_blocks, measure_blocks
from tkma_cli.denoising.noise.sample import sample_tiles, standardise

_PIXELS_PER_FRAME = 2**14
# Of a long stack, this many frames are measured first, and the others only if those differ.
_FIRST_FRAMES = 32
# Levels within this factor of each other share one μ at little loss.
_TOLERATED_RATIO = 2.0
# Power at middle frequencies over that at the highest. Beyond this, detail hides the noise.
_STEEPEST = 30.0


def frame_levels(frames: Sequence[Any]) -> np.ndarray:
    """Each frame's noise relative to the median frame's, or all ones if they are alike."""
    ones = np.ones(len(frames))
    if len(frames) == 1:
        return ones
    count = min(len(frames), _FIRST_FRAMES)
    first = np.random.default_rng(0).choice(len(frames), count, replace=False)
    measured = {index: _level(frames[index]) for index in first.tolist()}
    positive = [level for level in measured.values() if level > 0]
    if not positive or max(positive) <= _TOLERATED_RATIO * min(positive):
        return ones
    levels = np.array([measured.get(at) or _level(frame) for at, frame in enumerate(frames)])
    return np.where(levels > 0, levels / np.median(levels[levels > 0]), 1)


def _level(frame: Any) -> float:
    """The finest detail's amplitude in the plainer half of a frame. 0 if that is not noise."""
    tiles, _, scale = standardise(sample_tiles([frame], most_pixels=_PIXELS_PER_FRAME))
    blocks = measure_blocks(cut_blocks(tiles))
    if not blocks.means.size:
        return 0.0
    plain = blocks.middle <= np.median(blocks.middle)
    fine, middle = blocks.fine[plain].mean(), blocks.middle[plain].mean()
    return scale * float(np.sqrt(fine)) if middle < _STEEPEST * fine else 0.0
