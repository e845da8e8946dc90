"""The observed cells in CSR and CSC form, with compiled kernels that run on threads."""

from itertools import pairwise
from typing import Any

import numpy as np

from tkma_cli.completion.nuclear import kernels
from tkma_cli.completion.nuclear.cells import CG_STEPS, Residual, padded_width
from tkma_cli.completion.observed import Observed
from tkma_cli.runtime.buffers import aligned_empty
from tkma_cli.runtime.lanes import WIDTH
from tkma_cli.runtime.threads import SERIAL, Workers

# The least work that is worth handing to a thread, in cells.
_CHUNK_CELLS = 100_000
_MOST_CHUNKS = 64
# The fixed cost of a row, in cells.
_ROW_COST = 12


class Compressed:
    """The cells in CSR form, cut into chunks of equal work that do not depend on the threads."""

    def __init__(self, observed: Observed, dtype: type[np.floating]) -> None:
        counts = observed.row_counts
        self.starts = np.append(0, np.cumsum(counts))
        self.indices = np.empty(len(observed), np.int32)
        # The kernels read whole SIMD vectors, so they read past the last cell.
        self.values = np.zeros(len(observed) + WIDTH, dtype)
        kernels.compress(observed.rows, observed.columns, observed.values, *self.arrays)
        work = self.starts + _ROW_COST * np.arange(len(self.starts))
        pieces = min(1 << max(int(work[-1]) // _CHUNK_CELLS, 1).bit_length() - 1, _MOST_CHUNKS)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], pieces + 1))).tolist()
        self.chunks = list(pairwise(cuts))
        self.longest = {(first, last): int(counts[first:last].max()) for first, last in self.chunks}

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.starts, self.indices, self.values


class SparseCells:
    lanes = WIDTH

    def __init__(self, observed: Observed, dtype: type[np.floating], workers: Workers) -> None:
        self.shape, self.dtype, self.workers = observed.shape, dtype, workers
        self.sides = workers.map(
            lambda cells: Compressed(cells, dtype), [observed, observed.transposed()]
        )
        self.counts = np.diff(self.sides[0].starts), np.diff(self.sides[1].starts)

    def improve(
        self, side: int, own: np.ndarray, other: np.ndarray, ridge: float, omega: float
    ) -> float:
        cells = self.sides[side]

        def job(chunk: tuple[int, int]) -> float:
            longest = cells.longest[chunk]
            scratch = aligned_empty((kernels.SCRATCH_ROWS + longest, own.shape[1]), self.dtype)
            vectors = aligned_empty((3, padded_width(longest + 2 * WIDTH, WIDTH)), self.dtype)
            rule, work = (float(ridge), CG_STEPS, float(omega)), (scratch, *vectors)
            return kernels.improve_rows(cells.arrays, *chunk, own, other, rule, work)

        return sum(self.workers.map(job, cells.chunks))

    def residual(self, left: np.ndarray, right: np.ndarray) -> Residual:
        return _SparseResidual(self, _padded(left), _padded(right))


class _SparseResidual:
    def __init__(self, cells: SparseCells, left: np.ndarray, right: np.ndarray) -> None:
        self._cells, self._factors = cells, (left, right)
        self._errors: dict[int, np.ndarray] = {}
        self.squared, self.alignment = self._compute(0)

    def times(self, block: np.ndarray, side: int = 0) -> np.ndarray:
        if side not in self._errors:
            self._compute(side)
        cells, padded = self._cells.sides[side], _padded(block)
        arrays = cells.starts, cells.indices, self._errors[side]
        out = aligned_empty((self._cells.shape[side], padded.shape[1]), np.float64)
        self._cells.workers.map(
            lambda chunk: kernels.multiply(*arrays, *chunk, padded, out), cells.chunks
        )
        return out[:, : block.shape[1]]

    def _compute(self, side: int) -> Any:
        cells = self._cells.sides[side]
        errors = self._errors[side] = np.empty_like(cells.values)
        factors = self._factors[side], self._factors[1 - side]
        sums = self._cells.workers.map(
            lambda chunk: kernels.residuals(*cells.arrays, *chunk, *factors, errors), cells.chunks
        )
        return np.sum(sums, axis=0).tolist()


def _padded(factor: np.ndarray) -> np.ndarray:
    rank = factor.shape[1]
    padded = aligned_empty((len(factor), padded_width(rank, WIDTH)), np.float64)
    padded[:, :rank], padded[:, rank:] = factor, 0
    return padded


def warm_up(dtype: type[np.floating]) -> None:
    """Run each kernel on one cell, which compiles it or loads it from disk."""
    cells = SparseCells(Observed(np.zeros(1), np.zeros(1), np.ones(1), (1, 1)), dtype, SERIAL)
    factor = np.ones((1, WIDTH), dtype)
    cells.improve(0, factor.copy(), factor, 1.0, 1.0)
    cells.residual(factor, factor).times(factor)
