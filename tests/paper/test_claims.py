import pytest

from paper.claims import best_figure, bounded_sum, cheapest, share_of_fast_km
from paper.races import METHODS, Race


def race(theta_sums=None, **iterations):
    """A negative count is a spent budget. The methods not named are far behind."""
    reports = {}
    for method in METHODS:
        count = iterations.get(method.replace("-", "_"), -(10**6))
        status = "converged" if count > 0 else "limit"
        figures = dict.fromkeys(("iterations", "objective", "psnr"), abs(count))
        reports[method] = {"status": status, **figures}
    return Race("case", "tkma compare", reports, theta_sums or {})


@pytest.mark.parametrize(
    ("own", "other", "verdict"),
    [
        (24, 100, "holds"),
        (25, 100, "fails"),
        (24, -100, "holds"),
        (30, -100, "undecided"),
        (-30, 100, "fails"),
        (-10, 100, "undecided"),
        (-100, -100, "undecided"),
    ],
)
def test_a_quarter_of_fast_km(own, other, verdict):
    assert share_of_fast_km(race(tkma=own, fast_km=other), "iterations").verdict == verdict


@pytest.mark.parametrize(
    ("own", "other", "verdict"),
    [
        (50, 100, "holds"),
        (101, 100, "level"),
        (110, 100, "fails"),
        (-110, 100, "fails"),
        (-50, 100, "undecided"),
        (200, -100, "undecided"),
    ],
)
def test_cheapest_of_the_five_leaves_fista_out(own, other, verdict):
    assert cheapest(race(tkma=own, km=1, picard=other, fista=1), "iterations").verdict == verdict


def test_a_low_objective_and_a_high_psnr_are_best():
    assert best_figure(race(tkma=5, halpern=6), "objective").verdict == "holds"
    assert best_figure(race(tkma=5, halpern=4), "objective").verdict == "fails"
    assert best_figure(race(tkma=5, halpern=5), "objective").verdict == "level"
    assert best_figure(race(tkma=5), "psnr").verdict == "fails"


def test_only_a_whole_run_at_rest_shows_a_bounded_sum():
    at_rest, growing = {1: 0, 50: 1.9, 100: 1.901}, {1: 1, 50: 4.499, 100: 5.187}  # Σ 1/k
    assert bounded_sum(race(at_rest, tkma=100)).verdict == "holds"
    assert bounded_sum(race(at_rest, tkma=-100)).verdict == "undecided"
    assert bounded_sum(race(growing, tkma=100)).verdict == "undecided"
