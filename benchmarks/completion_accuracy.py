"""Errors of the automatic low-rank fit, beside its peers'. Run as a module, from the checkout."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.synthetic import generate

Row = dict[str, object]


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


def split_movielens(data: Path, fifth: int = 4) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test ratings: every fifth line is held out."""
    ratings = pd.read_csv(data / "ratings" / "movielens-small.csv").iloc[:, :3]
    ratings.columns = ["user", "item", "rating"]
    is_held = np.arange(len(ratings)) % 5 == fifth
    return ratings[~is_held], ratings[is_held]


def ratings_row(data: Path, fifth: int) -> Row:
    import cmfrec
    import surprise

    train, test = split_movielens(data, fifth)
    (rows, users), (columns, items) = pd.factorize(train.user), pd.factorize(train.item)
    observed = Observed(rows, columns, train.rating.to_numpy(), (len(users), len(items)))
    model = fit(observed, "ratings", Options()).model
    scale = train.rating.min(), train.rating.max()
    svd = surprise.SVD(random_state=0).fit(
        surprise.Dataset.load_from_df(
            train, surprise.Reader(rating_scale=scale)
        ).build_full_trainset()
    )
    als = cmfrec.CMF(verbose=False).fit(train.set_axis(["UserId", "ItemId", "Rating"], axis=1))
    predictions = {
        "tkma": model.predict(users.get_indexer(test.user), items.get_indexer(test.item)),
        "Surprise SVD": [svd.predict(*pair).est for pair in zip(test.user, test.item, strict=True)],
        "cmfrec": np.clip(als.predict(test.user.to_numpy(), test.item.to_numpy()), *scale),
    }
    errors = {name: np.subtract(got, test.rating.to_numpy()) for name, got in predictions.items()}
    return {
        "MovieLens small, test RMSE": f"lines {fifth + 1}, {fifth + 6}, {fifth + 11}… held out",
        **{name: f"{np.sqrt(np.mean(error**2)):.4f}" for name, error in errors.items()},
    }


def measure() -> str:
    data = harness.shared_data()
    with warnings.catch_warnings(action="ignore"):
        parts = list(generated_rows()), [ratings_row(data, fifth) for fifth in (4, 0)]
    return "\n\n".join(map(harness.markdown_table, parts))


if __name__ == "__main__":
    harness.publish("benchmarks/completion.md", "completion-accuracy", measure())
