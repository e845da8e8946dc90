"""Tiles of an image on disk, in blocks that a scheduler runs."""

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tiling.passes import Pass, solve_in_passes
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.model import Model
from tkma_cli.denoising.tv.solver import choose_precision
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.denoising.weight.sample import sample_tiles
from tkma_cli.outofcore import tasks
from tkma_cli.outofcore.frames import lazy_frames
from tkma_cli.outofcore.plan import tile_bytes
from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.tasks import Channel
from tkma_cli.outofcore.tiling import CERTIFYING
from tkma_cli.runtime.stage import RunStage, Stage


class BlockMosaic:
    def __init__(self, channel: Channel, folder: Path, run: RunStage) -> None:
        self._channel, self._folder, self._run = channel, folder, run
        self._tiling = channel.tiling
        self._dual: ScratchArray | None = None

    def improve(self, plan: Pass) -> Effort:
        folder = self._folder / f"dual-{self._channel.index}-{plan.number}"
        dual = tasks.dual_array(folder, self._tiling, plan)
        task = partial(tasks.improve_block, self._channel, plan, self._dual, dual)
        efforts = self._run_blocks(
            f"solving, pass {plan.number + 1}", task, plan.number, plan.dtype
        )
        self.discard_dual()
        self._dual = dual
        return Effort.side_by_side(Effort(*fields) for fields in efforts)

    def certify(self, plan: Pass, effort: Effort) -> Certificate:
        assert self._dual is not None
        task = partial(tasks.certify_block, self._channel, plan, self._dual)
        name = f"certifying, pass {plan.number + 1}"
        return _add_up(self._run_blocks(name, task, CERTIFYING, plan.dtype))

    def keep(self) -> Certificate:
        task = partial(tasks.keep_block, self._channel)
        return _add_up(self._run_blocks("copying", task, CERTIFYING, self._channel.x.dtype))

    def discard_dual(self) -> None:
        if self._dual is not None:
            shutil.rmtree(self._dual.folder, ignore_errors=True)

    def _run_blocks(
        self, name: str, task: Callable[[int], Any], turn: int, dtype: np.dtype
    ) -> Sequence[Any]:
        tiling = self._tiling
        if (channels := tiling.layout.length("C")) > 1:
            name += f", channel {self._channel.index + 1} of {channels}"
        task_bytes = tile_bytes(tiling.layout, tiling.size, dtype)
        return self._run(Stage(name, task, tiling.count_blocks(turn), task_bytes))


def solve_channel(
    channel: Channel, model: Model, settings: Settings, folder: Path, run: RunStage
) -> tuple[Effort, Certificate]:
    """Fill in the channel's part of the result. `folder` holds its duals meanwhile."""
    assert settings.goal is not None
    mosaic = BlockMosaic(channel, folder, run)
    if model.mu == 0:
        return Effort(), mosaic.keep()
    frames = lazy_frames(channel.x, channel.tiling, channel.index)
    dtype = choose_precision(sample_tiles(frames, np.random.default_rng(0)), model, settings)
    solved = solve_in_passes(mosaic, model, settings.method, settings.goal, settings.limits, dtype)
    mosaic.discard_dual()
    return solved


def _add_up(shares: Sequence[Any]) -> Certificate:
    return sum((Certificate(*fields) for fields in shares), Certificate())
