"""NumPy's LAPACK routines, with a second attempt where the first fails.

Each takes a matrix or a stack of them. The divide-and-conquer SVD and eigensolver fail to converge
on rare inputs, and are then replaced by the slower QR iteration. A factorisation fails where
rounding has made a matrix singular, and is then repeated with a tiny ridge.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from tkma_cli.runtime.errors import InputError

Result = TypeVar("Result")


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin decomposition (U, s, Vᵀ)."""
    return _retried(
        "singular value decomposition",
        lambda: np.linalg.svd(matrix, full_matrices=False),
        lambda: _by_scipy(
            "svd", "(m,n)->(m,k),(k),(k,n)", matrix, full_matrices=False, lapack_driver="gesvd"
        ),
    )


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues and their vectors, from the lower triangle."""
    return _retried(
        "eigendecomposition",
        lambda: np.linalg.eigh(matrix),
        lambda: _by_scipy("eigh", "(n,n)->(n),(n,n)", matrix, driver="ev"),
    )


def eigvalsh(matrix: np.ndarray) -> np.ndarray:
    return _retried(
        "eigendecomposition",
        lambda: np.linalg.eigvalsh(matrix),
        lambda: _by_scipy("eigvalsh", "(n,n)->(n)", matrix, driver="ev"),
    )


def qr(matrix: np.ndarray, mode: Any = "reduced") -> Any:
    def attempt() -> Any:
        return np.linalg.qr(matrix, mode)

    return _retried("QR decomposition", attempt, attempt)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    return _retried(
        "Cholesky decomposition",
        lambda: np.linalg.cholesky(matrix),
        lambda: np.linalg.cholesky(_with_ridge(matrix)),
    )


def inv(matrix: np.ndarray) -> np.ndarray:
    return _retried(
        "inversion", lambda: np.linalg.inv(matrix), lambda: np.linalg.inv(_with_ridge(matrix))
    )


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _retried(
        "LU decomposition",
        lambda: np.linalg.solve(matrix, right),
        lambda: np.linalg.solve(_with_ridge(matrix), right),
    )


def _retried(what: str, first: Callable[[], Result], second: Callable[[], Result]) -> Result:
    try:
        return first()
    except np.linalg.LinAlgError:
        pass
    try:
        return second()
    except ValueError as error:  # LinAlgError is one, and so is SciPy's refusal of NaN.
        raise InputError(
            f"The {what} of a matrix failed twice ({error}). "
            "Look for extreme values in the data, or try another --seed."
        ) from error


def _by_scipy(name: str, signature: str, matrix: np.ndarray, **options: Any) -> Any:
    import scipy.linalg

    routine = getattr(scipy.linalg, name)
    return np.vectorize(lambda one: routine(one, **options), signature=signature)(matrix)


def _with_ridge(matrix: np.ndarray) -> np.ndarray:
    size = matrix.shape[-1]
    largest = np.abs(matrix).max(axis=(-2, -1), keepdims=True)
    return matrix + 16 * size * np.spacing(largest) * np.eye(size, dtype=matrix.dtype)
