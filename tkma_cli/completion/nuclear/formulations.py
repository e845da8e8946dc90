"""The two problems: their objectives, proximal maps and duality gaps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tkma_cli.completion.options import Settings
from tkma_cli.runtime.errors import UsageError

# Beside data of size 1. Anything larger gives the same answer, and could overflow.
_AS_GOOD_AS_INFINITE = 1e15


@dataclass(frozen=True)
class Misfit:
    """What a certificate needs of R = P(A − X): ‖R‖², ⟨R, X⟩ and an upper bound on ‖R‖₂."""

    squared: float
    alignment: float
    norm: float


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

    def gap(self, misfit: Misfit, nuclear_norm: float) -> float:
        """objective − ⟨Y, A⟩ + ½‖Y‖² for Y = cR, rearranged so that less cancels."""
        c = self.penalty / misfit.norm if misfit.norm > self.penalty else 1.0
        slack = self.penalty * nuclear_norm - c * misfit.alignment
        return min(
            max((1 - c) ** 2 * misfit.squared / 2 + slack, 0.0),
            self.objective(misfit.squared, nuclear_norm),
        )


@dataclass(frozen=True)
class Constrained:
    """min ½‖R‖² subject to ‖X‖* ≤ radius."""

    radius: float

    def in_units(self, unit: float) -> Self:
        return type(self)(min(self.radius / unit, _AS_GOOD_AS_INFINITE))

    def shrink(self, values: np.ndarray, step: float) -> np.ndarray:
        """Falling values, projected onto the ℓ₁ ball."""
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

    def gap(self, misfit: Misfit, nuclear_norm: float) -> float:
        """radius·‖R‖₂ − ⟨R, X⟩, or the objective itself if that is less: no minimum is below 0."""
        return min(max(self.radius * misfit.norm - misfit.alignment, 0.0), misfit.squared / 2)


Form = Penalised | Constrained


def stated_form(settings: Settings) -> Form:
    if settings.radius is not None:
        return Constrained(settings.radius)
    if settings.penalty is None:
        raise UsageError("No problem is stated. Pass --penalty or --radius.")
    return Penalised(settings.penalty)
