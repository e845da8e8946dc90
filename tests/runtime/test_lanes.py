import numpy as np
import pytest

from tkma_cli.runtime import lanes
from tkma_cli.runtime.compiled import kernel


@kernel
def _exercise(values, out):
    a, b = lanes.load(values, 0), lanes.load(values, 16)
    held = lanes.registers(values, 2)
    held[0], held[1] = lanes.evens(a, b), lanes.odds(a, b)
    lanes.store(out, 0, held[0])
    lanes.store(out, 16, lanes.weave_high(held[0], held[1]))
    lanes.store(out, 32, lanes.maximum(lanes.minimum(2 * a - b / 3, 1), -1))
    lanes.store(out, 48, lanes.inverse_sqrt(lanes.absolute(a)))
    lanes.store(out, 64, lanes.nan_to_zero(lanes.sqrt(a)))
    return lanes.total(lanes.like(out, a) * b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_compute_what_numpy_does(dtype):
    values = np.random.default_rng(0).normal(size=32).astype(dtype)
    a, b = values[:16], values[16:]
    out = np.empty((5, 16))
    product = _exercise(values, out)
    expected = [values[::2], b, np.clip(2 * a - b / 3, -1, 1), abs(a) ** -0.5, a.clip(0) ** 0.5]
    np.testing.assert_allclose(out, expected, rtol=1e-5)
    assert product == pytest.approx(a.astype(float) @ b, rel=1e-12)
