"""Version 0.1.0 wrote the two models beside this file, and gave these answers from them.

Never write them again.
"""

from pathlib import Path

import numpy as np
import pytest

MEMBERS = {
    *("tkma_model", "labels", "seen_starts", "seen_columns"),
    *("row_factors", "column_factors", "row_offsets", "column_offsets", "column_scales"),
    *("mean", "ridge", "offset_ridge", "lower", "upper"),
}


def model(kind):
    return Path(__file__).with_name(f"{kind}-format-1.npz")


@pytest.mark.parametrize("kind", ["table", "ratings"])
def test_the_members_of_format_1(kind):
    with np.load(model(kind), allow_pickle=False) as archive:
        assert (archive["tkma_model"], set(archive)) == (1, MEMBERS)


@pytest.mark.parametrize(
    ("kind", "arguments", "given", "answer"),
    [
        (
            "table",
            "--query in.csv",
            "site,column s0,d s3,c s7,a",
            "site,column,prediction s0,d,-1.945 s3,c,1.764 s7,a,10.304",
        ),
        (
            "table",
            "in.csv",
            "site,d,a,b,c new,4.000,9.500,,",
            "site,d,a,b,c new,4.000,9.500,36.46,2.078",
        ),
        (
            "ratings",
            "--query in.csv",
            "user,item u0,i1 u5,i7 nobody,i2",
            "user,item,prediction u0,i1,2.996 u5,i7,2.334 nobody,i2,2.996",
        ),
        ("ratings", "--top 1", "", "user,item,prediction u0,i2,3.024 u1,i8,5 u2,i11,4.555"),
        (
            "ratings",
            "in.csv --top 2",
            "user,item,rating guest,i0,5 guest,i3,1 guest,i4,4",
            "user,item,prediction guest,i2,4.896 guest,i8,4.62",
        ),
    ],
)
def test_format_1_answers_as_it_did(tkma, tmp_path, kind, arguments, given, answer):
    (tmp_path / "in.csv").write_text(given.replace(" ", "\n") + "\n")
    outcome = tkma("complete", *arguments.split(), "--model", model(kind), "-o", "-")
    assert outcome.status == 0, outcome.stderr
    assert outcome.stdout.decode().split()[:4] == answer.split()
