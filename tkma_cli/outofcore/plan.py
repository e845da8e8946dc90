"""Fitting a run into a bound on its memory: the size of a tile, and how many run at once."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.tv.tiling.tiles import tile_size
from tkma_cli.formats.large.lazy import copy_bytes
from tkma_cli.outofcore.tiling import Tiling, window_values
from tkma_cli.runtime.boxes import Shape
from tkma_cli.runtime.memory import available_memory
from tkma_cli.runtime.threads import count_cores

# Python with its libraries loaded, and what compiling the kernels leaves behind.
RESERVED_BYTES = 320 * 10**6
# A block is a few seconds of work: cheap to redo, and long compared with scheduling it.
_BLOCK_VALUES = 2**25
_MOST_TILES_PER_BLOCK = 1024
# A smaller image gets smaller blocks, so that all threads have some.
_FEWEST_BLOCKS = 128
# Below this, a tile is mostly halo.
_SHORTEST_SIDE = {2: 128, 3: 40}
# A tile holds this many duals and images at a time, padding and copies in transit included.
_DUALS, _IMAGES = 10, 8
# Each of those arrays may be rounded up to whole huge pages.
_ROUNDING_BYTES = 20 * 10**6
_USUAL_TILE_VALUES, _USUAL_TILE_BYTES = 2**20, 200
# The memory of each thread that tries a μ on the sample.
CHOOSING_BYTES = 90 * 10**6
_FLOAT64 = np.dtype(np.float64)


def tile_bytes(layout: Layout, size: Shape, dtype: np.dtype) -> int:
    arrays = _DUALS * len(size) + _IMAGES
    return arrays * window_values(layout, size) * dtype.itemsize + _ROUNDING_BYTES


def least_memory(tiling: Tiling, chunk_bytes: int) -> int:
    """For one task at a time, in float64, which a slow solve falls back on."""
    tile = tile_bytes(tiling.layout, tiling.size, _FLOAT64)
    return RESERVED_BYTES + max(tile, copy_bytes(chunk_bytes))


def memory_to_solve_whole(
    values: int, stored_bytes: int, bytes_per_value: int, threads: int | None
) -> int:
    """Without blocks: the input, its result, the solver's arrays and a tile for each thread."""
    in_tiles = min(values, (threads or count_cores()) * _USUAL_TILE_VALUES) * _USUAL_TILE_BYTES
    return RESERVED_BYTES + 2 * stored_bytes + values * bytes_per_value + in_tiles


def disk_bytes(layout: Layout, image_bytes: int, copies: int, output_bytes: int) -> int:
    """The input, the stages' copies and the result, and two duals or else the output."""
    dual = 4 * len(layout.space) * math.prod(layout.shape) // layout.length("C")
    floats = copies * max(image_bytes, 4 * math.prod(layout.shape))
    return image_bytes + floats + output_bytes + max(2 * dual, output_bytes)


@dataclass(frozen=True)
class Allowance:
    """The memory of the whole process, and the most threads that it may use."""

    memory: int
    threads: int

    @classmethod
    def within(cls, memory: int | None, threads: int | None) -> Self:
        """Without `--memory`, half of what is available."""
        free = available_memory()
        memory = RESERVED_BYTES + free // 2 if memory is None else min(memory, free)
        return cls(memory, threads or count_cores())

    def tasks_at_once(self, task_bytes: int) -> int:
        return max(1, min(self.threads, (self.memory - RESERVED_BYTES) // task_bytes))


def plan_tiling(layout: Layout, memory: int) -> Tiling:
    """The usual tiles, or smaller ones if one would not fit. The same for any thread count."""
    shape = layout.frame_shape
    size = list(tile_size(shape))
    while RESERVED_BYTES + tile_bytes(layout, tuple(size), _FLOAT64) > memory:
        axis = int(np.argmax(size))
        if size[axis] <= _SHORTEST_SIDE[len(size)]:
            break
        length = shape[1 + axis]
        size[axis] = math.ceil(length / math.ceil(length / (0.8 * size[axis])))
    block_values = min(
        _BLOCK_VALUES, math.prod(layout.shape) // layout.length("C") // _FEWEST_BLOCKS
    )
    tiles_per_block = block_values // (shape[0] * math.prod(size))
    return Tiling(layout, tuple(size), max(1, min(tiles_per_block, _MOST_TILES_PER_BLOCK)))
