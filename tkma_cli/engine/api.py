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
    """Look for a fixed point x = T(x), in double precision.

    Parameters
    ----------
    T : callable
        Maps an array to one of the same shape. It gets a copy, so it may work in place.
    x0 : array_like
        The start, real or complex.
    method : str
        The iteration, such as ``"tkma"``, ``"picard"`` or ``"fista"``.
    t, s, alpha, relax : float, optional
        The method's parameters: `t` for TKMA, `s` and `alpha` for Fast KM, `relax` for KM.
    tol : float, optional
        Stop once ‖x − T(x)‖ is at most this. The default is 1e-8; 0 spends the whole budget.
    max_iter, max_evals : int, optional
        Budgets of iterations and of calls of `T`. The default is 100,000 iterations.
    history : bool
        Whether to record every step.

    Returns
    -------
    Solved
        The last iterate `x`; its `residual`; the `status`, which is ``"converged"``, ``"limit"``
        or ``"diverged"``; `method`, `iterations`, `evaluations` and `seconds`; and, on request,
        `history`, with a dictionary for each step.

    References
    ----------
    He, Li, Lin and Han, "A Two-step Krasnosel'skiĭ-Mann Algorithm with Adaptive Momentum and Its
    Applications to Image Denoising and Matrix Completion", 2025.

    Examples
    --------
    >>> import numpy as np
    >>> from tkma_cli import solve
    >>> result = solve(np.cos, [1.0])
    >>> result.status, result.x.round(6)
    ('converged', array([0.739085]))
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
    ended = run(chosen, ArrayOperator(apply), start, stop, callback=record)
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
