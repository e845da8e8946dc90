import numpy as np
import pytest

from tkma_cli import denoise
from tkma_cli.denoising.tv import solver


@pytest.mark.parametrize("operator", ["auto", "sweep"])
@pytest.mark.parametrize("shape", [(33, 40), (1, 65), (3, 35, 8)])
def test_a_coarse_start_leads_to_the_same_minimiser(shape, operator, exact, noisy_blocks):
    x = noisy_blocks(*shape)
    minimiser, _ = exact(x[None], 100, "anisotropic")
    result = denoise(x, 100, method="fista", operator=operator, max_error=0.01)
    assert np.sqrt(np.mean((result.image - minimiser[0]) ** 2)) <= result.error_bound <= 0.01


def test_it_saves_evaluations_at_a_large_weight(noisy_blocks, monkeypatch):
    x = noisy_blocks(97, 128)
    helped = denoise(x, 200, operator="sweep")
    monkeypatch.setattr(solver, "coarse_start", lambda *_: None)
    assert helped.evaluations < denoise(x, 200, operator="sweep").evaluations / 2
