"""The pipeline's workspace on disk: scratch arrays, worked through in blocks by a scheduler."""

import math
import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.phases import choose_precision
from tkma_cli.denoising.tv.solver import Solution
from tkma_cli.denoising.tv.statistics import Statistics
from tkma_cli.denoising.tv.tiling.passes import Pass, solve_in_passes
from tkma_cli.denoising.workspace import TileFunction
from tkma_cli.outofcore import tasks
from tkma_cli.outofcore.plan import copy_bytes, tile_bytes
from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.tiling import CERTIFYING, Tiling
from tkma_cli.runtime.boxes import lengths
from tkma_cli.runtime.stage import RunStage, Stage


@dataclass(frozen=True)
class OnDisk:
    """`run` skips the tasks that an interrupted run has finished."""

    folder: Path
    tiling: Tiling
    run: RunStage

    def allocate(self, name: str, like: Stack, dtype: np.dtype) -> Stack:
        tiling = self.tiling.for_layout(like.layout)
        return replace(like, values=tasks.image_array(self.folder / name, dtype, tiling))

    def scan(self, name: str, function: Callable[[np.ndarray], list], values: Any) -> list:
        task = partial(tasks.scan_block, function, values)
        task_bytes = copy_bytes(math.prod(lengths(values.blocks[0])) * values.dtype.itemsize)
        return list(
            chain.from_iterable(self.run(Stage(name, task, len(values.blocks), task_bytes)))
        )

    def apply(
        self, name: str, function: TileFunction, out: Stack, uses_threads: bool = False
    ) -> Counter[str]:
        tiling = self.tiling.for_layout(out.layout)
        task = partial(tasks.apply_to_block, function, tiling, out.values)
        count = len(out.channels) * tiling.count_blocks(CERTIFYING)
        task_bytes = tile_bytes(tiling.layout, tiling.size, np.dtype(np.float64))
        return sum(map(Counter, self.run(Stage(name, task, count, task_bytes))), Counter())

    def minimise(
        self, x: Stack, models: Sequence[RofModel], options: SolverOptions, out: Stack
    ) -> Solution:
        solutions, tiling = [], self.tiling.for_layout(x.layout)
        for channel, model in enumerate(models):
            arrays = tasks.ChannelArrays(channel, tiling, x.values, out.values)
            store = _DiskTileStore(arrays, self.folder, self.run)
            if model.mu == 0:
                solutions.append(Solution(Statistics(), store.copy()))
                continue
            dtype = choose_precision(sample_tiles(x.frames(channel)), model, options)
            solutions.append(Solution(*solve_in_passes(store, model, options, dtype)))
            store.discard_dual()
        return Solution.join(solutions)


class _DiskTileStore:
    """The `TileStore` of one channel. `folder` holds the dual of its latest pass."""

    def __init__(self, channel: tasks.ChannelArrays, folder: Path, run: RunStage) -> None:
        self._channel, self._folder, self._run = channel, folder, run
        self._dual: ScratchArray | None = None

    def improve(self, this_pass: Pass) -> Statistics:
        channel, number = self._channel, this_pass.number
        folder = self._folder / f"dual-{channel.index}-{number}"
        dual = tasks.dual_array(folder, channel.tiling, this_pass)
        task = partial(tasks.improve_block, channel, this_pass, self._dual, dual)
        per_block = self._run_blocks(f"solving, pass {number + 1}", task, number, this_pass.dtype)
        self.discard_dual()
        self._dual = dual
        return Statistics.in_parallel(Statistics(*fields) for fields in per_block)

    def certify(self, this_pass: Pass, statistics: Statistics) -> Certificate:
        assert self._dual is not None
        task = partial(tasks.certify_block, self._channel, this_pass, self._dual)
        name = f"certifying, pass {this_pass.number + 1}"
        return _add_up(self._run_blocks(name, task, CERTIFYING, this_pass.dtype))

    def copy(self) -> Certificate:
        task = partial(tasks.keep_block, self._channel)
        return _add_up(self._run_blocks("copying", task, CERTIFYING, self._channel.x.dtype))

    def discard_dual(self) -> None:
        if self._dual is not None:
            shutil.rmtree(self._dual.folder, ignore_errors=True)

    def _run_blocks(
        self, name: str, task: Callable[[int], Any], pass_number: int, dtype: np.dtype
    ) -> Sequence[Any]:
        tiling = self._channel.tiling
        if (channels := tiling.layout.length("C")) > 1:
            name += f", channel {self._channel.index + 1} of {channels}"
        task_bytes = tile_bytes(tiling.layout, tiling.size, dtype)
        return self._run(Stage(name, task, tiling.count_blocks(pass_number), task_bytes))


def _add_up(shares: Sequence[Any]) -> Certificate:
    return sum((Certificate(*fields) for fields in shares), Certificate())
