"""Errors of the automatic low-rank fit on generated matrices."""

import warnings
from collections.abc import Iterator

from benchmarks import harness
from benchmarks.harness import Row
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.synthetic import generate


def generated_rows() -> Iterator[Row]:
    cases = (
        ((1000, 1000), 0.1, 0.0, "relative"),
        ((5000, 5000), 0.02, 0.5, "rmse"),
    )
    for shape, fraction, noise, measure in cases:
        generated = generate(shape, 10, fraction, noise)
        row: Row = {
            "Generated, rank 10": f"{shape[0]}×{shape[1]}, {fraction:.0%} seen, noise {noise:g}",
            "Error on hidden cells": "relative" if measure == "relative" else "RMSE",
        }
        for heading, fitted in (
            ("`--plain`", fit(generated.observed, "ratings", Options(plain=True))),
            ("As a table", fit(generated.observed, "table", Options())),
            ("As ratings", fit(generated.observed, "ratings", Options())),
        ):
            row[heading] = f"{getattr(generated.hidden_error(fitted.model), measure):.3g}"
        yield row


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        table = harness.markdown_table(list(generated_rows()))
    harness.publish("benchmarks/completion.md", "completion-accuracy", table)
