import numpy as np
import pytest
from skimage import data

from tkma_cli import denoise
from tkma_cli.denoising.weight.sure import Sure, minimise
from tkma_cli.runtime.threads import SERIAL


@pytest.mark.parametrize("operator", ["gradient", "sweep"])
def test_the_risk_follows_the_true_squared_error(operator):
    random = np.random.default_rng(0)
    clean = data.camera()[100:260, 180:340] / 20
    noisy, probe = random.normal(clean), random.normal(size=clean.shape)
    risk = Sure(noisy[None, None], probe[None, None], "isotropic", (1.0, 1.0), operator)
    for mu in (0.2, 0.7, 2.0):
        error = (denoise(noisy, mu, tv="isotropic").image - clean)[2:-2, 2:-2]
        # The constant that the risk leaves out is the noise's variance, here 1.
        assert risk(mu) / error.size - 1 == pytest.approx(np.mean(error**2), abs=0.03)


@pytest.mark.parametrize("least", [0.2, 0.9, 2.5])
def test_the_search_finds_the_vertex_of_a_parabola_in_the_reciprocal(least):
    assert minimise(lambda mu: (1 / mu - 1 / least) ** 2, 1.0, SERIAL) == pytest.approx(least)


def test_the_search_ends_on_a_risk_without_a_minimum():
    assert 2 < minimise(lambda mu: -mu, 1.0, SERIAL) < 5
    assert 0.05 < minimise(lambda mu: mu, 1.0, SERIAL) < 0.2
    assert 0.5 < minimise(lambda mu: 0.0, 1.0, SERIAL) < 2
