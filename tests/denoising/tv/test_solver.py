"""The answers and their certificates, against CVXPY, closed forms and published minima."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tkma_cli import denoise
from tkma_cli.engine.methods import METHODS

OPERATORS = ["gradient", "sweep"]
# How closely CVXPY itself finds the minimiser.
CVXPY_ERROR = 2e-4


def distance(image, minimiser):
    return np.sqrt(np.nanmean((image - minimiser) ** 2))


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("tv", ["anisotropic", "isotropic"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_minimiser(method, tv, operator, exact, noisy_blocks):
    x = noisy_blocks(7, 9)
    minimiser, minimum = exact(x[None], 10, tv)
    # Halpern's residual falls only as 1/k.
    wanted = 0.2 if method == "halpern" else 0.02
    result = denoise(x, 10, tv=tv, method=method, operator=operator, max_error=wanted)
    assert (result.status, result.operator) == ("converged", operator)
    assert distance(result.image, minimiser[0]) <= result.error_bound + CVXPY_ERROR
    assert result.error_bound <= wanted
    assert -1e-6 * minimum <= result.objective - minimum <= x.size * wanted**2


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(
    ("shape", "tv", "spacing"),
    [
        ((3, 8, 35), "colour", None),
        ((3, 6, 7), "isotropic", (2, 1)),
        ((1, 5, 6, 7), "anisotropic", (3, 0.5, 1)),
        ((1, 5, 6, 7), "isotropic", (2.5, 1, 1)),
        ((3, 4, 5, 6), "colour", (0.7, 1, 1)),
    ],
)
@pytest.mark.parametrize("holes", [False, True])
def test_colour_volumes_and_holes(shape, tv, spacing, holes, operator, exact, noisy_blocks):
    x = noisy_blocks(*shape)
    if holes:
        x[:, np.random.default_rng(1).random(shape[1:]) < 0.2] = np.nan
    minimiser, minimum = exact(x, 12, tv, spacing)
    model = {"tv": tv, "spacing": spacing, "channel_axis": 0}
    result = denoise(x, 12, **model, method="fista", operator=operator, max_error=5e-3)
    assert result.status == "converged"
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(x))
    assert distance(result.image, minimiser) <= result.error_bound + CVXPY_ERROR
    assert result.objective == pytest.approx(minimum, rel=1e-6)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 36)),
    mu=st.sampled_from([0.3, 5, 40, 500]),
    tv=st.sampled_from(["anisotropic", "isotropic"]),
    method=st.sampled_from(list(METHODS)),
    operator=st.sampled_from(OPERATORS),
    stop=st.sampled_from([{"max_evals": 1}, {"max_evals": 4}, {"max_iter": 25}, {"max_error": 1}]),
)
def test_the_error_never_exceeds_the_bound(
    exact, noisy_blocks, seed, shape, mu, tv, method, operator, stop
):
    x = noisy_blocks(*shape, seed=seed)
    result = denoise(x, mu, tv=tv, method=method, operator=operator, **{"max_iter": 500} | stop)
    assert distance(result.image, exact(x[None], mu, tv)[0][0]) <= result.error_bound + CVXPY_ERROR


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    ("mu", "method", "max_error"), [(5, "tkma", None), (150, "tkma", None), (5, "fista", 0.005)]
)
@pytest.mark.parametrize(
    ("shape", "tv"),
    [((1, 33, 41), "anisotropic"), ((3, 17, 25), "colour"), ((1, 12, 13, 14), "isotropic")],
)
def test_tiles_leave_no_seams(shape, tv, mu, method, max_error, exact, noisy_blocks):
    x = noisy_blocks(*shape)
    x[:, 3:5, 2:9] = np.nan
    minimiser, minimum = exact(x, mu, tv)
    result = denoise(
        x, mu, tv=tv, channel_axis=0, method=method, operator="sweep", max_error=max_error
    )
    assert result.status == "converged"
    assert result.error_bound <= (max_error or 0.03 * distance(result.image, x))
    assert distance(result.image, minimiser) <= result.error_bound + CVXPY_ERROR
    assert -1e-6 * minimum <= result.objective - minimum <= x.size * result.error_bound**2


@pytest.mark.parametrize("stop", [{}, {"max_iter": 3}], ids=["tiles", "bands"])
def test_any_number_of_threads_gives_one_result(stop, noisy_blocks):
    x = noisy_blocks(1100, 1000)
    one, three = (denoise(x, 10, operator="sweep", threads=n, **stop) for n in (1, 3))
    np.testing.assert_array_equal(one.image, three.image)
    assert (one.objective, one.error_bound) == (three.objective, three.error_bound)


def test_bands_and_tiles_agree_within_their_bounds(noisy_blocks):
    x = noisy_blocks(1100, 1000)
    tiled, banded = (denoise(x, 10, operator="sweep", **stop) for stop in ({}, {"max_iter": 12}))
    assert banded.error_bound < tiled.error_bound
    assert distance(tiled.image, banded.image) <= tiled.error_bound + banded.error_bound


def test_the_gradient_operator_is_the_papers(noisy_blocks):
    x, mu, lam = noisy_blocks(1, 6)[0], 10, 0.2
    B = np.eye(6) - np.eye(6, k=-1)
    B[0] = 0
    y = B @ x
    for _ in range(3):
        before, y = y, np.clip(y + B @ (x - lam * B.T @ y), -mu / lam, mu / lam)
    result = denoise(x, mu, lam=lam, method="picard", max_evals=3)
    np.testing.assert_allclose(result.image, x - lam * B.T @ y)
    assert result.residual == pytest.approx(np.linalg.norm(y - before))


@pytest.mark.parametrize("operator", OPERATORS)
def test_a_step_shrinks_by_mu_over_its_width(operator):
    result = denoise([0, 0, 0, 0, 100, 100], 8, operator=operator, max_error=1e-5)
    np.testing.assert_allclose(result.image, [2, 2, 2, 2, 96, 96], atol=1e-4)


@pytest.mark.parametrize("operator", OPERATORS)
def test_an_unmet_tolerance_is_not_claimed(operator, noisy_blocks):
    x = noisy_blocks(20, 20)
    for stop in ({"max_error": 1e-3}, {"tol": 1e-9}, {"max_error": 1e-3, "tol": 1e9}):
        assert denoise(x, 10, operator=operator, max_iter=2, **stop).status == "limit"
    assert denoise(x, 10, operator=operator, max_error=1e-14, max_iter=3000).status == "limit"


@pytest.mark.parametrize(
    ("name", "mu", "tv", "minimum"),
    [
        ("cameraman-sigma15", 10, "anisotropic", 12_810_658.65),
        ("cameraman-sigma15", 10, "isotropic", 11_732_048.29),
        ("lighthouse-sigma25", 17, "anisotropic", 30_419_604.37),
        ("lighthouse-sigma25", 17, "isotropic", 28_646_558.64),
    ],
)
def test_reference_minima(name, mu, tv, minimum, shared_data):
    x = np.asarray(Image.open(shared_data / "paper" / f"{name}.png"))
    result = denoise(x, mu, tv=tv, operator="sweep", max_error=0.01)
    assert result.objective == pytest.approx(minimum, rel=1e-6)
