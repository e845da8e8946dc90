"""A warm start from the solution for a half-size copy of the image.

A large μ makes wide flat regions. These converge slowly, since an iteration couples only nearby
pixels. At half the size they are half as wide, and a sweep costs a quarter as much.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tkma_cli.denoising.tv.certificate import CertifiedStop, Tolerance
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.problem import DualProblem
from tkma_cli.engine.driver import Stop, run
from tkma_cli.engine.methods import QUICKEST

# Poses a problem, from a start, for the quickest method.
MakeProblem = Callable[[np.ndarray, RofModel, np.ndarray | None], DualProblem]

# By the number of axes: the ratio of μ to the mean difference between neighbours from which a
# coarse level saves time. Each doubling of the ratio adds another level.
_STRONG = {2: 0.9, 3: 0.45}
_SHORTEST_HALVED = 32
_LEVEL = Stop(max_evals=256)


def coarse_start(
    x: np.ndarray, model: RofModel, make_problem: MakeProblem, level: int = 0
) -> np.ndarray | None:
    """A dual to start from, or None where that would not pay."""
    strongest = max(model.axis_weights)
    halved = [
        length >= _SHORTEST_HALVED and 2 * weight > strongest
        for length, weight in zip(x.shape[1:], model.axis_weights, strict=True)
    ]
    if not any(halved) or not model.mu >= _STRONG[len(halved)] * 2**level * roughness(x):
        return None
    small = _shrink(x, halved)
    if not np.isfinite(small).all():
        return None
    weights = (w / 2 if half else w for w, half in zip(model.axis_weights, halved, strict=True))
    coarser = replace(model, axis_weights=tuple(weights))
    problem = make_problem(small, coarser, coarse_start(small, coarser, make_problem, level + 1))
    certified = CertifiedStop(problem.estimate, Tolerance())
    ended = run(QUICKEST, problem, problem.start, _LEVEL, accept=certified)
    if ended.status == "diverged":
        return None
    return _enlarge(problem.dual(ended.step.Tx), halved, x.shape)


def roughness(x: np.ndarray) -> float:
    """The mean difference between neighbours along the longest axis, on a few lines."""
    lines = np.moveaxis(x, 1 + int(np.argmax(x.shape[1:])), -1)
    sample = lines[(*(slice(None, None, length // 8 + 1) for length in lines.shape[:-1]),)]
    with np.errstate(invalid="ignore"):
        return float(np.abs(np.diff(sample.astype(float))).mean())


def _along(axis: int, start: int | None, stop: int | None, step: int = 1) -> tuple[slice, ...]:
    return (slice(None),) * axis + (slice(start, stop, step),)


def _shrink(x: np.ndarray, halved: list[bool]) -> np.ndarray:
    """Means of pairs. An odd last pixel stands alone."""
    dtype = np.result_type(x.dtype, np.float32)
    for axis in (np.flatnonzero(halved) + 1).tolist():
        means = np.multiply(x[_along(axis, 0, None, 2)], 0.5, dtype=dtype)
        pairs = x.shape[axis] // 2
        with np.errstate(invalid="ignore"):
            means[_along(axis, 0, pairs)] += np.multiply(
                x[_along(axis, 1, None, 2)], 0.5, dtype=dtype
            )
        means[_along(axis, pairs, None)] *= 2
        x = means
    return x


def _enlarge(dual: np.ndarray, halved: list[bool], shape: tuple[int, ...]) -> np.ndarray:
    """Edges between pairs of pixels take the coarse dual; edges within a pair interpolate it."""
    for own in np.flatnonzero(halved)[::-1].tolist():
        axis, length = own + 2, shape[own + 1]
        larger = np.empty((*dual.shape[:axis], length, *dual.shape[axis + 1 :]), dual.dtype)
        larger[_along(axis, 0, None, 2)] = dual
        inside = larger[_along(axis, 1, None, 2)]
        inside[...] = dual[_along(axis, 0, length // 2)]
        inside[own][_along(axis - 1, 0, (length - 1) // 2)] += dual[own][_along(axis - 1, 1, None)]
        inside[own] /= 2
        dual = larger
    return dual
