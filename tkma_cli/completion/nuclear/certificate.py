"""A solution's objective and duality gap, computed afresh in double precision."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.nuclear.cells import Cells
from tkma_cli.completion.nuclear.formulations import Formulation
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.spectrum import bound_norm, curvatures

# X needs a higher rank if R's norm outside X's subspace exceeds the penalty by this factor.
_CLEARLY_ABOVE = 1.002


@dataclass(frozen=True)
class Certificate:
    """`penalty` is the one at which X is a minimiser: for a radius, the constraint's multiplier."""

    objective: float
    gap: float
    penalty: float
    needs_rank: bool


def certify(
    cells: Cells, formulation: Formulation, X: LowRank, random: np.random.Generator
) -> Certificate:
    residual = cells.residual(*X.balanced())
    norms = bound_norm(cells, residual, X, random)
    penalty = formulation.multiplier(residual.alignment, X.nuclear_norm)
    # Rounding leaves a residual even where the fit is exact.
    noise = np.sqrt(np.finfo(cells.dtype).eps) * float(X.values.max(initial=0)) * 1e-2
    return Certificate(
        objective=formulation.objective(residual.squared, X.nuclear_norm),
        gap=formulation.gap(residual, norms.upper, X.nuclear_norm),
        penalty=penalty,
        needs_rank=bool(norms.outside > max(_CLEARLY_ABOVE * penalty, noise)),
    )


def objective(cells: Cells, formulation: Formulation, X: LowRank) -> float:
    return formulation.objective(cells.residual(*X.balanced()).squared, X.nuclear_norm)


def prune(cells: Cells, formulation: Formulation, X: LowRank) -> LowRank:
    """Drop the directions that sweeps shrink towards zero and never quite remove."""
    residual = cells.residual(*X.balanced())
    penalty = formulation.multiplier(residual.alignment, X.nuclear_norm)
    pulls = np.einsum("ik,ik->k", X.left, residual.times(X.right))
    needed = X.values * curvatures(cells, X) + pulls > penalty
    needed &= X.values > np.finfo(cells.dtype).eps * X.values.max(initial=0)
    if needed.all():
        return X
    pruned = X.select(needed)
    before = formulation.objective(residual.squared, X.nuclear_norm)
    return pruned if objective(cells, formulation, pruned) <= before * (1 + 1e-9) else X
