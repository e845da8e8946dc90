"""The paper's operator: a gradient step, then the proximal map of the singular values."""

import math

import numpy as np

from tkma_cli.completion.forms import Form
from tkma_cli.completion.lowrank import LowRank, svd
from tkma_cli.completion.observed import Observed
from tkma_cli.engine.operator import ArraySpace


class DenseGradient(ArraySpace):
    """On whole arrays, by a full SVD. `objective` is that of the latest Tx."""

    name = "gradient"

    def __init__(self, observed: Observed, form: Form, step: float, max_rank: int) -> None:
        self._data = observed.to_array()
        self._mask = observed.with_values(np.ones(len(observed))).to_array()
        self._form, self._step, self._max_rank = form, step, max_rank
        self.objective = math.inf

    def __call__(self, x: np.ndarray, /) -> np.ndarray:
        moved = x + self._step * (self._data - self._mask * x)
        if not np.isfinite(moved).all():
            return moved
        left, values, right = svd(moved)
        kept = self._form.shrink(values[: self._max_rank], self._step)
        rank = np.count_nonzero(kept)
        Tx = (left[:, :rank] * kept[:rank]) @ right[:, :rank].T
        residual = self._data - self._mask * Tx
        self.objective = self._form.objective(float(np.vdot(residual, residual)), kept.sum())
        return Tx

    def start(self, warm: LowRank | None = None) -> np.ndarray:
        """The paper's start is P(A)."""
        return self._data if warm is None else warm.to_array()

    def matrix(self, x: np.ndarray) -> LowRank:
        return LowRank.from_array(x)
