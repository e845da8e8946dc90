"""One stated problem, for racing methods on: no continuation, no rank search, float64."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.cells import load_kernels, make_cells
from tkma_cli.completion.nuclear.certificate import certify, objective
from tkma_cli.completion.nuclear.formulations import Penalised, stated_form
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.operators import make_gradient, make_sweep, rank_cap
from tkma_cli.completion.nuclear.runner import Completing
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Settings
from tkma_cli.completion.resources import held_threads, require_room
from tkma_cli.completion.tables.scaling import Factors, Scaling
from tkma_cli.engine.methods import Method
from tkma_cli.runtime.errors import InputError

# The width of a sweep's factors without --max-rank.
_SWEEP_RANK = 64


class Problem:
    """Use as a context manager, which holds the threads. `settings` gives a penalty or a radius.

    `--operator auto` means the paper's `gradient` here. Of a step, pass `Tx` to the methods below:
    it is always feasible, and an extrapolated x may not be.
    """

    def __init__(self, observed: Observed, kind: Kind, settings: Settings) -> None:
        if len(observed) == 0:
            raise InputError("No cell is observed, so there is nothing to fit.")
        require_room(observed.shape, 1)
        self._settings, self._form = settings, stated_form(settings)
        self.operator_name = "sweep" if settings.operator == "sweep" else "gradient"
        self._scaling = Scaling.choose(observed, kind, settings)
        bare = self._scaling.bare(observed)
        self._bare = bare.with_values(bare.values * self._scaling.unit)
        load_kernels(self._bare, np.float64)
        self._exits = ExitStack()
        workers = self._exits.enter_context(held_threads(settings.threads))
        self._cells = make_cells(self._bare, np.float64, workers)
        self._T, self.start = self._build(settings.method)
        self._latest: tuple[Any, LowRank] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def operator(self, method: Method) -> Completing:
        """A fresh T for one run. Without --step, it is 1.99, or 1 for a method that needs that."""
        return self._build(method)[0]

    def objective(self, x: Any) -> float:
        return objective(self._cells, self._form, self._matrix(x))

    def gap(self, x: Any) -> float:
        return certify(self._cells, self._form, self._matrix(x), self._random()).gap

    def norm(self, x: Any) -> float:
        """‖x‖, in the space in which the operator's `inner` measures."""
        return float(np.linalg.norm(x.values if isinstance(x, LowRank) else x))

    def model(self, x: Any) -> Model:
        X, unit = self._matrix(x), self._scaling.unit
        left, right = X.balanced()
        ridge = self._form.multiplier(self._cells.residual(left, right).alignment, X.nuclear_norm)
        return self._scaling.model(Factors(left / unit**0.5, right / unit**0.5, ridge / unit))

    def _build(self, method: Method) -> tuple[Completing, Any]:
        settings = replace(self._settings, method=method)
        if self.operator_name == "gradient":
            T = make_gradient(self._bare, self._form, settings, self._random())
            return T, T.start(None)
        assert isinstance(self._form, Penalised)
        rank = min(rank_cap(self._bare.shape, settings), settings.max_rank or _SWEEP_RANK)
        return make_sweep(self._cells, self._form.penalty, rank, method, None, self._random())

    def _matrix(self, x: Any) -> LowRank:
        # The statistics of one step all ask for the same decomposition.
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self._T.matrix(x)
        return self._latest[1]

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._settings.seed)
