"""What programs written against version 0.1.0 rely on. Add to this; never take from it."""

import inspect
import logging

import numpy as np
import pytest
from scipy import sparse

import tkma_cli

METHODS = ["tkma", "picard", "km", "fast-km", "halpern", "adaptive-halpern", "fista"]
ENGINE = {"method": "tkma"} | dict.fromkeys(
    ["t", "s", "alpha", "relax", "tol", "max_iter", "max_evals"]
)
PROBLEM = ENGINE | {"operator": "auto", "seed": 0, "threads": None}
IMAGE = ["mu", "tv", "sigma", "strength", "channel_axis", "axes", "spacing", "lam", "max_error"]
MATRIX = ["penalty", "radius", "step", "max_rank", "bounds"]
SIGNATURES = {
    "denoise": (["image", "mu"], PROBLEM | dict.fromkeys(IMAGE)),
    "complete": (["data"], PROBLEM | dict.fromkeys(MATRIX) | {"plain": False}),
    "solve": (["T", "x0", "method"], ENGINE | {"history": False}),
}
EVERY_RESULT = ["status", "method", "iterations", "evaluations", "seconds", "residual"]


def lacking(result, *names):
    return [name for name in [*EVERY_RESULT, *names] if not hasattr(result, name)]


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_and_their_defaults(name):
    positional, defaults = SIGNATURES[name]
    parameters = inspect.signature(getattr(tkma_cli, name)).parameters
    assert list(parameters)[: len(positional)] == positional
    assert all(parameters[one].kind.name == "POSITIONAL_OR_KEYWORD" for one in positional)
    assert {keyword: parameters[keyword].default for keyword in defaults} == defaults


@pytest.mark.parametrize(("given", "returned"), [("u1", "f8"), ("f4", "f4"), ("f8", "f8")])
def test_denoise(given, returned):
    # Each half of a step moves towards the other by μ over its width.
    result = tkma_cli.denoise(np.array([[0, 0, 10, 10]] * 3, given), 2, max_error=1e-3)
    assert not lacking(result, "operator", "objective", "error_bound")
    assert (result.image.dtype, result.mu, result.tv) == (returned, 2, "anisotropic")
    np.testing.assert_allclose(result.image, [[1, 1, 9, 9]] * 3, atol=4e-3)


def test_the_chosen_weight_is_logged(caplog):
    with caplog.at_level(logging.INFO, "tkma_cli"):
        result = tkma_cli.denoise(np.random.default_rng(0).normal(size=(64, 64)))
    assert result.tv == "isotropic"
    assert f"{result.mu:.6g}" in caplog.text


def test_complete_a_table():
    table = np.outer(np.arange(1.0, 31), np.arange(1.0, 9))
    table[3, 4] = np.nan
    result = tkma_cli.complete(table)
    names = "operator", "objective", "penalty", "radius", "rank", "gap", "validation_rmse"
    assert not lacking(result, *names)
    assert type(result.filled) is np.ndarray
    assert result.filled[3, 4] == pytest.approx(20, abs=0.5)
    assert result.predict(3, 4) == pytest.approx(result.filled[3, 4])
    assert result.predict(rows=[[0], [1]], columns=[0, 1, 2]).shape == (2, 3)


@pytest.mark.parametrize("kind", [float, object, "str", "category"])
def test_a_frame_of_numbers_in_any_form_is_a_matrix(kind):
    pandas = pytest.importorskip("pandas")
    table = np.outer(np.arange(1.0, 31), np.arange(1.0, 5))
    table[3, 2] = table[5, 1] = np.nan
    frame = pandas.DataFrame(table).astype({1: kind})
    filled = [tkma_cli.complete(data, penalty=1).filled for data in (frame, table)]
    np.testing.assert_array_equal(*filled)


def test_complete_ratings():
    # With every cell observed, the penalty lowers each singular value by itself.
    ratings = sparse.coo_array(np.full((2, 2), 2.0))
    result = tkma_cli.complete(ratings, penalty=1, plain=True, tol=1e-8)
    assert result.filled is None
    np.testing.assert_allclose(result.predict([0, 1], [1, 1]), 1.5, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_solve(method):
    result = tkma_cli.solve(lambda x: x / 2 + 1, [1.0], method, tol=1e-3, history=True)
    assert not lacking(result)
    assert (result.status, result.method) == ("converged", method)
    assert result.x == pytest.approx([2], abs=3e-3)
    assert {"iterations", "evaluations", "seconds", "residual"} <= set(result.history[-1])


def test_bad_input_is_a_value_error():
    with pytest.raises(ValueError, match="mu"):
        tkma_cli.denoise(np.ones((4, 4)), -1)
    with pytest.raises(ValueError, match="shape"):
        tkma_cli.complete(np.ones(4))
    with pytest.raises(ValueError, match="x0"):
        tkma_cli.solve(np.cos, [np.nan])
