"""A rising map of each column that makes it less skewed: halfway to its ranks' normal scores."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

_KNOTS = 41
# Beyond the observed values the map has slope 1, out to this distance.
_FAR = 1e9
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_SCORES = np.linspace(-6, 6, 241)
_SHARES = np.array([NormalDist().cdf(score) for score in _SCORES])


@dataclass(frozen=True, eq=False)
class Warp:
    """Column j is mapped piecewise linearly, from `knots[j]` to `images[j]`.

    Columns beyond those that it was fitted to pass unchanged.
    """

    knots: np.ndarray
    images: np.ndarray

    @classmethod
    def fit(cls, table: np.ndarray) -> Self:
        knots, images = np.zeros((2, table.shape[1], _KNOTS + 2))
        for j, column in enumerate(table.T):
            values = np.sort(column[~np.isnan(column)])
            if len(values):
                # Evenly spaced in the normal score, so that the tails have their share of knots.
                reach = -np.interp(0.5 / len(values), _SHARES, _SCORES)
                shares = np.interp(np.linspace(-reach, reach, _KNOTS), _SCORES, _SHARES)
                at = values[(shares * len(values)).astype(int)]
                ranks = np.searchsorted(values, at) + np.searchsorted(values, at, "right")
                scores = np.interp(ranks / (2 * len(values)), _SHARES, _SCORES)
                knots[j, 1:-1], images[j, 1:-1] = at, (at + scores) / 2
        for points in (knots, images):
            points[:, 0], points[:, -1] = points[:, 1] - _FAR, points[:, -2] + _FAR
        return cls(knots, images)

    def apply(self, table: np.ndarray) -> np.ndarray:
        warped = table.copy()
        for j, (knots, images) in enumerate(zip(self.knots, self.images, strict=True)):
            warped[:, j] = np.interp(table[:, j], knots, images)
        return warped

    def invert(self, means: np.ndarray, variances: np.ndarray, holes: np.ndarray) -> None:
        """Take the holes' moments back to the table's scale, by Gauss-Hermite quadrature."""
        weights = _WEIGHTS / _WEIGHTS.sum()
        for j, (knots, images) in enumerate(zip(self.knots, self.images, strict=True)):
            rows = np.flatnonzero(holes[:, j])
            nodes = means[rows, j, None] + np.sqrt(variances[rows, j, None]) * _NODES
            values = np.interp(nodes, images, knots)
            means[rows, j] = mean = values @ weights
            variances[rows, j] = (values - mean[:, None]) ** 2 @ weights
