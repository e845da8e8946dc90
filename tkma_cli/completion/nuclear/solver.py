"""Minimises a bare problem: easier problems first where that pays, and the rank as it is needed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tkma_cli.completion.nuclear.cells import is_small, make_cells
from tkma_cli.completion.nuclear.certificate import Certificate, certify, prune
from tkma_cli.completion.nuclear.formulations import Constrained, Form, Penalised
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.operators import first_guess, make_gradient, make_sweep, rank_cap
from tkma_cli.completion.nuclear.runner import Completing, Runner, Watch
from tkma_cli.completion.nuclear.spectrum import curvatures, leading_directions
from tkma_cli.completion.nuclear.stopping import Goal
from tkma_cli.completion.nuclear.thresholding import stays_dense
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Settings
from tkma_cli.engine.driver import Run, Status
from tkma_cli.runtime.threads import Workers

_TOLERANCE, _FINE_TOLERANCE = 1.5e-5, 1e-9
# Multiplications that a run may spend on going beyond that tolerance, and the most iterations.
_SPARE_WORK, _MOST_PATIENCE = 1e9, 500
_ROUGH, _ROUGH_EVALUATIONS = Goal(3e-3), 60
# As a share of ½‖A‖².
_ZERO_OBJECTIVE = 1e-5

# A penalty below this share of ‖P(A)‖₂ is approached in steps, down to the least share.
_FAR_BELOW, _PENALTY_STEP, _LEAST_SHARE = 0.05, 0.25, 1e-6
# The factored gradient operator pays dearly for rank, and always takes short steps.
_FACTORED_STEP, _RADIUS_STEP = 0.6, 1.5

_RANK_STEP = 16
# A --max-rank up to this is used from the start: a search would cost more than it saves.
_MODEST_RANK = 64
_MOST_RESTARTS = 30


@dataclass(frozen=True)
class Solution:
    X: LowRank
    status: Status
    residual: float
    certificate: Certificate


class Solver:
    """`settings.operator` is gradient or sweep, and `settings.stop` is in the bare units."""

    def __init__(
        self,
        bare: Observed,
        settings: Settings,
        dtype: type[np.floating],
        workers: Workers,
        watch: Watch | None = None,
        unit: float = 1.0,
    ) -> None:
        self.cells = make_cells(bare, dtype, workers)
        self.cap = rank_cap(bare.shape, settings)
        floor = _ZERO_OBJECTIVE * float(bare.values @ bare.values) / 2
        self.runner = Runner(settings.method, settings.stop, floor, unit, watch)
        self._settings = settings
        self._swept_cells = math.prod(bare.shape) if is_small(bare) else len(bare)
        self._random = np.random.default_rng(settings.seed)
        # Sweeps work from the cells alone, and a large problem needs the room.
        self._bare = bare if settings.operator == "gradient" else None

    @cached_property
    def leading(self) -> LowRank:
        """The leading singular triplets of P(A), roughly. Above the first value, X is zero."""
        zero = LowRank.zero(self.cells.shape)
        residual = self.cells.residual(*zero.balanced())
        count = min(_RANK_STEP, *self.cells.shape)
        return leading_directions(self.cells, residual, zero, count, self._random)

    @property
    def top(self) -> float:
        return float(self.leading.values.max(initial=0))

    def solve(self, form: Form, warm: LowRank | None = None) -> Solution:
        for easier in self._easier_forms(form) if warm is None else []:
            if self.runner.has_room:
                warm = self.approach(easier, warm)
        if self._bare is None and self._rank_for(warm) < self.cap and self.runner.has_room:
            warm = self.approach(form, warm)
        solution = self._finish(form, warm)
        for _ in range(_MOST_RESTARTS):
            if not (self._lacks_rank(solution) and self.runner.has_room):
                break
            before, solution = solution.certificate.objective, self._finish(form, solution.X)
            if before - solution.certificate.objective <= _TOLERANCE * max(
                before, self.runner.floor
            ):
                break
        return solution

    def approach(self, form: Form, warm: LowRank | None) -> LowRank:
        """A rough minimiser, with no certificate."""
        while True:
            rank = self._rank_for(warm)
            T, start = self._operator(form, warm)
            warm = self._matrix(T, self.runner.roughly(T, start, _ROUGH, _ROUGH_EVALUATIONS), form)
            is_full = self._bare is None and warm.rank == rank < self.cap
            if not (is_full and self.runner.has_room):
                return warm

    def _finish(self, form: Form, warm: LowRank | None) -> Solution:
        T, start = self._operator(form, warm)
        ended = self.runner.fully(T, start, self._goal(warm))
        X = self._matrix(T, ended, form)
        certificate = certify(self.cells, form, X, self._random)
        return Solution(X, ended.status, ended.step.residual, certificate)

    def _lacks_rank(self, solution: Solution) -> bool:
        """A sweep can settle with too few directions. Only the certificate shows it."""
        has_more = self._bare is None and solution.X.rank < self.cap
        return has_more and solution.status == "converged" and solution.certificate.wants_rank

    def _operator(self, form: Form, warm: LowRank | None) -> tuple[Completing, Any]:
        if self._bare is not None:
            T = make_gradient(self._bare, form, self._settings, self._random)
            return T, T.start(warm)
        assert isinstance(form, Penalised)
        rank = self._rank_for(warm)
        if warm is None and self.leading.rank:
            warm = first_guess(self.cells, self.leading, form.penalty)
        return make_sweep(self.cells, form.penalty, rank, self._settings.method, warm, self._random)

    def _matrix(self, T: Completing, ended: Run[Any], form: Form) -> LowRank:
        if not math.isfinite(ended.step.residual):
            return LowRank.zero(self.cells.shape)
        X = T.matrix(ended.step.Tx)
        return prune(self.cells, form, X) if self._bare is None and X.rank else X

    def _rank_for(self, warm: LowRank | None) -> int:
        """The width of a sweep's factors: what is in use, and some to spare."""
        if warm is None and self._settings.max_rank and self.cap <= _MODEST_RANK:
            return self.cap
        used = warm.rank if warm else 0
        return min((used + used // 3) // _RANK_STEP * _RANK_STEP + _RANK_STEP, self.cap)

    def _goal(self, warm: LowRank | None) -> Goal:
        height, width = self.cells.shape
        if self._bare is not None and stays_dense(self._bare):
            work = height * width * min(height, width)
        else:
            work = 12 * self._swept_cells * self._rank_for(warm)
        fine = max(_FINE_TOLERANCE, 10 * float(np.finfo(self.cells.dtype).eps))
        return Goal(_TOLERANCE, fine, min(int(_SPARE_WORK / work), _MOST_PATIENCE))

    def _easier_forms(self, form: Form) -> list[Form]:
        """A small penalty or a large radius, from a cold start, passes through a very high rank."""
        stop = self._settings.stop
        is_dense = self._bare is not None and stays_dense(self._bare)
        if (is_dense and stop.has_budget and stop.tol is None) or not self.leading.rank:
            return []
        top = self.top
        if isinstance(form, Constrained):
            first = top / float(curvatures(self.cells, self.leading)[0])
            steps = 0 if is_dense else math.log(max(form.radius / first, 1), _RADIUS_STEP)
            return [Constrained(first * _RADIUS_STEP**k) for k in range(min(math.ceil(steps), 20))]
        is_factored = self._bare is not None and not is_dense
        if form.penalty >= _FAR_BELOW * top and not is_factored:
            return []
        ratio = _FACTORED_STEP if is_factored else _PENALTY_STEP
        steps = math.log(max(form.penalty / top, _LEAST_SHARE), ratio)
        return [Penalised(top * ratio**k) for k in range(1, math.ceil(steps))]
