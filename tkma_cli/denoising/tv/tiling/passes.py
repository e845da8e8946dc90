"""Solving tile by tile, with one certificate for the stitched whole.

The first pass solves overlapping tiles from scratch and stitches their duals. Until the whole
meets the tolerance, further passes solve shifted tiles, each with the dual around it held fixed.
That is block coordinate descent on the whole problem, so it leaves no seam.

A `TileStore` holds the arrays and runs the tiles, in memory or on disk.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tkma_cli.denoising.tv.certificate import (
    FLOAT32_EVALUATIONS,
    Certificate,
    CertifiedStop,
    StallTest,
    Tolerance,
)
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.multiscale import coarse_start
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.statistics import Statistics
from tkma_cli.denoising.tv.sweep import SweepProblem
from tkma_cli.denoising.tv.tiling.tiles import Tile
from tkma_cli.engine.driver import Stop, run
from tkma_cli.engine.methods import QUICKEST, Method
from tkma_cli.runtime.boxes import within
from tkma_cli.runtime.buffers import Buffers

# Each pass tightens a tile's tolerance by this factor, to leave room for error at the seams.
_MARGIN = 0.95
# A pass need only cut the bound to this share: solving a tile exactly is wasted work while its
# neighbours are far from their solution.
_PROGRESS = 0.4
# Bounds the work on a tile that cannot meet the tolerance alone, such as a nearly constant one.
_PASS_EVALUATIONS = 256


@dataclass(frozen=True)
class Pass:
    """What each tile is asked to do. Pass 0 takes overlapping tiles, the others shifted ones."""

    number: int
    model: RofModel
    method: Method
    tolerance: Tolerance
    stop: Stop
    dtype: np.dtype


class TileStore(Protocol):
    def improve(self, this_pass: Pass) -> Statistics:
        """Run `improve_tile` on every tile of the pass, and keep the duals."""

    def certify(self, this_pass: Pass, statistics: Statistics) -> Certificate:
        """Run `certify_tile` on tiles that cover the image, and keep their images."""


def solve_in_passes(
    store: TileStore, model: RofModel, options: SolverOptions, dtype: np.dtype
) -> tuple[Statistics, Certificate]:
    tolerance, limits = options.tolerance, options.limits
    assert tolerance is not None
    statistics, aim, number, idle = Statistics(), tolerance.tightened(_MARGIN), 0, 0
    stall = StallTest()
    while True:
        stop = statistics.remainder(limits, _PASS_EVALUATIONS)
        precision = dtype if statistics.evaluations < FLOAT32_EVALUATIONS else np.dtype(np.float64)
        this_pass = Pass(number, model, options.method, aim, stop, precision)
        statistics = statistics.then(store.improve(this_pass))
        certificate = store.certify(this_pass, statistics)
        idle = idle + 1 if statistics.residual == 0 else 0
        bound = certificate.error_bound
        has_stalled = idle > len(model.axis_weights) or (
            precision == np.float64 and stall(statistics.evaluations, bound, statistics.residual)
        )
        must_end = has_stalled or statistics.diverged or statistics.has_spent(limits)
        if tolerance.is_met(certificate) or must_end:
            return statistics, certificate
        number += 1
        aim = Tolerance(max(tolerance.allowed(certificate) * _MARGIN**number, bound * _PROGRESS))


def improve_tile(
    x: np.ndarray, dual: np.ndarray | None, tile: Tile, this_pass: Pass, buffers: Buffers
) -> tuple[np.ndarray, Statistics, Certificate]:
    """Solve one tile, given its window of x and of the dual. Returns the dual in `tile.kept`."""

    def make_coarse(small: np.ndarray, model: RofModel, start: np.ndarray | None) -> SweepProblem:
        return SweepProblem(small, model, QUICKEST, this_pass.dtype, start, buffers=buffers)

    if dual is None:
        dual = coarse_start(x, this_pass.model, make_coarse)
    problem = _tile_problem(x, dual, tile, this_pass, buffers)
    # One evaluation is enough for most tiles of a later pass, but hardly ever in the first.
    certified = CertifiedStop(
        problem.estimate, this_pass.tolerance, first=1 if this_pass.number else 2
    )
    ended = run(this_pass.method, problem, problem.start, this_pass.stop, accept=certified)
    kept = crop(problem.dual(ended.step.Tx), within(tile.kept, tile.free))
    return kept, Statistics.of(ended), certified.latest


def certify_tile(
    x: np.ndarray, dual: np.ndarray, tile: Tile, this_pass: Pass, buffers: Buffers
) -> tuple[np.ndarray, Certificate]:
    """The tile's image and its share of the certificate, given its window of x and of the dual."""
    problem = _tile_problem(x, dual, tile, this_pass, buffers)
    return problem.finish(problem.start)


def _tile_problem(
    x: np.ndarray, dual: np.ndarray | None, tile: Tile, this_pass: Pass, buffers: Buffers
) -> SweepProblem:
    box = within(tile.free, tile.window)
    return SweepProblem(
        x, this_pass.model, this_pass.method, this_pass.dtype, dual, box=box, buffers=buffers
    )
