"""Each claim, the figure measured for it, and the verdict that follows from the figure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from paper.races import METHODS, RIVALS, Build, Race

Verdict = Literal["holds", "level", "fails", "undecided"]

# Two costs within this share of each other are level. Times are noisier than counts.
_LEVEL = {"iterations": 0.02, "evaluations": 0.02, "seconds": 0.1}
_RECOVERED = 0.1


@dataclass(frozen=True)
class Finding:
    measured: str
    verdict: Verdict


@dataclass(frozen=True)
class Claim:
    text: str
    judge: Callable[[Race], Finding]
    races: Sequence[Race]


def cost(race: Race, method: str, unit: str) -> str:
    """What reaching the tolerance took."""
    spent = race.reports[method][unit]
    if race.reports[method]["status"] == "diverged":
        return "diverged"
    figure = f"{spent:.3g} s" if unit == "seconds" else f"{spent:,}"
    return figure if race.has_converged(method) else f"over {figure}"


def share_of_fast_km(race: Race, unit: str) -> Finding:
    """A run that met its budget first gives a bound on the share, which may still decide."""
    measured = f"{cost(race, 'tkma', unit)} against {cost(race, 'fast-km', unit)}"
    share = race.reports["tkma"][unit] / max(race.reports["fast-km"][unit], 1)
    own, other = race.has_converged("tkma"), race.has_converged("fast-km")
    if own and other:
        measured += f": {share:.2f}"
    if own if share < 1 / 4 else other:
        return Finding(measured, "holds" if share < 1 / 4 else "fails")
    return Finding(measured, "undecided")


def cheapest(race: Race, unit: str, rivals: Sequence[str] = RIVALS) -> Finding:
    """TKMA against the rival that reached the tolerance for least."""
    spent = {name: race.reports[name][unit] for name in ("tkma", *rivals)}
    best = min(rivals, key=lambda name: (not race.has_converged(name), spent[name]))
    measured = f"{cost(race, 'tkma', unit)} against {cost(race, best, unit)} ({METHODS[best]})"
    own, other = race.has_converged("tkma"), race.has_converged(best)
    is_close = abs(spent["tkma"] - spent[best]) <= _LEVEL[unit] * spent[best]
    if is_close:
        return Finding(measured, "level" if own and other else "undecided")
    if spent["tkma"] < spent[best]:
        return Finding(measured, "holds" if own else "undecided")
    return Finding(measured, "fails" if other else "undecided")


def best_figure(race: Race, key: str, rivals: Sequence[str] = RIVALS) -> Finding:
    """The objective or the PSNR, level if they differ by less than the last digit shown."""
    sign, digits = (-1, 2) if key == "psnr" else (1, 0)
    best = min(rivals, key=lambda name: sign * race.reports[name][key])
    own, other = race.reports["tkma"][key], race.reports[best][key]
    measured = f"{own:,.{digits}f} against {other:,.{digits}f} ({METHODS[best]})"
    if abs(own - other) < 10**-digits:
        return Finding(measured, "level")
    return Finding(measured, "holds" if sign * own < sign * other else "fails")


def bounded_sum(race: Race) -> Finding:
    """No finite run proves or disproves a bound, but one can show slower growth than Σ 1/k's."""
    last = max(race.theta_sums, default=0)
    if last < 2:
        return Finding("too few iterations", "undecided")
    half = max(iteration for iteration in race.theta_sums if iteration <= last / 2)
    total, growth = race.theta_sums[last], race.theta_sums[last] - race.theta_sums[half]
    share, harmonic = growth / (total or 1), math.log(last / half) / (1 + math.log(last))
    measured = f"{total:.2f}; the run's second half adds {share:.1%}, and to Σ 1/k {harmonic:.1%}"
    is_settled = race.has_converged("tkma") and share < harmonic
    return Finding(measured, "holds" if is_settled else "undecided")


def recovers(race: Race) -> Finding:
    error = race.reports["tkma"]["hidden_relative_error"]
    measured = f"relative error {error:.3f}; guessing zero gives 1"
    return Finding(measured, "holds" if error < _RECOVERED else "fails")


def papers_claims(build: Build) -> list[Claim]:
    return [
        Claim(
            "TKMA reaches the tolerance in under a quarter of Fast KM's iterations",
            partial(share_of_fast_km, unit="iterations"),
            build.denoise,
        ),
        Claim(
            "Best of the five at equal work: the objective after 20 evaluations",
            partial(best_figure, key="objective"),
            build.twenty,
        ),
        Claim(
            "Best of the five at equal work: PSNR after 20 evaluations, in dB",
            partial(best_figure, key="psnr"),
            build.twenty,
        ),
        Claim(
            "Best of the five at equal work: evaluations to the tolerance",
            partial(cheapest, unit="evaluations"),
            build.denoise + build.complete,
        ),
        Claim("The sum of ∣θₖ₊₁ − θₖ∣ stays bounded", bounded_sum, build.denoise),
    ]


def further_claims(build: Build) -> list[Claim]:
    """What a reader might conclude from the paper's claims."""
    to_tolerance = build.denoise + build.complete
    return [
        Claim(
            "Under a quarter of Fast KM's evaluations",
            partial(share_of_fast_km, unit="evaluations"),
            build.denoise,
        ),
        Claim(
            "Fewest iterations of the five, to the tolerance",
            partial(cheapest, unit="iterations"),
            to_tolerance,
        ),
        Claim(
            "Least CPU time of the five, to the tolerance",
            partial(cheapest, unit="seconds"),
            to_tolerance,
        ),
        Claim(
            "A lower objective than FISTA after 20 evaluations",
            partial(best_figure, key="objective", rivals=["fista"]),
            build.twenty,
        ),
        Claim(
            "Fewer evaluations than FISTA, to the tolerance",
            partial(cheapest, unit="evaluations", rivals=["fista"]),
            to_tolerance,
        ),
        Claim("The hidden cells are recovered", recovers, build.complete),
    ]
