"""Errors and interval coverage on real tables, beside the peers'. Run as a module."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import harness, table_data
from tkma_cli import complete

MODES = {"No options": False, "`--best`": True}
LEVEL = 0.9
# Rows that each gap spans: a day, five years, a year, four years.
GAPS = {"AirQualityUCI": 24, "Grunfeld": 5, "economics": 12, "Produc": 4}
PAGE = "benchmarks/tables.md"


def own_scores(truth: pd.DataFrame, holed: pd.DataFrame, best: bool) -> tuple[float, ...]:
    """The RMSE, the share of wrong categories, and the share of hidden cells in their interval."""
    result = complete(holed, best=best, intervals=True, level=LEVEL)
    known, given = (frame.select_dtypes("float64").to_numpy() for frame in (truth, holed))
    hidden = np.nonzero(np.isnan(given) & ~np.isnan(known))
    low, high = result.interval(*hidden)
    covered = (low <= known[hidden]) & (known[hidden] <= high)
    return *table_data.errors(truth, holed, result.frame), float(covered.mean())


def own_means(name: str, gap: int = 1) -> dict[str, np.ndarray]:
    truth = table_data.load(name)
    holed = [
        table_data.hide(truth, seed, gap)
        for seed in (table_data.draws(truth) if gap == 1 else range(3))
    ]
    return {
        mode: np.mean([own_scores(truth, one, best) for one in holed], axis=0)
        for mode, best in MODES.items()
    }


def peer_means(name: str, peer: str) -> np.ndarray:
    truth, fill = table_data.load(name), table_data.PEERS[peer]
    holed = [table_data.hide(truth, seed) for seed in table_data.draws(truth)]
    return np.mean([table_data.errors(truth, one, fill(one)) for one in holed], axis=0)


def as_markdown(figures: pd.DataFrame, show: Callable[[float], str]) -> str:
    shown = figures.map(lambda value: "" if np.isnan(value) else show(value))
    return harness.markdown_table(shown.rename_axis("Table").reset_index().to_dict("records"))


def main() -> None:
    names = {name: name for name in table_data.DEVELOPMENT}
    names |= {name: f"{name} †" for name in table_data.FRESH}
    scores = {
        label: own_means(name) | {peer: peer_means(name, peer) for peer in table_data.PEERS}
        for name, label in names.items()
    }
    numbers, labels, coverage = (
        pd.DataFrame(
            {
                label: {method: got[figure] for method, got in row.items() if figure < len(got)}
                for label, row in scores.items()
            }
        ).T
        for figure in range(3)
    )

    logs = np.log(numbers.div(numbers["missForest"], axis=0))
    is_dated = np.array([name in GAPS for name in names])
    ratios = {
        "Geometric mean": logs.mean(),
        "The same, † only": logs[logs.index.str.endswith("†")].mean(),
        "The same, undated tables only": logs[~is_dated].mean(),
        "Worst table": logs.max(),
    }
    harness.publish(
        PAGE, "table-ratios", as_markdown(np.exp(pd.DataFrame(ratios).T), "{:.2f}".format)
    )
    harness.publish(PAGE, "table-numbers", as_markdown(numbers, "{:.3f}".format))

    labels = labels.drop(columns="No options").dropna()
    labels.loc["Mean"] = labels.mean()
    harness.publish(PAGE, "table-categories", as_markdown(labels, "{:.1%}".format))

    rows = {
        "Scattered holes, mean": coverage.mean(),
        "Lowest": coverage.min(),
        "Highest": coverage.max(),
    }
    for name, gap in GAPS.items():
        in_gaps = {mode: got[2] for mode, got in own_means(name, gap).items()}
        rows[f"{names[name]}, gaps of {gap} rows"] = pd.Series(in_gaps)
    harness.publish(PAGE, "table-coverage", as_markdown(pd.DataFrame(rows).T, "{:.1%}".format))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
