"""The models in `format-2` were saved with --best, and gave the answers beside them.

Every later release must open them and answer alike, so never write them again.
"""

import csv
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).with_name("format-2")


def cells(path, as_number=float):
    with Path(path).open() as file:
        words = [word for row in csv.reader(file) for word in row]
    return [as_number(word) if word.replace(".", "").isdigit() else word for word in words]


@pytest.mark.parametrize(
    ("kind", "options", "parts"),
    [
        ("table", [], {"table"}),
        ("ratings", ["--top", 3], {"ratings", "variational", "interest", "intervals"}),
    ],
)
def test_format_2_answers_as_it_did(tkma, kind, options, parts):
    model = FOLDER / f"{kind}.npz"
    with np.load(model, allow_pickle=False) as archive:
        members = dict(archive)
    assert members["tkma_model"] == 2
    assert {name.partition("/")[0] for name in members if "/" in name} == parts
    outputs = "-o", "answer.csv", "--intervals", "intervals.csv"
    outcome = tkma("complete", FOLDER / f"new-{kind}.csv", "--model", model, *options, *outputs)
    assert outcome.status == 0, outcome.stderr
    for name in ("answer.csv", "intervals.csv"):
        # The last digit may differ between machines.
        expected = cells(FOLDER / f"{kind}-{name}", lambda word: pytest.approx(float(word), 3e-3))
        assert cells(name) == expected
