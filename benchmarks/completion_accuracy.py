"""Errors of `complete` with no options, beside its peers'. Run as a module, from the checkout."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from benchmarks import harness
from tkma_cli import complete
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.synthetic import generate

HIDDEN = 0.2
SEEDS = (0, 1, 2)

Row = dict[str, object]


def generated_rows() -> Iterator[Row]:
    cases = (
        ((1000, 1000), 0.1, 0.0, "relative", "0.001"),
        ((5000, 5000), 0.02, 0.5, "rmse", "0.28"),
    )
    for shape, fraction, noise, measure, target in cases:
        generated = generate(shape, 10, fraction, noise)
        row: Row = {
            "Generated, rank 10": f"{shape[0]}×{shape[1]}, {fraction:.0%} seen, noise {noise:g}",
            "Error on hidden cells": "relative" if measure == "relative" else "RMSE",
            "Target": target,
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


def tables(data: Path) -> dict[str, np.ndarray]:
    folder = data / "tables"
    frames = {
        "volcano": pd.read_csv(folder / "volcano.csv", sep=None, engine="python"),
        "Cortex": pd.read_csv(folder / "Data_Cortex_Nuclear.csv"),
        "breast cancer": pd.DataFrame(datasets.load_breast_cancer().data),
        "wine": pd.DataFrame(datasets.load_wine().data),
        "diabetes": pd.DataFrame(datasets.load_diabetes().data),
        "digits": pd.DataFrame(datasets.load_digits().data),
        "airquality": pd.read_csv(folder / "airquality.csv", sep=";"),
        "penguins": pd.read_csv(folder / "penguins.csv"),
        "World Bank fertility": pd.read_csv(folder / "worldbank-fertility.csv", skiprows=4),
    }
    numbers = {name: frame.select_dtypes("number") for name, frame in frames.items()}
    return {
        name: frame.loc[:, frame.std() > 0].dropna(how="all").to_numpy(float)
        for name, frame in numbers.items()
    }


def table_errors(table: np.ndarray, seed: int) -> dict[str, float]:
    """RMSE on the hidden cells, in each column's standard deviations. Peers get scaled columns."""
    is_hidden = (np.random.default_rng(seed).random(table.shape) < HIDDEN) & ~np.isnan(table)
    holed = np.where(is_hidden, np.nan, table)
    mean, deviation = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    scaled = (holed - mean) / deviation
    filled = {
        "tkma": (complete(holed).filled - mean) / deviation,
        "KNNImputer": KNNImputer().fit_transform(scaled),
        "IterativeImputer": IterativeImputer(random_state=0).fit_transform(scaled),
    }
    truth = ((table - mean) / deviation)[is_hidden]
    return {
        name: float(np.sqrt(np.mean((got[is_hidden] - truth) ** 2))) for name, got in filled.items()
    }


def table_row(name: str, table: np.ndarray) -> Row:
    errors = pd.DataFrame([table_errors(table, seed) for seed in SEEDS]).mean()
    return {
        f"Table, {HIDDEN:.0%} hidden, mean of {len(SEEDS)} draws": name,
        "Size": f"{table.shape[0]}×{table.shape[1]}",
        **{method: f"{error:.3f}" for method, error in errors.items()},
        "tkma ÷ better peer": f"{errors['tkma'] / errors.drop('tkma').min():.2f}",
    }


def measure() -> str:
    data = harness.shared_data()
    with warnings.catch_warnings(action="ignore"):
        parts = (
            list(generated_rows()),
            [ratings_row(data, fifth) for fifth in (4, 0)],
            [table_row(name, table) for name, table in tables(data).items()],
        )
    return "\n\n".join(map(harness.markdown_table, parts))


if __name__ == "__main__":
    harness.publish("benchmarks/completion.md", "completion-accuracy", measure())
