"""Planning a solve: the operators and precisions that it goes through."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.denoising.tv.certificate import FLOAT32_EVALUATIONS
from tkma_cli.denoising.tv.large_weight import exceeds_range, extremes, sampled_extremes
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.multiscale import roughness
from tkma_cli.denoising.tv.options import SolverOptions

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# NumPy evaluates T on about this many values in the time that Numba takes to load.
_LOADING_COST = 10**8
_USUAL_EVALUATIONS = 250
# Up to this many values in all, `auto` never loads Numba. The second is for a μ above their range.
_SMALL, _TINY = 2**14, 2**13
# The most that a start for such a μ may take, for each pixel of the image's side.
_START_EVALUATIONS = 16


@dataclass(frozen=True)
class Phase:
    """An operator and a precision, and the evaluations after which the next phase takes over.

    A phase that `is_start` runs the quickest method in place of the user's.
    """

    operator: str
    dtype: np.dtype
    most_evaluations: int | None = None
    is_start: bool = False


def choose_precision(x: np.ndarray, model: RofModel, options: SolverOptions) -> np.dtype:
    """float32 where the tolerance allows. A sample decides: a wrong guess only costs time."""
    if options.tolerance is None or options.stop.tol is not None:
        return FLOAT64
    low, high = sampled_extremes(x) or (0.0, 0.0)
    return FLOAT32 if options.tolerance.allows_float32(model.mu, low, high) else FLOAT64


def plan_phases(x: np.ndarray, model: RofModel, options: SolverOptions, values: int) -> list[Phase]:
    """`auto` starts with NumPy's operator, and switches once loading Numba would have paid off.

    `values` counts those of all the frames that are to be solved.
    """
    dtype = choose_precision(x, model, options)
    operator = "gradient" if options.lam is not None else options.operator
    if options.allows_tiles and options.is_one_of_many:
        operator = "sweep"
    if options.allows_tiles and _needs_quick_start(x, model):
        operator = "gradient" if operator == "auto" and values <= _TINY else "sweep"
        # With momentum, the evaluations needed grow only as the width of the flat regions.
        side = max(x.shape[1:])
        single = [Phase(operator, FLOAT32, side, is_start=True)] if dtype == FLOAT32 else []
        double = Phase(operator, FLOAT64, _START_EVALUATIONS * side, is_start=True)
        return [*single, double, Phase(operator, FLOAT64)]
    phases = []
    if operator == "auto":
        affordable = _LOADING_COST // max(values, 1)
        operator = "gradient" if values <= _SMALL else "sweep"
        if operator == "sweep" and options.tolerance is None:
            # Residuals and counts of two operators are not comparable, so keep to one.
            budgets = (
                options.stop.max_evals,
                options.stop.max_iter and 2 * options.stop.max_iter,
            )
            if any(budget is not None and budget <= affordable for budget in budgets):
                operator = "gradient"
        elif operator == "sweep" and affordable >= _expected_evaluations(x, model):
            phases.append(Phase("gradient", dtype, affordable))
    if dtype == FLOAT32:
        phases.append(Phase(operator, FLOAT32, FLOAT32_EVALUATIONS))
    return [*phases, Phase(operator, FLOAT64)]


def _expected_evaluations(x: np.ndarray, model: RofModel) -> float:
    """Of NumPy's operator. They grow with the width of the flat regions."""
    detail = roughness(x)
    return _USUAL_EVALUATIONS * (max(1, model.mu / detail) if detail > 0 else 1)


def _needs_quick_start(x: np.ndarray, model: RofModel) -> bool:
    """A sample settles the usual case."""
    return all(exceeds_range(model.mu, measure(x)) for measure in (sampled_extremes, extremes))
