"""Lists, their scores, intervals and files with no ratings, through the command."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

QUICK = "--penalty", 1, "--max-iter", 30


def read(path):
    with Path(path).open() as file:
        return list(csv.reader(file))[1:]


def write(path, header, rows):
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))


@pytest.fixture
def films(tkma):
    """Each user watches films of one genre of four, and rates them by their quality."""
    random = np.random.default_rng(0)
    quality = random.normal(3.5, 0.7, 48)
    rows = [
        (f"u{user}", f"f{film}", int(np.clip(round(quality[film] + random.normal(0, 0.5)), 1, 5)))
        for user in range(80)
        for film in range(user % 4, 48, 4)
        if random.random() < 0.8
    ]
    write("train.csv", "user,film,stars", [row for i, row in enumerate(rows) if i % 5])
    write("test.csv", "user,film,stars", rows[::5])


def test_recall_and_ndcg_are_those_of_the_written_lists(tkma, films):
    outcome = tkma("complete", "train.csv", "--top", 2, "--test", "test.csv", "--report", "-")
    lists, liked = {}, {}
    for user, film, _ in read("train.completed.csv"):
        lists.setdefault(user, []).append(film)
    for user, film, stars in read("test.csv"):
        if int(stars) >= 4:
            liked.setdefault(user, set()).add(film)
    gains, recalls, ndcgs = [1, 1 / math.log2(3)], [], []
    for user, wanted in liked.items():
        hits = [film in wanted for film in lists[user]]
        recalls.append(sum(hits) / len(wanted))
        ndcgs.append(np.dot(hits, gains) / sum(gains[: len(wanted)]))
    [report] = outcome.reports
    assert (report["recall"], report["ndcg"]) == pytest.approx((np.mean(recalls), np.mean(ndcgs)))
    assert {"popular_recall", "popular_ndcg", "test_rmse"} < set(report)
    assert "--rank-by interest" in outcome.stderr.splitlines()[-1]


@pytest.mark.parametrize("option", ["--best", "--rank-by=interest"])
def test_interest_finds_a_users_genre_and_a_saved_model_keeps_it(tkma, films, option):
    asked = "--top", 2, "--test", "test.csv", "--report", "-"
    [fitted] = tkma("complete", "train.csv", option, "--save-model", "m.npz", *asked).reports
    [loaded] = tkma("complete", "--model", "m.npz", "-o", "again.csv", *asked).reports
    assert fitted["ndcg"] > max(0.5, 3 * fitted["popular_ndcg"])
    for key in ("ndcg", "test_rmse", "refined"):
        assert loaded[key] == pytest.approx(fitted[key])

    write("new.csv", "user,film,stars", [("fan", "f1", 5), ("fan", "f5", 4), ("blank", "x", 3)])
    assert tkma("complete", "new.csv", "--model", "m.npz", "--top", 2).status == 0
    picks = read("new.completed.csv")
    assert [int(film[1:]) % 4 for user, film, _ in picks if user == "fan"] == [1, 1]
    seen = [film for _, film, _ in read("train.csv")]
    popular = [seen.count(film) for user, film, _ in picks if user == "blank"]
    assert popular == sorted(map(seen.count, set(seen)))[:-3:-1]


def test_a_model_saved_for_ratings_can_rank_by_interest(tkma, films):
    tkma("complete", "train.csv", "--save-model", "m.npz", *QUICK)
    asked = "--model", "m.npz", "--top", 2, "--test", "test.csv", "-o", "o.csv"
    [report] = tkma("complete", *asked, "--rank-by", "interest", "--report", "-").reports
    assert report["ndcg"] > 0.5
    tkma("complete", *asked, "--intervals", "i.csv").assert_refused(2, "saved without --intervals")
    tkma("complete", *asked, "--best").assert_refused(2, "saved without --best")


@pytest.mark.parametrize("options", [(), QUICK])
def test_intervals_follow_the_query_and_cover_its_ratings(tkma, films, options):
    tkma("complete", "train.csv", "--query", "test.csv", "--intervals", "i.csv", *options)
    lines, truth = read("i.csv"), read("test.csv")
    assert [line[:3] for line in lines] == read("train.completed.csv")
    inside = [float(a[3]) <= float(b[2]) <= float(a[4]) for a, b in zip(lines, truth, strict=True)]
    assert 0.82 < np.mean(inside) < 0.98


def test_without_a_list_every_hole_gets_an_interval_and_whole_stars(tkma, films):
    tkma("complete", "train.csv", "--intervals", "i.csv", "--round", *QUICK)
    assert len(read("i.csv")) == 80 * 48 - len(read("train.csv"))
    assert {float(line[2]) for line in read("train.completed.csv")} <= {1, 2, 3, 4, 5}


@pytest.mark.parametrize(
    ("header", "third"),
    [("user,item", None), ("user,item,rating", 1), ("user,item,timestamp", 1_700_000_000)],
)
def test_a_file_with_no_ratings_offers_each_buyer_their_own_kind(tkma, header, third):
    pairs = [(f"u{i}", f"{'ab'[i % 2]}{j}") for i in range(10) for j in range(5) if j != i // 2]
    extra = [() if third is None else (third + (third > 1) * 977 * k,) for k in range(len(pairs))]
    write("bought.csv", header, [(*pair, *more) for pair, more in zip(pairs, extra, strict=True)])
    expected = [[f"u{i}", f"{'ab'[i % 2]}{i // 2}"] for i in range(10)]
    write("later.csv", "user,item", expected)
    outcome = tkma("complete", "bought.csv", "--top", 1, "--test", "later.csv", "--report", "-")
    assert [line[:2] for line in read("bought.completed.csv")] == expected
    assert "no ratings" in outcome.stderr
    assert (outcome.reports[0]["recall"], "test_rmse" in outcome.reports[0]) == (1, False)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("train.csv --rank-by interest", 2, "--top"),
        ("train.csv --top 1 --rank-by luck", 2, "rating, interest"),
        ("train.csv --ordered", 2, "rows of a table"),
        ("pairs.csv --top 1 --rank-by rating", 2, "no ratings"),
        ("pairs.csv --top 1 --intervals i.csv", 2, "needs ratings"),
        ("pairs.csv --test test.csv -o o.csv", 1, "--top"),
    ],
)
def test_bad_usage_is_refused(tkma, films, arguments, status, words):
    write("pairs.csv", "user,film", [row[:2] for row in read("train.csv")])
    tkma("complete", *arguments.split()).assert_refused(status, words)
