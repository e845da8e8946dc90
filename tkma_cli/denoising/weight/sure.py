"""Stein's unbiased estimate of the squared error (SURE), and the μ at which it is least.

For x = clean + noise of covariance Σ, the error of u(x) is, but for a constant, expected to be
‖u − x‖² + 2·trace(Σ·∂u/∂x). For a probe b drawn like the noise, that trace is ⟨b, ∂u/∂x·b⟩.
"""

from collections.abc import Callable

import numpy as np

from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.solver import approximate
from tkma_cli.runtime.threads import Workers

# The share of the probe that the finite difference adds. A larger one overrates μ. But sparse
# photons are mostly tied with their neighbours, and a small step would see no response: so the step
# grows with the noise's skewness.
_SKEWNESSES, _DIFFERENCE_STEPS = (0.5, 1.3), (0.02, 1.0)
# In units of the noise. Beyond this, float32 would lose that step.
_LARGEST = 2000.0
# A tile's border has fewer neighbours than it has in the image, so it is not scored.
_BORDER = 2
# For each operator, FISTA's evaluations. The best μ settles long before the image does.
# A μ above the noise's level spreads further, and gets more of them, up to a limit.
_MOST_EFFORT = 3
_EVALUATIONS = {"gradient": 30, "sweep": 4}
# The μ that are tried are start·_RATIO^step.
_RATIO, _LOWEST_STEP, _HIGHEST_STEP = 1.6, -5, 3


class Sure:
    """SURE as a function of μ, on (tiles, colours, *space) in units of the noise."""

    def __init__(
        self,
        tiles: np.ndarray,
        probe: np.ndarray,
        tv: str,
        axis_weights: tuple[float, ...],
        operator: str,
        skewness: float = 0.0,
    ) -> None:
        self._tv, self._axis_weights, self._operator = tv, axis_weights, operator
        middles = np.array([np.median(tile[np.isfinite(tile)]) for tile in tiles])
        tiles = np.clip((tiles.T - middles).T, -_LARGEST, _LARGEST)
        self._step = float(np.interp(skewness, _SKEWNESSES, _DIFFERENCE_STEPS))
        # As one problem, the two take the same steps, and so differ by that step alone.
        self._pair = np.concatenate([_join(tiles), _join(tiles + self._step * probe)], axis=1)
        borders = [min(_BORDER, length // 8) for length in tiles.shape[2:]]
        inner = np.s_[:, :, *(slice(border, -border or None) for border in borders)]
        scored = np.full(tiles.shape, np.nan)
        scored[inner] = probe[inner]
        self._probe = _join(scored)

    def __call__(self, mu: float) -> float:
        model = RofModel(self._tv, mu, self._axis_weights)
        evaluations = round(_EVALUATIONS[self._operator] * np.clip(mu, 1, _MOST_EFFORT))
        both = approximate(self._pair, model, self._operator, evaluations)
        u, perturbed = np.split(both, 2, axis=1)
        x = self._pair[:, : u.shape[1]]
        derivative = (perturbed - u) / self._step
        return float(np.nansum((u - x) ** 2 + 2 * self._probe * derivative, dtype=float))


def minimise(risk: Callable[[float], float], start: float, workers: Workers) -> float:
    """Walk downhill from `start` until the risk rises, and take the vertex of a parabola."""
    risks: dict[int, float] = {}
    best = 0
    while untried := [step for step in (best - 1, best, best + 1) if step not in risks]:
        values = workers.map(risk, [start * _RATIO**step for step in untried])
        risks.update(zip(untried, values, strict=True))
        best = min(risks, key=risks.__getitem__)
        if best in (_LOWEST_STEP, _HIGHEST_STEP):
            return start * _RATIO**best
    # The risk falls steeply and rises gently. Against 1/μ it is close to a parabola.
    below, above = risks[best - 1] - risks[best], risks[best + 1] - risks[best]
    if below == above == 0:
        return start * _RATIO**best
    vertex = 1 + (_RATIO - 1) / 2 * (above * _RATIO - below / _RATIO) / (above * _RATIO + below)
    return start * _RATIO**best / vertex


def _join(tiles: np.ndarray) -> np.ndarray:
    """The tiles side by side, as long rows are quick to sweep. Missing values keep them apart."""
    count, colours, length, *rest, width = tiles.shape
    joined = np.full((colours, length + 1, *rest, count, width + 1), np.nan, np.float32)
    joined[:, :length, ..., :width] = np.moveaxis(tiles, 0, -2)
    return joined.reshape(colours, length + 1, *rest, -1)
