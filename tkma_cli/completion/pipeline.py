"""The one flow of a fit: set up, solve the convex problem, then refine and calibrate."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from tkma_cli.completion import convex
from tkma_cli.completion.model import Model
from tkma_cli.completion.nuclear.stopping import Callback
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Options
from tkma_cli.completion.predictors import RatingsPredictor, TablePredictor, check_table_ranking
from tkma_cli.completion.problem import Problem, set_up
from tkma_cli.completion.ratings.intervals import calibrate
from tkma_cli.completion.ratings.ranking import liked_threshold
from tkma_cli.completion.ratings.refine import refine
from tkma_cli.completion.ratings.validation import HeldOut, hold_out, split
from tkma_cli.completion.result import Completed
from tkma_cli.completion.selection import Selection, refit
from tkma_cli.completion.tables.fitting import TableOptions, fit_table
from tkma_cli.completion.tables.table import Table
from tkma_cli.runtime.errors import UsageError
from tkma_cli.runtime.messages import note, warn

OpenCallback = Callable[[], AbstractContextManager[Callback | None]]
"""Opens the display of the convex solve."""
RowNamer = Callable[[int], str]


def _by_position(line: str, index: int) -> str:
    return f"The matrix's {line} {index + 1} (counting from 1)"


_ROW_BY_POSITION = partial(_by_position, "row")


def fit(
    observed: Observed, kind: Kind, options: Options, callback: Callback | None = None
) -> Completed:
    """The convex solve alone."""
    with set_up(observed, kind, options) as problem:
        began = time.perf_counter()
        result, _ = convex.solve(problem, callback)
        return replace(result, seconds=time.perf_counter() - began)


def complete_table(
    table: Table,
    options: Options,
    open_callback: OpenCallback = nullcontext,
    name_row: RowNamer = _ROW_BY_POSITION,
) -> Completed:
    check_table_ranking(options.rank_by)
    if options.ordered and options.is_stated and not options.best:
        raise UsageError(
            "--plain, --penalty and --radius state a low-rank fit, which cannot use --ordered. "
            "Leave them out, or pass --best."
        )
    observed = Observed.from_array(table.numbers)
    with set_up(observed, "table", options) as problem:
        began = time.perf_counter()
        is_capped = (options.max_rank or np.inf) < observed.shape[1] and not options.ordered
        blends = options.best or not (options.is_stated or is_capped)
        with open_callback() as callback:
            result, selection = convex.solve(problem, callback, is_final=not blends)
        model = None
        if blends or options.intervals or options.round:
            model = fit_table(
                table,
                result.model,
                lambda numbers: _refit(problem, result, selection)(Observed.from_array(numbers)),
                TableOptions(
                    options.best,
                    options.ordered,
                    options.round,
                    options.bounds,
                    not blends,
                    options.seed,
                ),
                problem.workers,
            )
        if model is not None and blends:
            result = replace(result, refined=options.best, validation_rmse=model.validation_rmse)
            if model.validation_rmse is not None:
                note(f"Validation RMSE: {model.validation_rmse:.4g} standard deviations.")
        fill: str | None = "the columns' means"
        if model is not None and model.ordered:
            fill = None  # A lost day in a series is the usual case, and is filled well.
        elif model is not None and model.filler.encoding.categories:
            fill = "only what its categories suggest"
        _warn_of_empty_lines(problem, name_row, fill, "the mean of all observed cells")
        predictor = TablePredictor(result.model, observed, model)
        return replace(result, predictor=predictor, seconds=time.perf_counter() - began)


def complete_ratings(
    observed: Observed,
    options: Options,
    open_callback: OpenCallback = nullcontext,
    name_row: RowNamer = _ROW_BY_POSITION,
) -> Completed:
    """Values that are all 1 are no ratings, unless a problem is stated on them."""
    if options.ordered:
        raise UsageError("--ordered is for the rows of a table, but these are ratings.")
    with set_up(observed, "ratings", options) as problem:
        began = time.perf_counter()
        are_ones = not np.any(observed.values != 1)
        has_ratings = options.is_stated or not are_ones
        if has_ratings:
            with open_callback() as callback:
                result, selection = convex.solve(problem, callback)
            result, predictor = _refine_ratings(problem, result, selection)
        elif options.intervals:
            raise UsageError("--intervals needs ratings, but there are none. Leave it out.")
        else:
            result = convex.solve_constant(problem)
            predictor = RatingsPredictor(
                result.model, observed, observed.column_counts, -np.inf, False, options.best
            )
        # Only --plain, which fits no offsets, can tell the holes among ones apart.
        prefers_interest = options.best or (are_ones and not options.plain)
        has_lists = options.top or options.saves
        if options.rank_by or not has_ratings or (prefers_interest and has_lists):
            rank_by = options.rank_by or "interest"
            predictor = predictor.ranked_by(rank_by, options.seed, problem.workers)
        fill = "the offsets alone" if has_ratings else "no interest"
        lists_popular = predictor.interest is not None
        _warn_of_empty_lines(
            problem, name_row, "the popular items" if lists_popular else fill, fill
        )
        return replace(result, predictor=predictor, seconds=time.perf_counter() - began)


def _refine_ratings(
    problem: Problem, result: Completed, selection: Selection | None
) -> tuple[Completed, RatingsPredictor]:
    observed, options, plain = problem.observed, problem.options, result.model
    rounds = options.round and not np.any(observed.values % 1)
    liked = liked_threshold(observed.values)
    predictor = RatingsPredictor(
        plain, observed, observed.column_counts, liked, best=options.best, rounds=rounds
    )
    # A selection has predicted the held-out cells already, so intervals cost a saved model little.
    calibrates = options.intervals or (options.saves and (options.best or selection is not None))
    if not (options.best or calibrates):
        return result, predictor
    if selection is None:
        folds = hold_out(observed, _refit(problem, result, None), options.seed)
    else:
        pairs = zip(split(observed, options.seed), selection.predicted, strict=True)
        folds = [HeldOut(*pair, predicted) for pair, predicted in pairs]
    if options.best:
        winner = refine(
            observed,
            plain,
            folds,
            seed=options.seed,
            workers=problem.workers,
            max_rank=options.max_rank,
        )
        folds = list(winner.folds)
        result = replace(result, refined=winner.refined, validation_rmse=winner.validation_rmse)
        if not isinstance(winner.model, Model):
            predictor = replace(predictor, variational=winner.model)
    if calibrates:
        intervals = calibrate(observed, folds, (plain.lower, plain.upper))
        predictor = replace(predictor, intervals=intervals)
    return result, predictor


def _refit(
    problem: Problem, result: Completed, selection: Selection | None
) -> Callable[[Observed], Model]:
    """Repeats the convex solve on part of the cells. For a radius, at the equivalent penalty."""
    max_rank = problem.options.max_rank if selection is None else selection.max_rank
    return lambda training: refit(problem, training, result.model.ridge, max_rank)


def _warn_of_empty_lines(
    problem: Problem, name_row: RowNamer, row_fill: str | None, column_fill: str
) -> None:
    if problem.options.plain and not problem.options.best:
        row_fill = column_fill = "zeros"
    for counts, name, fill in (
        (problem.observed.row_counts, name_row, row_fill),
        (problem.observed.column_counts, partial(_by_position, "column"), column_fill),
    ):
        if fill and len(empty := np.flatnonzero(counts == 0)):
            others = f" The same goes for {len(empty) - 1:,} more." if len(empty) > 1 else ""
            warn(f"{name(int(empty[0]))}: has no value, and gets {fill}.{others}")
