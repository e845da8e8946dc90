"""The tiles and blocks of each pass, as boxes in the file's own axes.

The tiles are those of an image in memory. They are found axis by axis, since a terabyte has too
many to list. A cell is what one tile writes, and a block is the cells of one task.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.tv.tiling import tiles
from tkma_cli.denoising.tv.tiling.tiles import Tile
from tkma_cli.runtime.boxes import Box, Grid, Shape, grow_evenly

# Stands for a pass's number, to ask for the tiles of the certificate, which do not overlap.
CERTIFYING = -1
# The sweep pads each row to a multiple of this.
_ROW = 32


@dataclass(frozen=True)
class Tiling:
    """`size` is a tile's, along the axes of `layout.space`."""

    layout: Layout
    size: Shape
    tiles_per_block: int

    @cached_property
    def space_axes(self) -> list[int]:
        return [self.layout.axes.index(letter) for letter in self.layout.space]

    @property
    def halo(self) -> int:
        return tiles.HALO[len(self.size)]

    def for_layout(self, layout: Layout) -> "Tiling":
        """For the same image at another size, as the planes of a mosaic are."""
        sizes = zip(self.size, self.layout.frame_shape[1:], layout.frame_shape[1:], strict=True)
        size = tuple(math.ceil(step * new / old) for step, old, new in sizes)
        return Tiling(layout, size, self.tiles_per_block)

    def cells(self, pass_number: int) -> Grid:
        axes, shape = self.layout.axes, self.layout.shape
        starts: list[Sequence[int]] = [
            range(1 if letter == "S" else n) for letter, n in zip(axes, shape, strict=True)
        ]
        for axis, line in zip(self.space_axes, self._lines(pass_number), strict=True):
            starts[axis] = tuple(line)
        return Grid(shape, tuple(starts))

    def blocks(self, pass_number: int) -> Grid:
        """A block lies in one channel. It spans several frames only if it holds them whole."""
        cells = self.cells(pass_number)
        counts = tuple(
            1 if a == "C" else n for a, n in zip(self.layout.axes, cells.counts, strict=True)
        )
        unit = (1,) * len(counts)
        return cells.coarsened(grow_evenly(unit, counts, self.tiles_per_block, self.space_axes))

    def block(self, pass_number: int, channel: int, number: int) -> Box:
        """One of a channel's `count_blocks`."""
        return self._blocks_of(pass_number, channel)[number]

    def count_blocks(self, pass_number: int) -> int:
        return len(self._blocks_of(pass_number, 0))

    def pieces(self, *cuts: tuple[int, int]) -> Grid:
        """The pieces of a `ScratchArray`: frames, cut along all but the first axis of space.

        A cut is a pass's number, and a distance from the edges of that pass's cells.
        """
        starts = list(self.cells(CERTIFYING).starts)
        starts[self.space_axes[0]] = (0,)
        for axis in self.space_axes[1:]:
            places = {
                edge + by
                for pass_number, by in cuts
                for edge in self.cells(pass_number).starts[axis][1:]
            }
            starts[axis] = (0, *sorted(at for at in places if 0 < at < self.layout.shape[axis]))
        return Grid(self.layout.shape, tuple(starts))

    def tiles_in(self, block: Box, pass_number: int) -> Iterator[tuple[Box, Tile]]:
        """Each cell of a block, and its tile."""
        lines = self._lines(pass_number)
        for cell in self.cells(pass_number).touching(block):
            along = [line[part.start] for line, part in zip(lines, self.space(cell), strict=True)]
            window, free, kept = zip(*along, strict=True)
            yield cell, Tile(window, free, kept)

    def space(self, box: Box) -> Box:
        return tuple(box[axis] for axis in self.space_axes)

    def with_space(self, box: Box, space: Box) -> Box:
        replaced = dict(zip(self.space_axes, space, strict=True))
        return tuple(replaced.get(axis, part) for axis, part in enumerate(box))

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """A box of one frame, after any leading axes, as a view (..., colours, *space)."""
        axes = self.layout.axes
        leading = values.ndim - len(axes)
        last = [leading + axes.index(a) for a in "S" + self.layout.space if a in axes]
        moved = np.moveaxis(values, last, range(-len(last), 0))
        return moved.reshape(*values.shape[:leading], -1, *moved.shape[-len(self.size) :])

    def _blocks_of(self, pass_number: int, channel: int) -> Grid:
        blocks = self.blocks(pass_number)
        if "C" not in self.layout.axes:
            return blocks
        axis = self.layout.axes.index("C")
        shape, starts = list(blocks.shape), list(blocks.starts)
        shape[axis], starts[axis] = channel + 1, (channel,)
        return Grid(tuple(shape), tuple(starts))

    def _lines(self, pass_number: int) -> list[dict[int, tuple[slice, slice, slice]]]:
        return [
            _line(self.layout.shape[axis], step, len(self.size), pass_number)
            for axis, step in zip(self.space_axes, self.size, strict=True)
        ]


def window_values(layout: Layout, size: Shape) -> int:
    """The most values in a tile's window, with the border and the padding that the sweep adds."""
    colours, *space = layout.frame_shape
    grown = (step + 2 * tiles.HALO[len(size)] for step in size)
    *others, columns = map(min, grown, space)
    return colours * math.prod(n + 2 for n in others) * math.ceil((columns + 2) / _ROW) * _ROW


@lru_cache(maxsize=32)
def _line(
    length: int, step: int, axes: int, pass_number: int
) -> dict[int, tuple[slice, slice, slice]]:
    """Along one axis, by the start of its cell: each tile's window, free and kept spans."""
    space, size = ((first,) + (1,) * (axes - 1) for first in (length, step))
    if pass_number == CERTIFYING:
        cut = tiles.certifying_tiles(space, size)
    elif pass_number == 0:
        cut = tiles.overlapping_tiles(space, size, tiles.HALO[axes])
    else:
        cut = tiles.shifted_tiles(space, size, pass_number)
    # A shifted tile's cell includes the face that it holds fixed.
    return {
        (tile.window if pass_number > 0 else tile.kept)[0].start: (
            tile.window[0],
            tile.free[0],
            tile.kept[0],
        )
        for tile in cut
    }
