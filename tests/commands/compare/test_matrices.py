import cvxpy
import numpy as np
import pytest

from tkma_cli.completion.synthetic import generate

GENERATED = ("--size", "14x12", "--rank", 2, "--observed", 0.6, "--report", "-")
COMPARE = ("compare", "complete", *GENERATED)


@pytest.fixture
def ratings(tmp_path):
    cells = generate((20, 15), 2, 0.7, noise=0.3).observed
    lines = [
        f"u{row},i{column},{value}\n"
        for row, column, value in zip(cells.rows, cells.columns, cells.values, strict=True)
    ]
    held_out = lines[::5]
    for name, part in (("train", [x for x in lines if x not in held_out]), ("test", held_out)):
        (tmp_path / f"{name}.csv").write_text("".join(["user,item,rating\n", *part]))


def test_the_methods_reach_cvxpys_minimum(tkma):
    truth = generate((14, 12), 2, 0.6)
    mask, X = truth.observed.to_mask(), cvxpy.Variable((14, 12))
    misfit = cvxpy.sum_squares(cvxpy.multiply(mask, X - truth.observed.to_array())) / 2
    minimum = cvxpy.Problem(cvxpy.Minimize(misfit), [cvxpy.normNuc(X) <= 8]).solve("CLARABEL")
    hidden = (truth.left @ truth.right.T)[mask == 0]
    error = np.linalg.norm(X.value[mask == 0] - hidden) / np.linalg.norm(hidden)
    done = tkma(*COMPARE, "--radius", 8, "--tol", 1e-7, "--methods", "tkma,picard,fast-km,fista")
    assert len(done.reports) == 4
    for report in done.reports:
        assert (report["status"], report["radius"]) == ("converged", 8)
        assert report["objective"] == pytest.approx(minimum, 1e-5)
        assert report["hidden_relative_error"] == pytest.approx(error, 1e-3)
        assert report["gap"] < 1e-4


def test_a_long_step_is_shortened_for_fista_alone(tkma):
    both = ("--penalty", 1, "--methods", "picard,fista", "--max-iter", 4)
    long, short = (tkma(*COMPARE, *both, "--step", step) for step in (1.9, 1))
    assert "too long for fista" in long.stderr
    assert long.reports[0]["objective"] != short.reports[0]["objective"]
    assert long.reports[1]["objective"] == short.reports[1]["objective"]


def test_a_tolerance_that_halpern_never_reaches_is_given_up(tkma):
    done = tkma(*COMPARE, "--radius", 8, "--methods", "halpern", "--tol", 1e-9)
    assert (done.status, done.reports[0]["status"]) == (0, "limit")
    assert done.reports[0]["iterations"] == 1000


def test_a_diverging_method_does_not_end_the_comparison(tkma):
    done = tkma(*COMPARE, "--penalty", 1, "--methods", "fast-km", "--s", "1e6,1", "--tol", 1e-3)
    assert [report["status"] for report in done.reports] == ["diverged", "converged"]


@pytest.mark.parametrize("operator", ["gradient", "sweep"])
def test_test_cells_score_as_they_do_in_complete(tkma, ratings, steps, operator):
    problem = ("train.csv", "--test", "test.csv", "--penalty", 2, "--tol", 1e-6, "--report", "-")
    comparison = ("--methods", "tkma", "--operator", operator, "--history", "h.csv")
    raced = tkma("compare", "complete", *problem, *comparison).reports[0]
    solved = tkma("complete", *problem).reports[0]
    assert raced["operator"] == operator
    assert raced["objective"] == pytest.approx(solved["objective"], 1e-5)
    assert raced["test_rmse"] == pytest.approx(solved["test_rmse"], 1e-3)
    assert float(steps("tkma")[-1]["test_rmse"]) == raced["test_rmse"]


def test_a_chosen_penalty_is_printed(tkma, ratings):
    done = tkma("compare", "complete", "train.csv", "--max-iter", 1, "--report", "-")
    assert f"--penalty {done.reports[0]['penalty']}" in done.stderr


def test_a_problem_must_be_named(tkma):
    tkma("compare", "complete", "--radius", 3).assert_refused(2, "--size")
    tkma(*COMPARE, "--radius", 3, "--test", "test.csv").assert_refused(2, "--test")
