"""`tkma_cli.solve`: the engine, for an operator of the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from tkma_cli.engine.driver import Status, Stop, run
from tkma_cli.engine.history import History, Row
from tkma_cli.engine.methods import choose_method
from tkma_cli.engine.operator import ArrayOperator
from tkma_cli.runtime.errors import InputError, keyword_messages

_DEFAULT_TOL = 1e-8
_DEFAULT_MAX_ITER = 100_000


@dataclass(frozen=True)
class Solved:
    x: np.ndarray
    status: Status
    method: str
    iterations: int
    evaluations: int
    seconds: float
    residual: float
    history: list[Row] | None = field(repr=False)


@keyword_messages
def solve(
    T: Callable[[np.ndarray], ArrayLike],
    x0: ArrayLike,
    method: str = "tkma",
    *,
    t: float | None = None,
    s: float | None = None,
    alpha: float | None = None,
    relax: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    history: bool = False,
) -> Solved:
    """Look for x = T(x), starting from `x0`, in double precision.

    The run is `converged` once ‖x − T(x)‖ ≤ `tol`, and ends as `limit` when `max_iter` or
    `max_evals` is spent, or as `diverged`. `tol` defaults to 1e-8, and the budget to 100,000
    iterations; pass `tol=0` to spend a budget in full. `history=True` records every step.
    """
    chosen = choose_method(method, t=t, s=s, alpha=alpha, relax=relax)
    stop = Stop(_DEFAULT_TOL if tol is None else tol, max_iter, max_evals)
    if not stop.has_budget:
        stop = replace(stop, max_iter=_DEFAULT_MAX_ITER)
    start = np.array(x0, dtype=complex if np.iscomplexobj(x0) else float)
    if not np.isfinite(start).all():
        raise InputError("x0 holds NaN or infinite values.")

    def apply(x: np.ndarray) -> np.ndarray:
        # Copies in and out: T may work in place, or return the same buffer each time.
        Tx = np.array(T(np.array(x)))
        if Tx.shape != start.shape:
            raise InputError(f"T returned shape {Tx.shape} for an x of shape {start.shape}.")
        if np.iscomplexobj(Tx) and not np.iscomplexobj(start):
            raise InputError("T returned complex values for a real x. Pass a complex x0.")
        return Tx.astype(start.dtype, copy=False)

    record: History[np.ndarray] | None = History() if history else None
    ended = run(chosen, ArrayOperator(apply), start, stop, watch=record)
    return Solved(
        x=np.asarray(ended.step.x),
        status=ended.status,
        method=chosen.name,
        iterations=ended.iterations,
        evaluations=ended.evaluations,
        seconds=ended.seconds,
        residual=ended.step.residual,
        history=record.rows if record else None,
    )
