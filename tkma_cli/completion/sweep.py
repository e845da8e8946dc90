"""The sweep operator: alternating ridge steps on the factors of X = UVᵀ."""

import math
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.cells import Cells, RowRidges, aligned_empty, padded_width
from tkma_cli.completion.lowrank import LowRank, svd
from tkma_cli.completion.observed import blocks
from tkma_cli.engine.operator import ArraySpace

# Dense work goes to the threads in pieces of about this many values.
_PIECE = 1 << 17


@dataclass(frozen=True)
class Ridge:
    """½‖R‖² + ½·penalty·Σ weight·‖factor‖², over rows and columns.

    A weight is (cells in that row / cells in a typical row)^power. With `offsets`, the ridges of a
    row's and of a column's offset, those are fitted along with the factors.
    """

    penalty: float
    power: float = 0.0
    offsets: tuple[float, float] | None = None

    def per_count(self, counts: np.ndarray) -> float:
        """A row with c cells has this ridge × c^power."""
        return self.penalty / float(np.average(counts**self.power, weights=counts))


class Sweep(ArraySpace):
    """A vector is U stacked on V. `objective` is that of the latest Tx.

    Offsets ride in two more lanes: (b, 1) in U against (1, c) in V.
    """

    def __init__(self, cells: Cells, ridge: Ridge, rank: int) -> None:
        self._cells, self._ridge, self._rank = cells, ridge, rank
        self._height = cells.shape[0]
        self._width = padded_width(rank + (2 if ridge.offsets else 0), cells.lanes)
        self._ridges = self._row_ridges(0), self._row_ridges(1)
        self._pieces = [
            (side, part)
            for side, size in enumerate(cells.shape)
            for part in blocks(size, _PIECE // self._width)
        ]
        self.objective = math.inf

    def __call__(self, x: np.ndarray, /) -> np.ndarray:
        new = aligned_empty(x.shape, self._cells.dtype)
        new[:] = x
        left, right = self.split(new)
        if self._ridge.offsets:
            left[:, self._rank + 1] = right[:, self._rank] = 1
        self._cells.improve(0, left, right, self._ridges[0])
        squared = self._cells.improve(1, right, left, self._ridges[1])
        if not math.isfinite(squared):
            return np.full_like(x, np.nan)
        self.objective = (squared + self._rebalance(new, x) + self._offset_cost(new)) / 2
        return new

    def stack(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The vector of these factors, filled up with zeros."""
        x = np.zeros((len(left) + len(right), self._width), self._cells.dtype)
        given = left.shape[1]
        x[: self._height, :given], x[self._height :, :given] = left, right
        if self._ridge.offsets:
            x[: self._height, self._rank + 1] = x[self._height :, self._rank] = 1
        return x

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: self._height], x[self._height :]

    def factors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = self.split(x)
        return left[:, : self._rank], right[:, : self._rank]

    def offsets(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = self.split(x)
        return left[:, self._rank], right[:, self._rank + 1]

    def matrix(self, x: np.ndarray) -> LowRank:
        return LowRank.from_product(*self.factors(x))

    def _row_ridges(self, side: int) -> RowRidges:
        counts, ridge = self._cells.counts[side], self._ridge
        lanes = np.zeros((3, self._width), self._cells.dtype)
        lanes[0, : self._rank] = lanes[2, : self._rank] = 1
        if ridge.offsets:
            lanes[1:, self._rank + side] = ridge.offsets[side], 1
        rows = ridge.per_count(counts) * np.maximum(counts, 1.0) ** ridge.power
        return RowRidges(rows.astype(self._cells.dtype), lanes)

    def _offset_cost(self, x: np.ndarray) -> float:
        if not self._ridge.offsets:
            return 0.0
        pairs = zip(self._ridge.offsets, self.offsets(x), strict=True)
        return sum(ridge * float(np.square(offsets, dtype=float).sum()) for ridge, offsets in pairs)

    def _rebalance(self, new: np.ndarray, old: np.ndarray) -> float:
        """Make `new` the cheapest factors of its product that lie nearest `old`; return their cost."""
        rank, workers = self._rank, self._cells.workers
        news, olds = self.split(new), self.split(old)

        def measure(piece: tuple[int, slice]) -> np.ndarray:
            side, part = piece
            factor = news[side][part]
            weighted = factor * self._ridges[side].rows[part, None] if self._ridge.power else factor
            return np.array([weighted.T @ factor, factor.T @ olds[side][part]])

        sums = np.zeros((2, 2, rank, rank))
        for (side, _), products in zip(
            self._pieces, workers.map(measure, self._pieces), strict=True
        ):
            sums[side] += products[:, :rank, :rank]
        grams, overlaps = sums[:, 0], sums[:, 1]
        changes = _balancing(grams, overlaps, float(np.finfo(new.dtype).eps))
        padded = np.tile(np.eye(self._width, dtype=new.dtype), (2, 1, 1))
        padded[:, :rank, :rank] = changes

        def apply(piece: tuple[int, slice]) -> None:
            side, part = piece
            news[side][part] = news[side][part] @ padded[side]

        workers.map(apply, self._pieces)
        cost = float(np.vdot(changes, grams @ changes))
        return cost if self._ridge.power else cost * self._ridge.penalty


def _balancing(grams: np.ndarray, overlaps: np.ndarray, epsilon: float) -> np.ndarray:
    """M and N with MNᵀ = I, such that UM and VN have one Gram matrix and face the old factors."""
    identity = np.eye(grams.shape[1])
    # The floor keeps a dying direction from being divided by zero. MNᵀ = I holds regardless.
    floor = 8 * epsilon * float(np.trace(grams.sum(axis=0))) + 1e-30
    roots = np.linalg.cholesky(grams + floor * identity)
    left, values, right = svd(roots[0].T @ roots[1])
    changes = np.array([roots[1] @ right, roots[0] @ left]) / np.sqrt(values)
    left, _, right = svd((changes.mT @ (overlaps + floor * identity)).sum(axis=0))
    return changes @ (left @ right.T)
