"""The verdicts and the measurements of a build, as Markdown."""

import platform
from collections.abc import Callable, Sequence

from benchmarks.harness import markdown_table
from paper.claims import Claim, cost, further_claims, papers_claims
from paper.races import METHODS, Build, Race

_UNITS = {"iterations": "iterations", "evaluations": "evaluations", "seconds": "CPU time"}


def verdicts(build: Build) -> str:
    return "\n\n".join(
        [
            _verdict_table("The paper's claim", papers_claims(build)),
            _verdict_table("What one might conclude", further_claims(build)),
        ]
    )


def measurements(build: Build) -> str:
    sections = ["After 20 evaluations of T:", _by_method(build.twenty, _after_twenty)]
    for races in (build.denoise, build.complete):
        tol, most = races[0].option("--tol"), int(races[0].option("--max-iter"))
        sections += [f"To a residual of {tol}, in at most {most:,} iterations:"]
        sections += [_by_method(races, _to_tolerance)]
    titles = "; ".join(race.title for race in build.denoise)
    sections += [f"Images: {titles}. Times are those of one core ({platform.machine()})."]
    return "\n\n".join(sections)


def _verdict_table(heading: str, claims: Sequence[Claim]) -> str:
    rows = []
    for claim in claims:
        for race in claim.races:
            finding = claim.judge(race)
            text = claim.text if race is claim.races[0] else ""
            verdict = f"**{finding.verdict}**"
            rows.append(
                {heading: text, "Case": race.name, "Measured": finding.measured, "Verdict": verdict}
            )
    return markdown_table(rows)


def _by_method(races: Sequence[Race], figures: Callable[[Race, str], dict[str, str]]) -> str:
    rows = []
    for race in races:
        columns = {name: figures(race, method) for method, name in METHODS.items()}
        for place, figure in enumerate(columns["TKMA"]):
            cells = {name: column[figure] for name, column in columns.items()}
            rows.append({"Case": "" if place else race.name, "Figure": figure, **cells})
    return markdown_table(rows)


def _after_twenty(race: Race, method: str) -> dict[str, str]:
    report = race.reports[method]
    return {"objective": f"{report['objective']:,.0f}", "PSNR, dB": f"{report['psnr']:.2f}"}


def _to_tolerance(race: Race, method: str) -> dict[str, str]:
    costs = {name: cost(race, method, unit) for unit, name in _UNITS.items()}
    return costs | {"last residual": f"{race.reports[method]['residual']:.1e}"}
