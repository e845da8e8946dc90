"""`tkma_cli.complete`."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Observed, blocks
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.result import Completed
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.runtime.errors import InputError, keyword_messages


@keyword_messages
def complete(
    data: Any,
    *,
    penalty: float | None = None,
    radius: float | None = None,
    step: float | None = None,
    max_rank: int | None = None,
    plain: bool = False,
    bounds: tuple[float, float] | None = None,
    method: str = "tkma",
    t: float | None = None,
    s: float | None = None,
    alpha: float | None = None,
    relax: float | None = None,
    operator: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Completed:
    """Fill the holes of a matrix with a low-rank fit.

    With R the error on the observed cells and ‖X‖* the nuclear norm, the fit minimises
    ½‖R‖² + penalty·‖X‖*, or ½‖R‖² subject to ‖X‖* ≤ radius.

    Parameters
    ----------
    data : array_like or sparse array
        A table, whose holes are NaN or masked. Or ratings: a SciPy sparse array whose stored
        entries, zeros included, are the observed ones. It is not changed.
    penalty, radius : float, optional
        Give at most one. With neither, held-out cells choose the penalty and the rank.
    step : float, optional
        The gradient operator's step size, between 0 and 2.
    max_rank : int, optional
        The highest rank to fit.
    plain : bool, default False
        Fit the values as they are. Otherwise a table's columns are centred and scaled, and ratings
        get row and column offsets.
    bounds : (float, float), optional
        The range of predictions. By default, ratings stay within their observed range.
    method : str, default "tkma"
        The fixed-point method, as for `solve`.
    t, s, alpha, relax : float, optional
        The method's parameters, as for `solve`.
    operator : {"auto", "gradient", "sweep"}, default "auto"
        Singular value thresholding, or alternating least squares.
    tol : float, optional
        Stop once ‖x − Tx‖ is this small. By default, stop once the objective no longer changes.
    max_iter, max_evals : int, optional
        Stop after this many iterations, or evaluations of T.
    seed : int, default 0
        The seed of everything random.
    threads : int, optional
        The number of threads, which never changes the result. By default, all cores.

    Returns
    -------
    Completed
        The filled table, a `predict` method, and the figures of the solve.

    Raises
    ------
    ValueError
        If the data or an option is not valid.

    References
    ----------
    Mazumder, Hastie and Tibshirani (2010). Spectral regularization algorithms for learning large
    incomplete matrices. Journal of Machine Learning Research 11.

    Examples
    --------
    >>> import numpy as np
    >>> from tkma_cli import complete
    >>> table = np.outer(np.arange(1.0, 31), np.arange(1.0, 9))
    >>> table[3, 4] = np.nan
    >>> round(complete(table).filled[3, 4])
    20
    """
    chosen = choose_method(method, t=t, s=s, alpha=alpha, relax=relax)
    stop = Stop(tol, max_iter, max_evals)
    options = Options(
        penalty, radius, step, max_rank, plain, bounds, chosen, operator, stop, seed, threads
    )
    # Data cannot be sparse unless SciPy is loaded already, and loading it takes time.
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(data):
        _check_matrix(data)
        return fit(Observed.from_sparse(data), "ratings", options)
    table = _as_table(data)
    result = fit(Observed.from_array(table), "table", options)
    _fill(table, result.model)
    return replace(result, filled=table)


def _check_matrix(array: Any) -> None:
    if array.ndim != 2:
        raise InputError(f"data has shape {array.shape}, but must be a matrix, with two axes.")
    if array.dtype.kind not in "biufO":
        raise InputError(f"data has type {array.dtype}, but must hold real numbers.")


def _as_table(data: Any) -> np.ndarray:
    """A float64 copy, with NaN in the holes."""
    try:
        array = np.asarray(data)
        _check_matrix(array)
        table = array.astype(np.float64, order="C")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"data must be a matrix of numbers, with NaN for holes: {error}") from None
    if hasattr(data, "mask") and isinstance(data, np.ma.MaskedArray):
        table[np.ma.getmaskarray(data)] = np.nan
    return table


def _fill(table: np.ndarray, model: Model) -> None:
    for part in blocks(len(table), (1 << 20) // table.shape[1]):
        block = table[part]
        np.copyto(block, model.predict_rows(part.start, part.stop), where=np.isnan(block))
