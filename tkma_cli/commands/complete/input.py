"""From a file or --size, and the options, to a completion problem."""

from dataclasses import dataclass
from pathlib import Path

from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.complete.options import (
    GeneratedOptions,
    ProblemOptions,
    ReadingOptions,
    given_options,
)
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.options import Settings
from tkma_cli.completion.synthetic import Generated, generate
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.formats.tables.hints import MARK_NAMES, SEPARATOR_NAMES, Hints
from tkma_cli.runtime.errors import UsageError

_DEFAULT_RANK, _DEFAULT_SHARE = 10, 0.2


@dataclass(frozen=True, eq=False)
class Cells:
    observed: Observed
    kind: Kind
    truth: Generated | None


def load_cells(
    path: Path | None, generated: GeneratedOptions, reading: ReadingOptions, seed: int
) -> Cells:
    """The file's cells, or generated ones, which are meant to be solved with `plain`."""
    check_source(path is not None, generated, reading)
    if path is None:
        truth = generate_from(generated, seed)
        return Cells(truth.observed, "ratings", truth)
    from tkma_cli.formats.tables.reader import read_matrix

    matrix = read_matrix(path, as_hints(reading))
    return Cells(matrix.observed, matrix.kind, None)


def check_source(has_file: bool, generated: GeneratedOptions, reading: ReadingOptions) -> None:
    if has_file and generated.size is not None:
        raise UsageError("--size generates a matrix, but a file is named too. Give one of them.")
    if not has_file and generated.size is None:
        raise UsageError("Name a file, or - for standard input, or pass --size to generate one.")
    if not has_file and (given := given_options(reading)):
        raise UsageError(f"{given[0]} describes a file, but --size reads none. Leave it out.")


def generate_from(options: GeneratedOptions, seed: int) -> Generated:
    shape = options.shape
    rank = max(1, min(_DEFAULT_RANK, min(shape) // 20)) if options.rank is None else options.rank
    share = _DEFAULT_SHARE if options.observed is None else options.observed
    return generate(shape, rank, share, options.add_noise or 0.0, seed)


def as_hints(reading: ReadingOptions) -> Hints:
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
    )


def as_settings(
    problem: ProblemOptions,
    generated: GeneratedOptions,
    method: MethodOptions,
    stop: StopOptions,
    run: RunOptions,
    bounds: tuple[float, float] | None = None,
) -> Settings:
    parameters = {key: getattr(method, key) for key in ("t", "s", "alpha", "relax")}
    return Settings(
        penalty=problem.penalty,
        radius=problem.radius,
        step=problem.step,
        max_rank=problem.max_rank,
        plain=problem.plain or generated.size is not None,
        bounds=bounds,
        method=choose_method(method.method, **parameters),
        operator=method.operator,
        stop=Stop(stop.tol, stop.max_iter, stop.max_evals),
        seed=run.seed,
        threads=run.threads,
    )
