"""Which operator a problem gets, and where it starts."""

import numpy as np

from tkma_cli.completion.nuclear.als import Sweep
from tkma_cli.completion.nuclear.cells import Cells
from tkma_cli.completion.nuclear.formulations import Form
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.spectrum import curvatures, leading_directions
from tkma_cli.completion.nuclear.thresholding import DenseGradient, FactoredGradient, stays_dense
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Settings
from tkma_cli.completion.resources import require_room
from tkma_cli.engine.methods import Method

_PAPER_STEP = 1.99
# It about halves the sweeps of a method without Nesterov's momentum.
_OVER_RELAXATION = 1.5
# rows × columns × the shorter side: up to here, an SVD takes milliseconds.
_CHEAP_SVD = 10_000_000
# A spare direction starts as if its singular value passed the penalty by this share.
_SPARE = 0.02


def choose_operator(observed: Observed, settings: Settings) -> str:
    if settings.operator != "auto":
        return settings.operator
    height, width = observed.shape
    is_cheap = height * width * min(height, width) <= _CHEAP_SVD and stays_dense(observed)
    if settings.radius is not None or settings.step is not None:
        return "gradient"
    return "gradient" if is_cheap and not settings.is_automatic else "sweep"


def rank_cap(shape: tuple[int, int], settings: Settings) -> int:
    return min(settings.max_rank or min(shape), *shape)


def make_gradient(
    observed: Observed, form: Form, settings: Settings, random: np.random.Generator
) -> DenseGradient | FactoredGradient:
    cap = rank_cap(observed.shape, settings)
    # Under a rank cap the problem is not convex, and only a step of at most 1 is sure to descend.
    is_short = settings.method.needs_short_step or cap < min(observed.shape)
    step = settings.step or (1.0 if is_short else _PAPER_STEP)
    if stays_dense(observed):
        return DenseGradient(observed, form, step, cap)
    return FactoredGradient(observed, form, step, cap, random)


def first_guess(cells: Cells, directions: LowRank, penalty: float) -> LowRank:
    """Singular triplets of the residual, each at the length that would be best for it alone."""
    excess = np.maximum(directions.values - penalty, _SPARE * directions.values)
    return LowRank(directions.left, excess / curvatures(cells, directions), directions.right)


def make_sweep(
    cells: Cells,
    penalty: float,
    rank: int,
    method: Method,
    warm: LowRank | None,
    random: np.random.Generator,
) -> tuple[Sweep, np.ndarray]:
    """The operator and its start: `warm`, filled up to `rank` with the residual's directions."""
    require_room(cells.shape, rank)
    warm = (warm or LowRank.zero(cells.shape)).select(slice(rank))
    left, right = warm.balanced()
    if warm.rank < rank:
        residual = cells.residual(left, right)
        found = leading_directions(cells, residual, warm, rank - warm.rank, random)
        more_left, more_right = first_guess(cells, found, penalty).balanced()
        left, right = np.hstack([left, more_left]), np.hstack([right, more_right])
    T = Sweep(cells, penalty, rank, 1.0 if method.needs_short_step else _OVER_RELAXATION)
    return T, T.stack(left, right)
