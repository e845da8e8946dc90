import tracemalloc

import numpy as np
import pytest

from tkma_cli.completion import synthetic as generated_module
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.synthetic import generate
from tkma_cli.engine.driver import Stop
from tkma_cli.runtime.errors import UsageError


@pytest.mark.parametrize("fraction", [0.05, 0.2, 0.9, 1.0])
def test_cells_are_distinct_and_as_many_as_asked(fraction):
    generated = generate((50, 40), 3, fraction)
    mask = generated.observed.to_mask()
    assert len(generated.observed) == mask.sum() == round(2000 * fraction)
    assert generated.observed.to_array() == pytest.approx(
        mask * (generated.left @ generated.right.T)
    )


def test_hidden_error_is_exact_or_well_sampled(monkeypatch):
    generated = generate((50, 40), 3, 0.5, noise=0.3)
    model = fit(generated.observed, "ratings", Options(penalty=1.0, plain=True)).model
    is_hidden = generated.observed.to_mask() == 0
    truth = (generated.left @ generated.right.T)[is_hidden]
    error = np.linalg.norm(model.predict_rows(0, 50)[is_hidden] - truth)
    exact = generated.hidden_error(model)
    assert (exact.relative, exact.rmse) == pytest.approx(
        (error / np.linalg.norm(truth), error / 1000**0.5)
    )
    assert generated.explain_failure(exact, 1.0, None) is None
    monkeypatch.setattr(generated_module, "_EXACT_CELLS", 0)
    assert generated.hidden_error(model).rmse == pytest.approx(exact.rmse, rel=0.01)


def test_the_papers_setting_recovers_nothing_and_says_why():
    generated = generate((100, 100), 30, 0.2)
    error = generated.hidden_error(
        fit(generated.observed, "ratings", Options(radius=30, plain=True)).model
    )
    message = generated.explain_failure(error, None, 30)
    assert error.relative > 0.99
    assert all(words in message for words in ("next to nothing", "nuclear norm", "5,100 degrees"))


@pytest.mark.filterwarnings("ignore::tkma_cli.runtime.messages.Caution")
@pytest.mark.parametrize("operator", ["gradient", "sweep"])
def test_memory_follows_the_cells(operator):
    settings = Options(
        penalty=3.0, max_rank=2, plain=True, operator=operator, stop=Stop(max_evals=3)
    )
    fit(generate((600, 600), 2, 0.01).observed, "ratings", settings)
    tracemalloc.start()
    fit(generate((20_000, 20_000), 2, 2e-4).observed, "ratings", settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 5


@pytest.mark.parametrize(
    ("arguments", "option"),
    [
        (((5, 4), 5, 0.5), "--rank"),
        (((5, 4), 2, 0.001), "--observed"),
        (((5, 4), 2, 1.5), "--observed"),
        (((0, 4), 1, 0.5), "--size"),
        (((5, 4), 2, 0.5, -1), "--add-noise"),
    ],
)
def test_bad_options_are_refused(arguments, option):
    with pytest.raises(UsageError, match=option):
        generate(*arguments)
