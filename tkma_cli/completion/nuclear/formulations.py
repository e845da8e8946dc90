"""The penalised and constrained formulations: objectives, proximal maps and duality gaps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.completion.nuclear.cells import Residual

# For data of size 1, a larger penalty or radius gives the same answer, and could overflow.
_AS_GOOD_AS_INFINITE = 1e15


@dataclass(frozen=True)
class Penalised:
    """min ½‖R‖² + penalty·‖X‖*."""

    penalty: float

    def in_units(self, unit: float) -> Self:
        return type(self)(min(self.penalty / unit, _AS_GOOD_AS_INFINITE))

    def shrink(self, values: np.ndarray, step: float) -> np.ndarray:
        return np.maximum(values - step * self.penalty, 0)

    def objective(self, squared: float, nuclear_norm: float) -> float:
        return squared / 2 + self.penalty * nuclear_norm

    def multiplier(self, alignment: float, nuclear_norm: float) -> float:
        return self.penalty

    def gap(self, residual: Residual, spectral_norm: float, nuclear_norm: float) -> float:
        """objective − ⟨Y, A⟩ + ½‖Y‖² for Y = cR, rearranged to lose fewer digits."""
        c = self.penalty / spectral_norm if spectral_norm > self.penalty else 1.0
        slack = self.penalty * nuclear_norm - c * residual.alignment
        return min(
            max((1 - c) ** 2 * residual.squared / 2 + slack, 0.0),
            self.objective(residual.squared, nuclear_norm),
        )


@dataclass(frozen=True)
class Constrained:
    """min ½‖R‖² subject to ‖X‖* ≤ radius."""

    radius: float

    def in_units(self, unit: float) -> Self:
        return type(self)(min(self.radius / unit, _AS_GOOD_AS_INFINITE))

    def shrink(self, values: np.ndarray, step: float) -> np.ndarray:
        """Descending values, projected onto the ℓ₁ ball."""
        if values.sum() <= self.radius:
            return values
        # Measured from the largest, so that a radius far below it is not lost in rounding.
        depths = values[0] - values
        levels = (np.cumsum(depths) + self.radius) / np.arange(1, len(values) + 1)
        return np.maximum(levels.min() - depths, 0)

    def objective(self, squared: float, nuclear_norm: float) -> float:
        return squared / 2

    def multiplier(self, alignment: float, nuclear_norm: float) -> float:
        """The penalty that has the same minimiser: there, ⟨R, X⟩ = penalty·‖X‖*."""
        return max(alignment, 0.0) / nuclear_norm if nuclear_norm else 0.0

    def gap(self, residual: Residual, spectral_norm: float, nuclear_norm: float) -> float:
        """radius·‖R‖₂ − ⟨R, X⟩, or the objective itself if that is less: no minimum is below 0."""
        return min(max(self.radius * spectral_norm - residual.alignment, 0.0), residual.squared / 2)


Formulation = Penalised | Constrained
