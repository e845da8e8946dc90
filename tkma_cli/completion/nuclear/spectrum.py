"""Singular values of the residual: its leading directions, and a bound on its norm."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.nuclear.cells import Cells, Residual
from tkma_cli.completion.nuclear.lowrank import LowRank, thin_qr
from tkma_cli.completion.observed import blocks
from tkma_cli.runtime import linalg

_PROBES = 16
# Up to this side, all of RᵀR costs no more than the Lanczos steps would.
_EXACT_SIDE = 400
_FAILURE_PROBABILITY = 1e-9
_LANCZOS_STEPS = 40
# Lanczos stops once its bounds differ by this share of the lower one's excess over `enough`.
_LOOSENESS = 0.25
# Covers the rounding of the residual's entries to single precision.
_ROUNDING = 16


@dataclass(frozen=True)
class Norms:
    """An upper bound on ‖R‖₂, and a lower bound on R's norm orthogonal to X's singular vectors."""

    upper: float
    outside: float


def leading_directions(
    cells: Cells, residual: Residual, X: LowRank, count: int, random: np.random.Generator
) -> LowRank:
    """Rough leading singular triplets of R orthogonal to X's, by two power steps."""
    right = random.standard_normal((cells.shape[1], count))
    for _ in range(2):
        left = _outside(X.left, residual.times(_outside(X.right, right)))
        right = residual.times(left / max(float(np.abs(left).max()), 1e-300), side=1)
    right = thin_qr(_outside(X.right, right))[0]
    found = LowRank.from_array(_outside(X.left, residual.times(right)))
    return LowRank(found.left, found.values, right @ found.right)


def curvatures(cells: Cells, X: LowRank) -> np.ndarray:
    """About ‖P(uvᵀ)‖² for each singular pair, assuming rows and columns sampled independently."""
    rows, columns = cells.counts
    shares = (rows @ np.square(X.left)) * (columns @ np.square(X.right)) / rows.sum()
    return np.clip(shares, 1e-12, 1)


def bound_norm(cells: Cells, residual: Residual, X: LowRank, random: np.random.Generator) -> Norms:
    """Bound the spectral norm of R.

    Near a minimum, R's largest singular values cluster along X's singular vectors, which slows
    Lanczos. So RᵀR is split along those vectors into [[A, Bᵀ], [B, C]]. A and B are computed in
    full, and C is replaced by a bound on its norm, which can only raise the largest eigenvalue.
    """
    side = int(cells.shape[1] <= cells.shape[0])
    size, basis = cells.shape[side], X.right if side else X.left

    def gram(block: np.ndarray) -> np.ndarray:
        result = np.empty(block.shape)
        for part in blocks(block.shape[1], _PROBES):
            result[:, part] = residual.times(residual.times(block[:, part], 1 - side), side)
        return result

    margin = 1 + _ROUNDING * float(np.finfo(cells.dtype).eps)
    if size <= _EXACT_SIDE:
        whole = gram(np.eye(size))
        outside = _largest(_outside(basis, _outside(basis, whole).T))
        return Norms(margin * math.sqrt(_largest(whole)), math.sqrt(outside))
    image = gram(basis)
    inner = basis.T @ image
    coupling = thin_qr(image - basis @ inner)[1]
    start = _outside(basis, random.standard_normal((size, _PROBES)))
    lower, upper = _lanczos(
        lambda block: _outside(basis, gram(_outside(basis, block))), start, _largest(inner)
    )
    split = np.block([[inner, coupling.T], [coupling, upper * np.eye(X.rank)]])
    squared = min(max(_largest(split), upper), residual.squared)
    return Norms(margin * math.sqrt(squared), math.sqrt(lower))


def _lanczos(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, enough: float
) -> tuple[float, float]:
    """Lower and upper bounds on a positive semidefinite map's norm, from a run on each column.

    A Ritz value is always too small. Kuczyński and Woźniakowski (1992) bound the chance that k
    steps from a random start in n dimensions miss by a share ε: 1.648·√n·exp(−√ε·(2k − 1)).
    """
    size, probes = start.shape
    exponent = math.log(1.648 * math.sqrt(size))
    exponent += math.log(_LANCZOS_STEPS / _FAILURE_PROBABILITY) / probes
    tridiagonal = np.zeros((probes, _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    vector, before, length = _normalised(start)[0], np.zeros_like(start), np.zeros(probes)
    lower, upper = 0.0, math.inf
    for k in range(_LANCZOS_STEPS):
        image = apply(vector) - length * before
        tridiagonal[:, k, k] = along = np.einsum("ij,ij->j", image, vector)
        before, (vector, length) = vector, _normalised(image - along * vector)
        tridiagonal[:, k + 1, k] = length
        miss = (exponent / (2 * k + 1)) ** 2
        if miss < 0.5:
            lower = _largest(tridiagonal[:, : k + 1, : k + 1])
            upper = lower / (1 - miss)
            if upper <= enough or upper - lower <= _LOOSENESS * (lower - enough):
                break
    return lower, upper


def _normalised(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.sqrt(np.einsum("ij,ij->j", block, block))
    return block / np.maximum(lengths, 1e-300), lengths


def _outside(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    return block - basis @ (basis.T @ block)


def _largest(symmetric: np.ndarray) -> float:
    return float(linalg.eigvalsh(symmetric).max(initial=0))
