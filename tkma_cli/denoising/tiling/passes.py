"""Solving tile by tile, with one certificate for the stitched whole.

The first pass solves overlapping tiles from scratch and stitches their duals. While the whole
falls short, further passes improve shifted tiles, each with the dual around it held fixed. That
is block coordinate descent on the whole problem, so no seam survives it.

Where the arrays live and who runs the tiles is up to a `Mosaic`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tkma_cli.denoising.tiling.tiles import Tile
from tkma_cli.denoising.tv.certificate import FLOAT32_EVALUATIONS, Certificate, CertifiedStop, Goal
from tkma_cli.denoising.tv.model import Model
from tkma_cli.denoising.tv.multiscale import coarse_start
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.denoising.tv.sweep import SweepProblem
from tkma_cli.engine.driver import Stop, run
from tkma_cli.engine.methods import Method
from tkma_cli.runtime.boxes import within
from tkma_cli.runtime.buffers import Buffers

# With each pass a tile aims this much further below the goal, which leaves room for the seams.
_MARGIN = 0.95
# Far from the goal, a tile only cuts the bound to this share: solving it well is wasted while
# the tiles around it are wrong.
_PROGRESS = 0.4
# Bounds the work on a tile that cannot meet the goal alone, such as a nearly constant one.
_PASS_EVALUATIONS = 256


@dataclass(frozen=True)
class Pass:
    """What each tile is asked to do. Pass 0 takes overlapping tiles, the others shifted ones."""

    number: int
    model: Model
    method: Method
    goal: Goal
    stop: Stop
    dtype: np.dtype


class Mosaic(Protocol):
    def improve(self, plan: Pass) -> Effort:
        """Run `improve_tile` on every tile of the pass, and keep the duals."""

    def certify(self, plan: Pass, effort: Effort) -> Certificate:
        """Run `certify_tile` on tiles that cover the image, and keep their images."""


def solve_in_passes(
    mosaic: Mosaic, model: Model, method: Method, goal: Goal, limits: Stop, dtype: np.dtype
) -> tuple[Effort, Certificate]:
    effort, aim, number, idle = Effort(), goal.tightened(_MARGIN), 0, 0
    while True:
        stop = effort.remainder(limits, _PASS_EVALUATIONS)
        precision = dtype if effort.evaluations < FLOAT32_EVALUATIONS else np.dtype(np.float64)
        plan = Pass(number, model, method, aim, stop, precision)
        effort = effort.then(mosaic.improve(plan))
        certificate = mosaic.certify(plan, effort)
        idle = idle + 1 if effort.residual == 0 else 0
        at_rest = idle > len(model.axis_weights)
        if goal.is_met(certificate) or effort.diverged or effort.has_spent(limits) or at_rest:
            return effort, certificate
        number += 1
        aim = Goal(
            max(goal.allowed(certificate) * _MARGIN**number, certificate.error_bound * _PROGRESS)
        )


def improve_tile(
    x: np.ndarray, dual: np.ndarray | None, tile: Tile, plan: Pass, buffers: Buffers
) -> tuple[np.ndarray, Effort, Certificate]:
    """From the tile's window of x and of the dual: its kept dual, and an estimate of its gap."""

    def make_coarse(small: np.ndarray, model: Model, start: np.ndarray | None) -> SweepProblem:
        return SweepProblem(small, model, plan.method, plan.dtype, start, buffers=buffers)

    if dual is None:
        dual = coarse_start(x, plan.model, plan.method, make_coarse)
    problem = _tile_problem(x, dual, tile, plan, buffers)
    # A tile from scratch is hardly ever done after one evaluation. In a further pass, most are.
    certified = CertifiedStop(problem.estimate, plan.goal, first=1 if plan.number else 2)
    ended = run(plan.method, problem, problem.start, plan.stop, accept=certified)
    kept = crop(problem.dual(ended.step.Tx), within(tile.kept, tile.free))
    return kept, Effort.of(ended), certified.latest


def certify_tile(
    x: np.ndarray, dual: np.ndarray, tile: Tile, plan: Pass, buffers: Buffers
) -> tuple[np.ndarray, Certificate]:
    """From the tile's window of x and of the dual: its image, and its share of the certificate."""
    problem = _tile_problem(x, dual, tile, plan, buffers)
    return problem.conclude(problem.start)


def _tile_problem(
    x: np.ndarray, dual: np.ndarray | None, tile: Tile, plan: Pass, buffers: Buffers
) -> SweepProblem:
    box = within(tile.free, tile.window)
    return SweepProblem(x, plan.model, plan.method, plan.dtype, dual, box=box, buffers=buffers)
