"""Filling in the holes of an image, tile by tile."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from tkma_cli.denoising.patches.inpainting import inpaint
from tkma_cli.denoising.patches.refinement import halo
from tkma_cli.denoising.patches.smooth import fill_smoothly
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.stages.views import HOLE
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.tiling.tiles import grow
from tkma_cli.denoising.workspace import Counts, TileTask, Workspace
from tkma_cli.runtime.boxes import overlap, within
from tkma_cli.runtime.messages import note, warn

# The area that is read around a tile's wide holes stops growing once it has this many pixels.
_MOST_PIXELS = 2**22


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
    is_whole_frame = tile.shape == x.layout.frame_shape
    window = task.read(x, margin) if is_whole_frame else _with_wide_holes_filled(x, task, margin)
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


def _with_wide_holes_filled(x: Stack, task: TileTask, margin: int) -> np.ndarray:
    """The tile and its margin, with a smooth fill in the middle of each wide hole.

    That fill depends on pixels beyond the margin. So that tiles meet, each makes it from the same
    box: the one around the hole.
    """
    space = x.layout.frame_shape[1:]
    window, reach = grow(task.box, margin, margin, space), margin
    while True:
        area, values = grow(task.box, reach, reach, space), task.read(x, reach)
        middles = ndimage.minimum_filter((values == HOLE).any(axis=0), 2 * (margin // 3) + 1)
        labels, _ = ndimage.label(middles)
        extents, boxes = ndimage.find_objects(labels), {}
        for label in np.setdiff1d(labels[within(window, area)], 0):
            spans = zip(extents[label - 1], area, strict=True)
            extent = tuple(slice(at.start + part.start, at.start + part.stop) for part, at in spans)
            boxes[label] = grow(extent, margin, margin, space)
        if all(overlap(box, area) == box for box in boxes.values()) or labels.size >= _MOST_PIXELS:
            break
        reach *= 2
    filled = values.copy()
    for label, box in boxes.items():
        inner = within(overlap(box, area), area)
        holes = crop(values, inner) == HOLE
        smooth = fill_smoothly(crop(values, inner), holes)
        np.copyto(crop(filled, inner), smooth, where=holes & (labels[inner] == label))
    return crop(filled, within(window, area))
