import numpy as np
import pytest
import scipy.linalg

from tkma_cli.runtime import linalg
from tkma_cli.runtime.errors import InputError

ROOTS = np.random.default_rng(0).normal(size=(2, 6, 4))
STACK = ROOTS.mT @ ROOTS

# Each routine, and how its result gives the matrix back.
UNDO = {
    "svd": lambda u, s, vt: u * s[..., None, :] @ vt,
    "eigh": lambda w, v: v * w[..., None, :] @ v.mT,
    "qr": lambda q, r: q @ r,
    "cholesky": lambda root: root @ root.mT,
    "inv": np.linalg.pinv,
}


def fail(monkeypatch, module, name, times):
    real, calls = getattr(module, name), []

    def failing(*arguments, **options):
        calls.append(name)
        if len(calls) <= times:
            raise np.linalg.LinAlgError("did not converge")
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, failing)


@pytest.mark.parametrize("matrix", [STACK, STACK[0]])
@pytest.mark.parametrize("name", UNDO)
def test_one_failure_is_survived(monkeypatch, name, matrix):
    fail(monkeypatch, np.linalg, name, 1)
    found = getattr(linalg, name)(matrix)
    parts = found if isinstance(found, tuple) else [found]
    np.testing.assert_allclose(UNDO[name](*parts), matrix, atol=1e-10)


def test_eigenvalues_and_solutions_survive_one_failure(monkeypatch):
    fail(monkeypatch, np.linalg, "eigvalsh", 1)
    fail(monkeypatch, np.linalg, "solve", 1)
    np.testing.assert_allclose(linalg.eigvalsh(STACK), np.linalg.eigh(STACK)[0])
    np.testing.assert_allclose(linalg.solve(STACK, STACK), [np.eye(4)] * 2, atol=1e-10)


def test_a_singular_matrix_has_a_cholesky_factor():
    root = linalg.cholesky(np.ones((3, 3), np.float32))
    assert root.dtype == np.float32
    np.testing.assert_allclose(root @ root.T, 1, atol=1e-4)


@pytest.mark.parametrize("name", UNDO)
def test_a_lasting_failure_is_one_message(monkeypatch, name):
    for module in (np.linalg, scipy.linalg):
        fail(monkeypatch, module, name, 9)
    with pytest.raises(InputError, match=r"failed twice \(did not converge\)"):
        getattr(linalg, name)(STACK)
