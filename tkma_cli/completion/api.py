"""`tkma_cli.complete`."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Observed, blocks
from tkma_cli.completion.options import Settings
from tkma_cli.completion.pipeline import Figures, fit
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Completed(Figures):
    """The answer, and the figures of the report. `filled` is None for sparse input."""

    filled: np.ndarray | None = field(repr=False)
    _model: Model = field(repr=False)

    def predict(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """The model's value at each (row, column), observed or not. The indices broadcast."""
        height, width = self._model.shape
        i, j = _as_indices(rows, height, "row"), _as_indices(columns, width, "column")
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise InputError(
                f"rows has shape {i.shape} and columns {j.shape}. Give one column for each row."
            ) from None
        return self._model.predict(i.ravel(), j.ravel()).reshape(i.shape)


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

    `data` is a table, an array whose holes are NaN or masked; or ratings, a SciPy sparse array
    whose stored entries, zeros included, are the observed ones. It is left as it is.

    With R the error on the observed cells, `penalty` minimises ½‖R‖² + penalty·‖X‖*, and `radius`
    minimises ½‖R‖² subject to ‖X‖* ≤ radius. With neither, held-out cells choose penalty and rank.
    Unless `plain`, a table's columns are centred and scaled first, and ratings get row and column
    offsets and stay within their observed range, unless they are continuous and the chosen fit is
    exact. `bounds` sets another range.

    The run ends once its objective has settled, or ‖x − Tx‖ ≤ `tol` if that is given; see `status`.
    `gap` bounds how far `objective` is above the minimum.
    """
    chosen = choose_method(method, t=t, s=s, alpha=alpha, relax=relax)
    stop = Stop(tol, max_iter, max_evals)
    settings = Settings(
        penalty, radius, step, max_rank, plain, bounds, chosen, operator, stop, seed, threads
    )
    # Data cannot be sparse unless SciPy is loaded already, and loading it takes time.
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(data):
        _check_matrix(data)
        table, fitted = None, fit(Observed.from_sparse(data), "ratings", settings)
    else:
        table = _as_table(data)
        fitted = fit(Observed.from_array(table), "table", settings)
        _fill(table, fitted.model)
    figures = {key: value for key, value in vars(fitted).items() if key != "model"}
    return Completed(filled=table, _model=fitted.model, **figures)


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


def _as_indices(given: ArrayLike, size: int, axis: str) -> np.ndarray:
    indices = np.asarray(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"The {axis} indices have type {indices.dtype}, but must be integers.")
    outside = indices[(indices < 0) | (indices >= size)]
    if outside.size:
        raise InputError(f"There is no {axis} {outside[0]}: they run from 0 to {size - 1}.")
    return indices
