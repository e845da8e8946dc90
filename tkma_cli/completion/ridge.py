"""Each row's ridge regression on given column features, solved exactly."""

import numpy as np

from tkma_cli.completion.observed import Observed, blocks

_BLOCK_VALUES = 1 << 21
# Relative to a row's largest curvature. It picks the shortest solution where there is no ridge.
_LEAST_RIDGE = 1e-12


def solve_rows(observed: Observed, features: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """For each row i, the u that minimises Σⱼ (aᵢⱼ − ⟨u, features[j]⟩)² + Σₗ ridges[l]·uₗ²."""
    rank = features.shape[1]
    solved = np.zeros((observed.shape[0], rank))
    if rank == 0:
        return solved
    order, starts = observed.by_row()
    counts = observed.row_counts
    diagonal = np.arange(rank)
    # Rows of equal length stack into one batch.
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for part in blocks(len(alike), _BLOCK_VALUES // (rank * max(rank, count))):
            rows = alike[part]
            cells = order[starts[rows, None] + np.arange(count)]
            design = features[observed.columns[cells]]
            normal = design.mT @ design
            floor = _LEAST_RIDGE * normal.max(axis=(1, 2))[:, None] + np.finfo(float).tiny
            normal[:, diagonal, diagonal] += np.maximum(ridges, floor)
            moments = design.mT @ observed.values[cells][..., None]
            solved[rows] = np.linalg.solve(normal, moments)[..., 0]
    return solved
