"""What one task does: it works through the tiles of a block, with one of them in memory.

A task never changes what it reads, so running it again gives the same files.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Statistics
from tkma_cli.denoising.tv.tiling.passes import Pass, certify_tile, improve_tile
from tkma_cli.denoising.workspace import Counts, TileFunction, TileTask, blank, write_tile
from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.tiling import CERTIFYING, Tiling
from tkma_cli.runtime.boxes import Box, Grid, lengths, within
from tkma_cli.runtime.buffers import Buffers
from tkma_cli.runtime.rounding import write_known


@dataclass(frozen=True)
class ChannelArrays:
    """All the frames that share one model. `x` and `result` hold every channel."""

    index: int
    tiling: Tiling
    x: ScratchArray
    result: ScratchArray


def input_array(folder: Path, dtype: np.dtype, tiling: Tiling, blocks: Grid) -> ScratchArray:
    """For the input, which is written in `blocks` that suit its file, and read with a halo."""
    pieces = tiling.pieces((0, -tiling.halo), (0, tiling.halo))
    return ScratchArray(folder, dtype, blocks, pieces, tiling.space_axes[0])


def image_array(folder: Path, dtype: np.dtype, tiling: Tiling) -> ScratchArray:
    """For what a stage writes, tile by tile, and the next may read with a halo."""
    pieces = tiling.pieces((CERTIFYING, 0), (0, -tiling.halo), (0, tiling.halo))
    return ScratchArray(folder, dtype, tiling.blocks(CERTIFYING), pieces, tiling.space_axes[0])


def dual_array(folder: Path, tiling: Tiling, this_pass: Pass) -> ScratchArray:
    """For the dual after a pass: one axis for its components, and then the file's axes."""
    number = this_pass.number
    # Cut at the edges of this pass's cells, of the certificate's windows and of the next pass's.
    cuts = (number, 0), (CERTIFYING, -1), (CERTIFYING, 1), (number + 1, 0), (number + 1, 1)
    blocks, pieces = (
        Grid((len(tiling.size), *grid.shape), ((0,), *grid.starts))
        for grid in (tiling.blocks(number), tiling.pieces(*cuts))
    )
    return ScratchArray(folder, this_pass.dtype, blocks, pieces, 1 + tiling.space_axes[0])


def copy_block(read: Callable[[Box], np.ndarray], x: ScratchArray, number: int) -> None:
    block = x.blocks[number]
    with x.writing(block) as write:
        write(block, read(block))


def scan_block(function: Callable[[np.ndarray], list], x: ScratchArray, number: int) -> list:
    return function(x[x.blocks[number]])


def apply_to_block(
    function: TileFunction, tiling: Tiling, out: ScratchArray, number: int
) -> Counts:
    """The blocks of all channels are numbered together."""
    channel, number = divmod(number, tiling.count_blocks(CERTIFYING))
    block = tiling.block(CERTIFYING, channel, number)
    counts: Counter[str] = Counter()
    with out.writing(block) as write:
        for cell, tile in tiling.tiles_in(block, CERTIFYING):
            values, counted = function(TileTask(channel, tiling.layout.frame_at(cell), tile.kept))
            stored = blank(lengths(cell), out.dtype)
            write_tile(values, tiling.arrange(stored))
            write(cell, stored)
            counts.update(counted)
    return dict(counts)


def improve_block(
    channel: ChannelArrays,
    this_pass: Pass,
    before: ScratchArray | None,
    after: ScratchArray,
    number: int,
) -> tuple:
    """Returns the fields of the block's Statistics."""
    tiling, buffers, per_tile = channel.tiling, Buffers(), []
    block = tiling.block(this_pass.number, channel.index, number)
    with after.writing(_of_dual(block, tiling)) as write:
        for cell, tile in tiling.tiles_in(block, this_pass.number):
            window = tiling.with_space(cell, tile.window)
            x = tiling.arrange(channel.x[window])
            known = tiling.arrange(before[_of_dual(window, tiling)]) if before else None
            kept, statistics, _ = improve_tile(x, known, tile, this_pass, buffers)
            dual = buffers.take(lengths(_of_dual(cell, tiling)), this_pass.dtype)
            if known is not None:
                tiling.arrange(dual)[...] = crop(known, within(tiling.space(cell), tile.window))
            crop(tiling.arrange(dual), within(tile.kept, tiling.space(cell)))[...] = kept
            write(_of_dual(cell, tiling), dual)
            per_tile.append(statistics)
            del known, kept, dual  # Frees their buffers for the next tile.
    return astuple(Statistics.in_parallel(per_tile))


def certify_block(
    channel: ChannelArrays, this_pass: Pass, duals: ScratchArray, number: int
) -> tuple:
    """Writes the block's image, and returns the fields of its share of the Certificate."""
    tiling, buffers, total = channel.tiling, Buffers(), Certificate()
    block = tiling.block(CERTIFYING, channel.index, number)
    with channel.result.writing(block) as write:
        for cell, tile in tiling.tiles_in(block, CERTIFYING):
            window = tiling.with_space(cell, tile.window)
            x, dual = channel.x[window], duals[_of_dual(window, tiling)]
            image, share = certify_tile(
                tiling.arrange(x), tiling.arrange(dual), tile, this_pass, buffers
            )
            result = x[within(cell, window)].astype(channel.result.dtype, copy=False)
            write_known(image, tiling.arrange(result))
            write(cell, result)
            total += share
    return astuple(total)


def keep_block(channel: ChannelArrays, number: int) -> tuple:
    """Copies x to the result, for μ = 0."""
    tiling, values = channel.tiling, 0
    block = tiling.block(CERTIFYING, channel.index, number)
    with channel.result.writing(block) as write:
        for cell, _ in tiling.tiles_in(block, CERTIFYING):
            write(cell, x := channel.x[cell])
            values += x.size
    return astuple(Certificate(values))


def _of_dual(box: Box, tiling: Tiling) -> Box:
    return (slice(0, len(tiling.size)), *box)
