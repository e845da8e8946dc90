"""Turns the command line's options into those of the reader and of the fit."""

from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.complete.options import (
    AnswerOptions,
    GeneratedOptions,
    ProblemOptions,
    ReadingOptions,
    given_options,
)
from tkma_cli.completion.options import Options
from tkma_cli.completion.synthetic import Generated, generate
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.formats.tables.hints import MARK_NAMES, SEPARATOR_NAMES, Hints
from tkma_cli.runtime.errors import UsageError

_DEFAULT_RANK, _DEFAULT_SHARE = 10, 0.2


def check_source(has_file: bool, generated: GeneratedOptions, reading: ReadingOptions) -> None:
    if has_file and generated.size is not None:
        raise UsageError("--size generates a matrix, but a file is named too. Give one of them.")
    if not has_file and generated.size is None:
        raise UsageError("Name a file, or - for standard input, or pass --size to generate one.")
    if not has_file and (given := given_options(reading)):
        raise UsageError(f"{given[0]} describes a file, but --size reads none. Leave it out.")


def check_saved_source(has_file: bool, answers: AnswerOptions, fit_options: list[str]) -> None:
    """For --model. `fit_options` are the given options that only a fit can use."""
    kept = [
        one for one in given_options(answers) if one in ("--save-model", "--ordered", "--round")
    ]
    if given := fit_options + kept:
        raise UsageError(f"{given[0]} belongs to a fit, but --model refits nothing. Drop one.")
    if not (has_file or answers.wants_pairs):
        raise UsageError("--model needs a file of new rows, or --query, --top or --test.")


def generate_from(options: GeneratedOptions, seed: int) -> Generated:
    shape = options.shape
    rank = max(1, min(_DEFAULT_RANK, min(shape) // 20)) if options.rank is None else options.rank
    share = _DEFAULT_SHARE if options.observed is None else options.observed
    return generate(shape, rank, share, options.add_noise or 0.0, seed)


def as_hints(reading: ReadingOptions, wants_pairs: bool) -> Hints:
    separator = "tab" if reading.separator == r"\t" else reading.separator
    return Hints(
        layout=reading.layout,
        missing=tuple(reading.missing or ()),
        duplicates=reading.duplicates,
        columns=tuple(reading.columns or ()),
        ignore=tuple(reading.ignore or ()),
        header=reading.header,
        separator=SEPARATOR_NAMES.get(separator or "", separator),
        decimal=MARK_NAMES.get(reading.decimal or "", reading.decimal),
        encoding=reading.encoding,
        sheet=reading.sheet,
        wants_pairs=wants_pairs,
    )


def as_options(
    problem: ProblemOptions,
    generated: GeneratedOptions,
    method: MethodOptions,
    stop: StopOptions,
    run: RunOptions,
    answers: AnswerOptions | None = None,
) -> Options:
    answers = answers or AnswerOptions()
    parameters = {key: getattr(method, key) for key in ("t", "s", "alpha", "relax")}
    return Options(
        penalty=problem.penalty,
        radius=problem.radius,
        step=problem.step,
        max_rank=problem.max_rank,
        plain=problem.plain or generated.size is not None,
        bounds=answers.range,
        method=choose_method(method.method, **parameters),
        operator=method.operator,
        stop=Stop(stop.tol, stop.max_iter, stop.max_evals),
        seed=run.seed,
        threads=run.threads,
        best=answers.best,
        ordered=answers.ordered,
        round=answers.round,
        intervals=answers.intervals is not None,
        level=answers.level,
        top=answers.top,
        rank_by=answers.rank_by,
        saves=answers.save_model is not None,
    )
