import numpy as np
import pytest


@pytest.fixture(scope="session")
def shapes():
    """Makes a disc and a bar on a ramp, from 0 to 1."""

    def make(rows=96, columns=96):
        y, x = np.mgrid[0 : 1 : rows * 1j, 0 : 1 : columns * 1j]
        disc = np.hypot(y - 0.4, x - 0.35) < 0.25
        return 0.05 + 0.25 * x + 0.5 * disc + 0.3 * ((y > 0.75) & (x > 0.2))

    return make


@pytest.fixture(scope="session")
def rms():
    return lambda image, clean: float(np.sqrt(np.nanmean(np.square(image - clean, dtype=float))))


@pytest.fixture
def random():
    return np.random.default_rng(0)
