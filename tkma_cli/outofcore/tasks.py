"""What one task does: it works through the tiles of a block, with one of them in memory.

A task never changes what it reads, so running it again gives the same files.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from tkma_cli.denoising.tiling.passes import Pass, certify_tile, improve_tile
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.tiling import CERTIFYING, Tiling
from tkma_cli.runtime.boxes import Box, Grid, lengths, within
from tkma_cli.runtime.buffers import Buffers
from tkma_cli.runtime.rounding import write_known


@dataclass(frozen=True)
class Channel:
    """All the frames that share one model. `x` and `result` hold every channel."""

    index: int
    tiling: Tiling
    x: ScratchArray
    result: ScratchArray


def input_array(folder: Path, dtype: np.dtype, tiling: Tiling, blocks: Grid) -> ScratchArray:
    """For the input, which is written in `blocks` that suit its file, and read with a halo."""
    pieces = tiling.pieces((0, -tiling.halo), (0, tiling.halo))
    return ScratchArray(folder, dtype, blocks, pieces, tiling.space_axes[0])


def result_array(folder: Path, dtype: np.dtype, tiling: Tiling) -> ScratchArray:
    blocks, pieces = tiling.blocks(CERTIFYING), tiling.pieces((CERTIFYING, 0))
    return ScratchArray(folder, dtype, blocks, pieces, tiling.space_axes[0])


def dual_array(folder: Path, tiling: Tiling, plan: Pass) -> ScratchArray:
    """For the dual after a pass: one axis for its components, and then the file's axes."""
    turn = plan.number
    # Where its own cells end, and the windows that certify it, and those of the next pass.
    cuts = (turn, 0), (CERTIFYING, -1), (CERTIFYING, 1), (turn + 1, 0), (turn + 1, 1)
    blocks, pieces = (
        Grid((len(tiling.size), *grid.shape), ((0,), *grid.starts))
        for grid in (tiling.blocks(turn), tiling.pieces(*cuts))
    )
    return ScratchArray(folder, plan.dtype, blocks, pieces, 1 + tiling.space_axes[0])


def fill_block(read: Callable[[Box], np.ndarray], x: ScratchArray, number: int) -> None:
    block = x.blocks[number]
    with x.writing(block) as write:
        write(block, read(block))


def improve_block(
    channel: Channel, plan: Pass, before: ScratchArray | None, after: ScratchArray, number: int
) -> tuple:
    """Returns the fields of the block's Effort."""
    tiling, buffers, efforts = channel.tiling, Buffers(), []
    block = tiling.block(plan.number, channel.index, number)
    with after.writing(_of_dual(block, tiling)) as write:
        for cell, tile in tiling.tiles_in(block, plan.number):
            window = tiling.with_space(cell, tile.window)
            x = tiling.arrange(channel.x.read(window))
            known = tiling.arrange(before.read(_of_dual(window, tiling))) if before else None
            kept, effort, _ = improve_tile(x, known, tile, plan, buffers)
            dual = buffers.take(lengths(_of_dual(cell, tiling)), plan.dtype)
            if known is not None:
                tiling.arrange(dual)[...] = crop(known, within(tiling.space(cell), tile.window))
            crop(tiling.arrange(dual), within(tile.kept, tiling.space(cell)))[...] = kept
            write(_of_dual(cell, tiling), dual)
            efforts.append(effort)
            del known, kept, dual  # The next tile takes over their memory.
    return astuple(Effort.side_by_side(efforts))


def certify_block(channel: Channel, plan: Pass, duals: ScratchArray, number: int) -> tuple:
    """Writes the block's image, and returns the fields of its share of the Certificate."""
    tiling, buffers, total = channel.tiling, Buffers(), Certificate()
    block = tiling.block(CERTIFYING, channel.index, number)
    with channel.result.writing(block) as write:
        for cell, tile in tiling.tiles_in(block, CERTIFYING):
            window = tiling.with_space(cell, tile.window)
            x, dual = channel.x.read(window), duals.read(_of_dual(window, tiling))
            image, share = certify_tile(
                tiling.arrange(x), tiling.arrange(dual), tile, plan, buffers
            )
            result = x[within(cell, window)]
            write_known(image, tiling.arrange(result))
            write(cell, result)
            total += share
    return astuple(total)


def keep_block(channel: Channel, number: int) -> tuple:
    """In place of all passes, where μ is 0."""
    tiling, values = channel.tiling, 0
    block = tiling.block(CERTIFYING, channel.index, number)
    with channel.result.writing(block) as write:
        for cell, _ in tiling.tiles_in(block, CERTIFYING):
            write(cell, x := channel.x.read(cell))
            values += x.size
    return astuple(Certificate(values))


def _of_dual(box: Box, tiling: Tiling) -> Box:
    return (slice(0, len(tiling.size)), *box)
