"""Matrices kept as their thin singular value decompositions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.completion.observed import entries
from tkma_cli.runtime import linalg

# Singular values below this share of the largest are rounding errors.
_NEGLIGIBLE = 1e-13


def thin_qr(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return linalg.qr(tall.astype(np.float64, copy=False))


@dataclass(frozen=True, eq=False)
class LowRank:
    """left·diag(values)·rightᵀ, with orthonormal columns and positive, descending values."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    @classmethod
    def zero(cls, shape: tuple[int, int]) -> Self:
        return cls(np.zeros((shape[0], 0)), np.zeros(0), np.zeros((shape[1], 0)))

    @classmethod
    def from_array(cls, array: np.ndarray) -> Self:
        left, values, right = linalg.svd(array)
        return cls(left, values, right.T).trimmed()

    @classmethod
    def from_product(cls, left: np.ndarray, right: np.ndarray) -> Self:
        """left·rightᵀ, recompressed by two QR decompositions and a small SVD."""
        if left.shape[1] == 0:
            return cls.zero((len(left), len(right)))
        (left_basis, left_part), (right_basis, right_part) = thin_qr(left), thin_qr(right)
        core = cls.from_array(left_part @ right_part.T)
        return cls(left_basis @ core.left, core.values, right_basis @ core.right)

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def nuclear_norm(self) -> float:
        return float(self.values.sum())

    def select(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.left[:, chosen], self.values[chosen], self.right[:, chosen])

    def trimmed(self) -> Self:
        return self.select(self.values > _NEGLIGIBLE * self.values.max(initial=0))

    def balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """The factorisation UVᵀ that minimises ‖U‖² + ‖V‖²."""
        roots = np.sqrt(self.values)
        return np.multiply(self.left, roots, order="C"), np.multiply(self.right, roots, order="C")

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return entries(*self.balanced(), rows, columns)

    def to_array(self) -> np.ndarray:
        return (self.left * self.values) @ self.right.T
