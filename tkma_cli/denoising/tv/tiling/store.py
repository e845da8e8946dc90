"""Tiles of an image in memory, on threads."""

import numpy as np

from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.monitor import Monitor
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Statistics
from tkma_cli.denoising.tv.tiling import tiles
from tkma_cli.denoising.tv.tiling.passes import Pass, certify_tile, improve_tile
from tkma_cli.runtime.buffers import Buffers
from tkma_cli.runtime.rounding import write_known
from tkma_cli.runtime.threads import Workers


class MemoryTileStore:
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

    def improve(self, this_pass: Pass) -> Statistics:
        if this_pass.number == 0:
            self._dual = np.empty((len(self._space), *self._x.shape), this_pass.dtype)
            cut = tiles.overlapping_tiles(self._space, self._size, tiles.HALO[len(self._space)])
        else:
            self._dual = self._dual.astype(this_pass.dtype, copy=False)
            cut = tiles.shifted_tiles(self._space, self._size, this_pass.number)

        def improve(tile: tiles.Tile) -> tuple[Statistics, Certificate]:
            known = crop(self._dual, tile.window) if this_pass.number else None
            x = crop(self._x, tile.window)
            kept, statistics, estimate = improve_tile(x, known, tile, this_pass, self._buffers)
            crop(self._dual, tile.kept)[...] = kept
            return statistics, estimate

        per_tile, so_far = [], Certificate()
        for statistics, estimate in self._workers.each(improve, cut):
            per_tile.append(statistics)
            so_far += estimate
            if self._monitor.due():
                place = f"pass {this_pass.number + 1}, tile {len(per_tile)} of {len(cut)}"
                self._monitor.show(Statistics.in_parallel(per_tile), so_far, None, place)
        return Statistics.in_parallel(per_tile)

    def certify(self, this_pass: Pass, statistics: Statistics) -> Certificate:
        def certify(tile: tiles.Tile) -> Certificate:
            x, dual = crop(self._x, tile.window), crop(self._dual, tile.window)
            image, share = certify_tile(x, dual, tile, this_pass, self._buffers)
            write_known(image, crop(self._out, tile.kept))
            return share

        cut = tiles.certifying_tiles(self._space, self._size)
        whole = sum(self._workers.each(certify, cut), Certificate())
        if self._monitor.due():
            self._monitor.show(statistics, whole, self._out, f"pass {this_pass.number + 1}")
        return whole
