"""Sets a problem up. The command, the library and `compare` all start here."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.certificate import certify, objective
from tkma_cli.completion.nuclear.formulations import Constrained, Formulation, Penalised
from tkma_cli.completion.nuclear.lowrank import LowRank
from tkma_cli.completion.nuclear.sizing import choose_operator, load_kernels, require_room
from tkma_cli.completion.nuclear.solver import SOLVERS
from tkma_cli.completion.nuclear.thresholding import stays_dense
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.threads import Workers


@dataclass(frozen=True, eq=False)
class Problem:
    """`options.operator` is gradient or sweep, and `dtype` is the precision that it needs."""

    observed: Observed
    kind: Kind
    options: Options
    dtype: type[np.floating]
    workers: Workers

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.choose(self.observed, self.kind, self.options.plain, self.options.bounds)


@contextmanager
def set_up(
    observed: Observed, kind: Kind, options: Options, dtype: type[np.floating] | None = None
) -> Iterator[Problem]:
    """Check the cells, choose operator and precision, load compiled code, and start the threads."""
    if len(observed) == 0:
        raise InputError(
            "No cell is observed, so there is nothing to fit. Give at least one value."
        )
    require_room(observed.shape, 1)
    options = replace(options, operator=choose_operator(observed, options))
    dtype = dtype or _precision(observed, kind, options)
    load_kernels(observed, dtype)
    if options.is_automatic:
        load_kernels(observed, np.float32)
    if options.operator == "gradient" and not stays_dense(observed):
        import_module("scipy.sparse")
    with held_threads(options.threads) as workers:
        yield Problem(observed, kind, options, dtype, workers)


@contextmanager
def held_threads(threads: int | None) -> Iterator[Workers]:
    """Workers, with BLAS on one thread: more would compete with them, and change its sums."""
    with threadpool_limits(1, user_api="blas"), Workers(threads) as workers:
        yield workers


def formulate(options: Options) -> Formulation:
    """The formulation that a penalty or a radius states."""
    if options.radius is not None:
        return Constrained(options.radius)
    assert options.penalty is not None
    return Penalised(options.penalty)


def _precision(observed: Observed, kind: Kind, options: Options) -> type[np.floating]:
    """Sweeps use float32, unless the penalty or the tolerance is small relative to the data."""
    if options.operator == "gradient":
        return np.float64
    sample = observed.values[:: max(len(observed) // 10_000, 1)]
    is_standardised = kind == "table" and not options.plain
    typical = 1.0 if is_standardised else float(np.abs(sample / len(sample)).sum())
    least_penalty = 1e-3 * typical * math.sqrt(len(observed) / min(observed.shape))
    least_tol = 1e-4 * math.sqrt(typical) * math.prod(observed.shape) ** 0.25
    limits = (options.penalty, least_penalty), (options.stop.tol, least_tol)
    is_fine = any(value is not None and value < least for value, least in limits)
    return np.float64 if is_fine else np.float32


class FixedPoint:
    """A stated problem as one operator `T` and a `start`, on which methods can be compared.

    `options` gives the method and the step. Iterates are in the data's units. Measure a step's Tx:
    it is always feasible, and an extrapolated x may not be.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._scaling, self._seed = problem.scaling, options.seed
        self._formulation = formulate(options)
        cells = self._scaling.standardise(problem.observed)
        cells = cells.with_values(cells.values * self._scaling.unit)
        solver = SOLVERS[problem.options.operator](cells, options, problem.dtype, problem.workers)
        self._cells = solver.cells
        self.T, self.start = solver.fixed_operator(self._formulation)
        self._latest: tuple[Any, LowRank] | None = None

    def objective(self, x: Any) -> float:
        return objective(self._cells, self._formulation, self._matrix(x))

    def gap(self, x: Any) -> float:
        random = np.random.default_rng(self._seed)
        return certify(self._cells, self._formulation, self._matrix(x), random).gap

    def norm(self, x: Any) -> float:
        """‖x‖, in the inner product of `T`."""
        return float(np.linalg.norm(x.values if isinstance(x, LowRank) else x))

    def model(self, x: Any) -> Model:
        X, unit = self._matrix(x), self._scaling.unit
        left, right = X.balanced()
        alignment = self._cells.residual(left, right).alignment
        ridge = self._formulation.multiplier(alignment, X.nuclear_norm)
        return self._scaling.model(Factors(left / unit**0.5, right / unit**0.5, ridge / unit))

    def _matrix(self, x: Any) -> LowRank:
        # All the statistics of one step need the same decomposition.
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self.T.matrix(x)
        return self._latest[1]
