"""The variational model and interest, from a file to a saved model and its new users."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tkma_cli import complete
from tkma_cli.commands.app import run

QUICK = "--penalty", 4, "--max-iter", 30


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, request):
    """A folder with the outputs of one run on all viewers but the first 50, who are in new.csv."""
    folder, samples = tmp_path_factory.mktemp("films"), request.config.rootpath / "sample_data"
    for source, old, new in (("films", "train", "new"), ("films-test", "test", "new-test")):
        frame = pd.read_csv(samples / f"{source}.csv")
        frame[frame.viewer > "v050"].to_csv(folder / f"{old}.csv", index=False)
        frame[frame.viewer <= "v050"].to_csv(folder / f"{new}.csv", index=False)
    paths = {"--test": "test.csv", "-o": "top.csv", "--intervals": "ranges.csv"}
    paths |= {"--save-model": "model.npz", "--report": "report.json"}
    options = [part for flag, name in paths.items() for part in (flag, folder / name)]
    arguments = "complete", folder / "train.csv", "--best", "--top", 5, *QUICK, *options
    assert run([str(argument) for argument in arguments]) == 0
    return folder


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def test_best_predicts_and_lists_better_than_the_plain_run(tkma, fitted):
    asked = "--test", fitted / "test.csv", "--top", 5, "-o", "top.csv", "--report", "-"
    outcome = tkma("complete", fitted / "train.csv", *QUICK, *asked)
    (plain,), best = outcome.reports, report_of(fitted)
    assert (plain["refined"], best["refined"]) == (False, True)
    assert best["test_rmse"] < 0.98 * plain["test_rmse"]
    assert best["ndcg"] > 1.5 * max(plain["ndcg"], best["popular_ndcg"])
    assert best["objective"] == plain["objective"]
    assert "--rank-by interest" in outcome.stderr


def test_a_saved_model_repeats_the_lists_and_their_intervals(tkma, fitted, tmp_path):
    asked = "--top", 5, "-o", "top.csv", "--intervals", "ranges.csv"
    assert tkma("complete", "--model", fitted / "model.npz", *asked).status == 0
    for name in ("top.csv", "ranges.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(fitted / name))


def test_new_users_get_ratings_lists_and_intervals(tkma, fitted):
    new = "complete", fitted / "new.csv", "--model", fitted / "model.npz"
    test = "--test", fitted / "new-test.csv"
    (report,) = tkma(*new, *test, "--top", 5, "-o", "top.csv", "--report", "-").reports
    assert report["test_rmse"] < 1.15 * report_of(fitted)["test_rmse"]
    assert report["ndcg"] > 1.5 * report["popular_ndcg"]
    assert tkma(*new, *test, "--intervals", "ranges.csv", "--level", 0.8).status == 0
    ranges, stars = pd.read_csv("ranges.csv"), pd.read_csv(fitted / "new-test.csv").stars
    assert stars.between(ranges.low, ranges.high).mean() == pytest.approx(0.8, abs=0.09)


def test_unknown_ids_get_a_rating_within_the_scale(tkma, fitted, tmp_path):
    (tmp_path / "q.csv").write_text("viewer,film\nwho,space01\nv060,what\nwho,what\n")
    outcome = tkma("complete", "--model", fitted / "model.npz", "--query", "q.csv", "-o", "p.csv")
    assert "3 of 3 pairs have an unknown id" in outcome.stderr
    assert pd.read_csv("p.csv").prediction.between(2, 5).all()


def test_a_model_of_purchases_serves_new_buyers(tkma, fitted):
    for name in ("train", "new", "new-test"):
        pd.read_csv(fitted / f"{name}.csv").iloc[:, :2].to_csv(f"{name}.csv", index=False)
    assert tkma("complete", "train.csv", "--save-model", "model.npz").status == 0
    asked = "--top", 5, "--test", "new-test.csv", "-o", "top.csv", "--report", "-"
    (report,) = tkma("complete", "new.csv", "--model", "model.npz", *asked).reports
    assert report["ndcg"] > 2 * report["popular_ndcg"]
    assert "test_rmse" not in report
    assert pd.read_csv("top.csv").prediction.between(0, 1).all()


def test_the_library_gives_the_commands_answer(fitted):
    train, listed = pd.read_csv(fitted / "train.csv"), pd.read_csv(fitted / "ranges.csv")
    (rows, _), (columns, films) = pd.factorize(train.viewer), pd.factorize(train.film)
    ratings = sparse.coo_array((train.stars, (rows, columns)))
    result = complete(ratings, best=True, top=5, intervals=True, penalty=4, max_iter=30, threads=1)
    rows, columns, values = result.top
    assert result.refined
    assert list(films[columns]) == list(listed.column)
    np.testing.assert_allclose(values, listed.value, atol=0.006)
    np.testing.assert_allclose(result.interval(rows, columns), (listed.low, listed.high), atol=0.02)


def test_a_user_with_no_history_gets_the_popular_items():
    bought = np.tril(np.ones((6, 6)), -1)
    with pytest.warns(UserWarning, match="has no value"):
        rows, columns, _ = complete(sparse.csr_array(bought), top=3).top
    assert columns[rows == 0].tolist() == [0, 1, 2]
