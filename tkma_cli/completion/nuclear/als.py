"""The sweep operator: alternating least squares (ALS) on the factors of X = UVᵀ."""

import math

import numpy as np

from tkma_cli.completion.nuclear.cells import Cells, padded_width
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.observed import blocks
from tkma_cli.engine.operator import ArraySpace
from tkma_cli.runtime import linalg
from tkma_cli.runtime.buffers import aligned_empty

# Dense work goes to the threads in pieces of about this many values.
_PIECE = 1 << 17


class Sweep(ArraySpace):
    """One ALS step on ½‖R‖² + ½·penalty·(‖U‖² + ‖V‖²). A vector is U stacked on V, zero-padded.

    `omega` is the over-relaxation factor. `objective` is that of the latest Tx.
    """

    def __init__(self, cells: Cells, penalty: float, rank: int, omega: float) -> None:
        self._cells, self._penalty, self._rank, self._omega = cells, penalty, rank, omega
        self._width = padded_width(rank, cells.lanes)
        self._pieces = [
            (side, part)
            for side, size in enumerate(cells.shape)
            for part in blocks(size, _PIECE // self._width)
        ]
        self.objective = math.inf

    def __call__(self, x: np.ndarray, /) -> np.ndarray:
        new = aligned_empty(x.shape, self._cells.dtype)
        new[:] = x
        left, right = self._split(new)
        self._cells.improve(0, left, right, self._penalty, self._omega)
        squared = self._cells.improve(1, right, left, self._penalty, self._omega)
        grams, overlaps = self._products(new, x)
        if not math.isfinite(squared + grams.sum() + overlaps.sum()):
            return np.full_like(x, np.nan)
        changes = _balancing(grams, overlaps, float(np.finfo(new.dtype).eps))
        self._transform(new, changes)
        self.objective = (squared + self._penalty * float(np.vdot(changes, grams @ changes))) / 2
        return new

    def stack(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        x = np.zeros((len(left) + len(right), self._width), self._cells.dtype)
        x[:, : left.shape[1]] = np.vstack([left, right])
        return x

    def matrix(self, x: np.ndarray) -> LowRank:
        return LowRank.from_product(*self._split(x[:, : self._rank]))

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height = self._cells.shape[0]
        return x[:height], x[height:]

    def _products(self, new: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(UᵀU, VᵀV) and (UᵀU₀, VᵀV₀), where `new` is (U, V) and `old` is (U₀, V₀)."""
        news, olds = self._split(new), self._split(old)

        def measure(piece: tuple[int, slice]) -> np.ndarray:
            side, part = piece
            factor = news[side][part]
            return np.array([factor.T @ factor, factor.T @ olds[side][part]])

        sums = np.zeros((2, 2, self._rank, self._rank))
        measured = self._cells.workers.map(measure, self._pieces)
        for (side, _), products in zip(self._pieces, measured, strict=True):
            sums[:, side] += products[:, : self._rank, : self._rank]
        return sums[0], sums[1]

    def _transform(self, x: np.ndarray, changes: np.ndarray) -> None:
        factors, padded = self._split(x), np.zeros((2, self._width, self._width), x.dtype)
        padded[:, : self._rank, : self._rank] = changes

        def apply(piece: tuple[int, slice]) -> None:
            side, part = piece
            factors[side][part] = factors[side][part] @ padded[side]

        self._cells.workers.map(apply, self._pieces)


def _balancing(grams: np.ndarray, overlaps: np.ndarray, epsilon: float) -> np.ndarray:
    """M and N with MNᵀ = I that give UM and VN equal Gram matrices, nearest the old factors."""
    # The floor prevents a division by zero in a vanishing direction. MNᵀ = I still holds.
    floor = (8 * epsilon * float(np.trace(grams.sum(axis=0))) + 1e-30) * np.eye(grams.shape[1])
    roots = linalg.cholesky(grams + floor)
    left, values, right = linalg.svd(roots[0].T @ roots[1])
    changes = np.array([roots[1] @ right.T, roots[0] @ left]) / np.sqrt(values)
    # Procrustes: rotate onto the old factors, so that successive iterates can be averaged.
    left, _, right = linalg.svd((changes.mT @ (overlaps + floor)).sum(axis=0))
    return changes @ (left @ right)
