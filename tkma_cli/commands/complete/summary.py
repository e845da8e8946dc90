"""What `tkma complete` says of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tkma_cli.commands.common.display import Display, format_cell
from tkma_cli.commands.common.status import DONE, TOLERANCE_NOT_MET
from tkma_cli.commands.complete.answers import Answers
from tkma_cli.completion.options import Options
from tkma_cli.completion.predictors import Predictor, RatingsPredictor, TablePredictor
from tkma_cli.completion.result import Completed
from tkma_cli.completion.synthetic import Generated
from tkma_cli.completion.tables.model import TableModel
from tkma_cli.engine.driver import Stop
from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.formats.tables.reader import Matrix
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.messages import warn

_MOST_COLUMNS_SHOWN = 100


def describe_fit(result: Completed, is_automatic: bool) -> str:
    """An automatic fit has announced its choice already."""
    took = f"in {result.seconds:.2f} s."
    if isinstance(result.predictor, RatingsPredictor) and not result.predictor.has_ratings:
        return f"Learnt who picks what {took} A prediction is a score of interest, from 0 to 1."
    stated = "penalty" if result.radius is None else "radius"
    fitted = f"Fitted rank {result.rank} at {stated} {format_cell(getattr(result, stated))}. "
    work = f"{count_of(result.iterations, 'iteration')} of {result.method} ({result.operator})"
    solve = f"objective {format_cell(result.objective)}, duality gap {result.gap:.3g}, after {work}"
    if result.refined:
        outcome = f"Solved the low-rank problem by {work}, and refined the result. Done {took}"
    elif _table_model(result.predictor) is not None:
        outcome = f"The low-rank fit has {solve}. Done {took}"
    else:
        outcome = f"O{solve[1:]} {took}"
    return outcome if is_automatic else fitted + outcome


def without_fit(predictor: Predictor | None) -> dict[str, Any]:
    """The report of a run that had nothing to solve."""
    unknown = dict.fromkeys(("method", "operator", "objective", "residual", "penalty", "gap"))
    spent = {"iterations": 0, "evaluations": 0, "seconds": 0.0}
    rank = None if predictor is None else predictor.low_rank.rank
    refined = predictor is not None and predictor.refined
    return {"status": "converged", **spent, **unknown, "rank": rank, "refined": refined}


def score_hidden(
    display: Display, truth: Generated, predictor: Predictor, figures: Mapping[str, Any]
) -> dict[str, Any]:
    error = truth.hidden_error(predictor)
    if error is None:
        return {}
    display.say(f"On the hidden cells: relative error {error.relative:.4g}, RMSE {error.rmse:.4g}.")
    if why := truth.explain_failure(error, figures.get("penalty"), figures.get("radius")):
        warn(why)
    return {"hidden_relative_error": error.relative, "hidden_rmse": error.rmse}


def score_test(display: Display, answers: Answers) -> dict[str, float]:
    figures = {}
    if (errors := answers.test_errors()) is not None:
        figures["test_rmse"] = rmse = float(np.sqrt(np.mean(np.square(errors))))
        display.say(f"Test RMSE {rmse:.4g} on {count_of(len(errors), 'cell')}.")
    if scores := answers.list_scores():
        display.say(
            "Recall@{n} {recall:.4f} and nDCG@{n} {ndcg:.4f}. The most popular items have "
            "{popular_recall:.4f} and {popular_ndcg:.4f}.".format(n=answers.top, **scores)
        )
    elif scores is not None:
        warn("--test has no liked item of a known user, so the lists cannot be scored.")
    return figures | (scores or {})


def describe_columns(
    display: Display, matrix: Matrix, counts: Mapping[str, int], predictor: Predictor | None
) -> None:
    """A line for each column that was filled, and a warning where the mean would do as well."""
    model = _table_model(predictor)
    places = {name: j for j, name in enumerate(matrix.column_ids.to_pylist())}
    lines, useless = [], []
    for name, count in counts.items():
        line = {"column": name, "filled": f"{count:,}"}
        if model is not None and name in places:
            j = places[name]
            if np.isfinite(model.errors[j]):
                line["held-out error"] = format_cell(float(f"{model.errors[j]:.3g}"))
                line["with the mean"] = format_cell(float(f"{model.mean_errors[j]:.3g}"))
            if model.fills.clipped[j]:
                line["clipped"] = f"{model.fills.clipped[j]:,}"
            useless += [name] * bool(model.no_better_than_mean[j])
        elif model is not None and name in model.label_errors:
            wrong, commonest = model.label_errors[name]
            line["held-out error"] = f"{100 * wrong:.0f} % wrong"
            line["with the mean"] = f"{100 * commonest:.0f} % wrong"
            useless += [name] * (wrong >= commonest > 0)
        lines.append(line)
    display.say(_aligned(lines[:_MOST_COLUMNS_SHOWN]))
    if len(lines) > _MOST_COLUMNS_SHOWN:
        display.say(f"  and {count_of(len(lines) - _MOST_COLUMNS_SHOWN, 'more column')}.")
    if useless:
        warn(
            f"{matrix.name}: on held-out cells, the fills are no better than the mean in "
            f"{count_of(len(useless), 'column')}: {abridge(useless)}. Treat them as guesses."
        )


def _aligned(lines: Sequence[Mapping[str, str]]) -> str:
    headings = ("column", "filled", "held-out error", "with the mean", "clipped")
    used = [heading for heading in headings if any(heading in line for line in lines)]
    rows = [used, *([line.get(heading, "") for heading in used] for line in lines)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def _table_model(predictor: Predictor | None) -> TableModel | None:
    return predictor.model if isinstance(predictor, TablePredictor) else None


def advise(answers: Answers, options: Options) -> str | None:
    """The line that ends a run which another option would have improved."""
    predictor, is_fitted = answers.predictor, answers.saved is None
    if predictor is None or predictor.best:
        return None
    if isinstance(predictor, TablePredictor):
        advice = "--best takes longer, but usually fills more accurately, and fills categories too."
        return advice if is_fitted else None
    if answers.top and predictor.interest is None and options.rank_by is None:
        return (
            "These lists are in order of predicted rating. --rank-by interest puts first what each "
            f"user is likely to pick and to like{', as does --best' if is_fitted else ''}."
        )
    if is_fitted and predictor.has_ratings:
        return "--best takes longer, but usually predicts ratings more accurately."
    return None


def exit_status(name: str, figures: Mapping[str, Any], stop: Stop) -> int:
    """The exit status, with a warning if the fit fell short."""
    # With no tolerance, a budget is the stopping rule that was asked for.
    is_budget_only = stop.tol is None and stop.has_budget
    if figures["status"] == "converged" or (figures["status"] == "limit" and is_budget_only):
        return DONE
    if figures["status"] == "diverged":
        warn(f"{name}: {figures['method']} diverged. Try its default parameters.")
    else:
        warn(
            f"{name}: the tolerance was not met in {figures['iterations']:,} iterations; the "
            f"residual is {figures['residual']:.3g}. Raise --max-iter or --tol."
        )
    return TOLERANCE_NOT_MET
