"""Filling in the holes of an image, tile by tile."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from tkma_cli.denoising.patches.inpainting import inpaint
from tkma_cli.denoising.patches.refinement import halo
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.stages.views import HOLE
from tkma_cli.denoising.workspace import Counts, TileTask, Workspace
from tkma_cli.runtime.messages import note, warn

# The fill of a hole that is narrower than this depends only on pixels nearby.
_WIDE = 15
# A tile's window stops growing around a wide hole once it has this many values.
_MOST_VALUES = 2**22


def fill_holes(x: Stack, best: bool, sigmas: Sequence[float], workspace: Workspace) -> Stack:
    """`sigmas` is the noise in each channel."""
    out = workspace.allocate("filled", x, x.values.dtype)
    counts = workspace.apply("filling", partial(_fill, x, best, sigmas), out, uses_threads=True)
    note(f"Pixels filled in: {counts['filled']:,}.")
    if counts["left"]:
        warn(f"{counts['left']:,} pixels have no known pixel near them, and stay as they are.")
    return out


def _fill(
    x: Stack, best: bool, sigmas: Sequence[float], task: TileTask
) -> tuple[np.ndarray, Counts]:
    tile = task.read(x)
    holes = tile == HOLE
    if not holes.any():
        return tile, {}
    margin = halo(len(task.box))
    window = task.read(x, margin)
    # Tiles that share a wide hole must each see all of it, or their fills would not meet.
    while window.size < _MOST_VALUES and _cuts_wide_hole(
        window, task, margin, x.layout.frame_shape
    ):
        margin *= 2
        window = task.read(x, margin)
    filled = inpaint(
        np.where(window == HOLE, np.nan, window),
        window == HOLE,
        best=best,
        sigma=sigmas[task.channel],
        origin=task.origin(margin),
        workers=task.workers,
        advance=task.advance,
    )
    tile = np.where(holes, task.crop(filled, margin), tile)
    left = int((holes & np.isnan(tile)).any(axis=0).sum())
    return tile, {"filled": int(holes.any(axis=0).sum()) - left, "left": left}


def _cuts_wide_hole(
    window: np.ndarray, task: TileTask, margin: int, frame_shape: tuple[int, ...]
) -> bool:
    """Whether a wide hole of the tile reaches a side of the window that lies inside the frame."""
    sides = [
        (axis, side)
        for axis, (start, length) in enumerate(
            zip(task.origin(margin), window.shape[1:], strict=True)
        )
        for side, is_inside in ((0, start > 0), (-1, start + length < frame_shape[1 + axis]))
        if is_inside
    ]
    if not sides:
        return False
    labels, _ = ndimage.label(ndimage.minimum_filter((window == HOLE).any(axis=0), _WIDE))
    own = np.setdiff1d(task.crop(labels, margin), 0)
    return any(np.isin(labels.take(side, axis), own).any() for axis, side in sides)
