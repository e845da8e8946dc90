from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Observed
from tkma_cli.formats.models import SavedModel, load_model, save_model
from tkma_cli.runtime.errors import InputError

MODEL = Model(
    row_factors=np.float32([[1], [-1]]),
    column_factors=np.float32([[0.5], [0.25], [2]]),
    row_offsets=np.array([0.25, 0]),
    column_offsets=np.array([0, 0.5, -0.5]),
    column_scales=np.full(3, 2.0),
    mean=3.0,
    ridge=0.5,
    offset_ridge=2.0,
    lower=-np.inf,
    upper=5.0,
)
SEEN = Observed([1, 0, 1], [2, 1, 0], np.zeros(3), (2, 3))
SAVED = SavedModel(MODEL, "ratings", ["007", "Zoë"], ["a", "b", "c\0"], True, ("u", "i", "r"), SEEN)


@pytest.fixture
def path(tmp_path):
    save_model(tmp_path / "model.npz", SAVED)
    return tmp_path / "model.npz"


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        members = dict(archive)
    np.savez(path, **members | changes)


def test_a_model_comes_back_exactly(path):
    loaded = load_model(path)
    for field in fields(Model):
        np.testing.assert_array_equal(
            *(getattr(m, field.name) for m in (loaded.model, MODEL)), strict=True
        )
    assert (loaded.row_ids, loaded.column_ids) == (SAVED.row_ids, SAVED.column_ids)
    assert np.isnan(loaded.seen.to_array(np.nan)).tolist() == [[1, 0, 1], [0, 1, 0]]


def test_the_first_format_is_read_by_every_release():
    """Never write this file again. The figures follow from the formula in the manual."""
    loaded = load_model(Path(__file__).parent / "model-format-1.npz")
    assert (loaded.kind, loaded.row_ids, loaded.header) == (
        "ratings",
        ["007", "Zoë"],
        ("u", "i", "r"),
    )
    assert loaded.model.predict_rows(0, 2).tolist() == [[4.25, 4.25, 5], [2, 3, -1.5]]
    assert [block[1].tolist() for block in loaded.model.top(loaded.seen, 1)] == [[2, 1]]
    # One rating of 5 in column a: minimise (1 − u/2 − b)² + u²/2 + 2b², so u = ½ and b = ¼.
    guest = loaded.model.fold_in(Observed([0], [0], [5.0], (1, 3)))
    assert guest.predict([0], [1]) == pytest.approx(3 + 2 * 0.25 + 0.5 + 2 * 0.25 * 0.5)


def test_a_later_format_asks_for_an_upgrade(path):
    rewrite(path, tkma_model=99)
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load_model(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": np.array({"pickled": 1}, object)},
        {"column_offsets": np.zeros(2)},
        {"row_factors": np.full((2, 1), np.nan)},
        {"labels": np.frombuffer(b"[]", np.uint8)},
        {"seen_columns": np.array([0, 1, 7])},
    ],
)
def test_a_damaged_model_is_refused(path, changes):
    rewrite(path, **changes)
    with pytest.raises(InputError, match=r"model\.npz: .* damaged"):
        load_model(path)
