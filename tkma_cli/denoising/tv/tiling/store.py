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

# The dual is most of the memory. From this many values on, it is kept in 16-bit fixed point, as
# long as the tolerance is at least this share of μ. The certificate is that of the stored dual.
_FEWEST_TO_QUANTISE, _LEAST_TOLERANCE = 2**24, 0.015
_STEPS = 2**15 - 1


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

    def improve(self, this_pass: Pass) -> Statistics:
        # The buffers go before the result is written, which lowers the peak of memory.
        dtype, buffers = self._storage_type(this_pass), Buffers()
        if this_pass.number == 0:
            self._dual = np.empty((len(self._space), *self._x.shape), dtype)
            cut = tiles.overlapping_tiles(self._space, self._size, tiles.HALO[len(self._space)])
        else:
            if dtype != np.int16:
                self._dual = _as_floats(self._dual).astype(dtype, copy=False)
            cut = tiles.shifted_tiles(self._space, self._size, this_pass.number)

        def improve(tile: tiles.Tile) -> tuple[Statistics, Certificate]:
            known = _as_floats(crop(self._dual, tile.window)) if this_pass.number else None
            x = crop(self._x, tile.window)
            kept, statistics, estimate = improve_tile(x, known, tile, this_pass, buffers)
            _store(kept, crop(self._dual, tile.kept))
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
            x, dual = crop(self._x, tile.window), _as_floats(crop(self._dual, tile.window))
            image, share = certify_tile(x, dual, tile, this_pass, buffers)
            write_known(image, crop(self._out, tile.kept))
            return share

        cut, buffers = tiles.certifying_tiles(self._space, self._size), Buffers()
        whole = sum(self._workers.each(certify, cut), Certificate())
        if self._monitor.due():
            self._monitor.show(statistics, whole, self._out, f"pass {this_pass.number + 1}")
        return whole

    def _storage_type(self, this_pass: Pass) -> np.dtype:
        allowed = this_pass.tolerance.max_error
        is_loose = allowed is None or allowed >= _LEAST_TOLERANCE * this_pass.model.mu
        is_large = len(self._space) * self._x.size >= _FEWEST_TO_QUANTISE
        return np.dtype(np.int16) if is_loose and is_large else this_pass.dtype


def _store(dual: np.ndarray, out: np.ndarray) -> None:
    """Fixed point is rounded towards zero, which keeps a dual feasible."""
    np.multiply(dual, _STEPS if out.dtype == np.int16 else 1, out=out, casting="unsafe")


def _as_floats(dual: np.ndarray) -> np.ndarray:
    return np.divide(dual, _STEPS, dtype=np.float32) if dual.dtype == np.int16 else dual
