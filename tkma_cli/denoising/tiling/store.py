"""Tiles of an image in memory, on threads."""

import numpy as np

from tkma_cli.denoising.tiling import tiles
from tkma_cli.denoising.tiling.passes import Pass, certify_tile, improve_tile
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.monitor import Monitor
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.runtime.buffers import Buffers
from tkma_cli.runtime.rounding import write_known
from tkma_cli.runtime.threads import Workers


class MemoryMosaic:
    def __init__(
        self,
        x: np.ndarray,
        out: np.ndarray,
        size: tuple[int, ...],
        workers: Workers,
        monitor: Monitor,
    ) -> None:
        self._x, self._out, self._size = x, out, size
        self._workers, self._monitor = workers, monitor
        self._space = x.shape[1:]
        self._dual = np.empty(0)
        self._buffers = Buffers()

    def improve(self, plan: Pass) -> Effort:
        if plan.number == 0:
            self._dual = np.empty((len(self._space), *self._x.shape), plan.dtype)
            cut = tiles.overlapping_tiles(self._space, self._size, tiles.HALO[len(self._space)])
        else:
            self._dual = self._dual.astype(plan.dtype, copy=False)
            cut = tiles.shifted_tiles(self._space, self._size, plan.number)

        def improve(tile: tiles.Tile) -> tuple[Effort, Certificate]:
            known = crop(self._dual, tile.window) if plan.number else None
            x = crop(self._x, tile.window)
            kept, effort, estimate = improve_tile(x, known, tile, plan, self._buffers)
            crop(self._dual, tile.kept)[...] = kept
            return effort, estimate

        efforts, so_far = [], Certificate()
        for effort, estimate in self._workers.each(improve, cut):
            efforts.append(effort)
            so_far += estimate
            if self._monitor.due():
                place = f"pass {plan.number + 1}, tile {len(efforts)} of {len(cut)}"
                self._monitor.show(Effort.side_by_side(efforts), so_far, None, place)
        return Effort.side_by_side(efforts)

    def certify(self, plan: Pass, effort: Effort) -> Certificate:
        def certify(tile: tiles.Tile) -> Certificate:
            x, dual = crop(self._x, tile.window), crop(self._dual, tile.window)
            image, share = certify_tile(x, dual, tile, plan, self._buffers)
            write_known(image, crop(self._out, tile.kept))
            return share

        cut = tiles.certifying_tiles(self._space, self._size)
        whole = sum(self._workers.each(certify, cut), Certificate())
        if self._monitor.due():
            self._monitor.show(effort, whole, self._out, f"pass {plan.number + 1}")
        return whole
