"""What `tkma complete` says of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tkma_cli.commands.common.display import Display, format_cell
from tkma_cli.commands.common.status import DONE, TOLERANCE_NOT_MET
from tkma_cli.completion.model import Model
from tkma_cli.completion.result import Completed
from tkma_cli.completion.synthetic import Generated
from tkma_cli.engine.driver import Stop
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.messages import warn


def describe_fit(fitted: Completed, is_automatic: bool) -> str:
    """An automatic fit has announced its choice already."""
    form = "penalty" if fitted.radius is None else "radius"
    stated = f"Fitted rank {fitted.rank} at {form} {format_cell(getattr(fitted, form))}. "
    return (
        f"{'' if is_automatic else stated}Objective {format_cell(fitted.objective)}, "
        f"duality gap {fitted.gap:.3g}, after {count_of(fitted.iterations, 'iteration')} of "
        f"{fitted.method} ({fitted.operator}) in {fitted.seconds:.2f} s."
    )


def without_fit(rank: int | None) -> dict[str, Any]:
    """The report of a run that had nothing to solve."""
    unknown = dict.fromkeys(("method", "operator", "objective", "residual", "penalty", "gap"))
    spent = {"iterations": 0, "evaluations": 0, "seconds": 0.0}
    return {"status": "converged", **spent, **unknown, "rank": rank}


def score_hidden(
    display: Display, truth: Generated, model: Model, figures: Mapping[str, Any]
) -> dict[str, Any]:
    error = truth.hidden_error(model)
    if error is None:
        return {}
    display.say(f"On the hidden cells: relative error {error.relative:.4g}, RMSE {error.rmse:.4g}.")
    if why := truth.explain_failure(error, figures.get("penalty"), figures.get("radius")):
        warn(why)
    return {"hidden_relative_error": error.relative, "hidden_rmse": error.rmse}


def score_test(display: Display, errors: np.ndarray) -> dict[str, Any]:
    rmse = float(np.sqrt(np.mean(np.square(errors))))
    display.say(f"Test RMSE {rmse:.4g} on {count_of(len(errors), 'cell')}.")
    return {"test_rmse": rmse}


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
