"""`tkma compare`: its options and its help."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from tkma_cli.commands.common.options import RunOptions, StopOptions, with_groups
from tkma_cli.commands.compare.options import CompareOptions, ImagePath, MatrixPath, TestPath, Title
from tkma_cli.commands.complete.options import GeneratedOptions, ProblemOptions, ReadingOptions
from tkma_cli.commands.denoise.options import ImageOptions

_HELP = """Compare the methods on one problem, from one start.

Each runs exactly as stated, in float64, until it meets the tolerance or spends its budget. Either
is a result, and exits 0. A list such as --t 0.2,0.5,0.8 compares a method with itself.
"""

_Figure = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Draw residual, objective and score against evaluations: .png, .svg or .pdf.",
    ),
]


@with_groups
def denoise(
    source: ImagePath,
    comparison: CompareOptions,
    stop: StopOptions,
    image: ImageOptions,
    run: RunOptions,
    output: _Figure = None,
    gallery: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the results side by side, with an enlarged detail."),
    ] = None,
    title: Title = None,
) -> int:
    """Compare the methods on an image.

    With no tolerance and no budget, each method gets 500 evaluations of T, or 10 s.

    \b
    Examples:
      tkma compare denoise clean.png --add-noise 15 --mu 10
      tkma compare denoise clean.png --add-noise 15 --mu 10 --max-evals 20 --gallery all.png
      tkma compare denoise noisy.png --mu 10 --methods tkma --t 0.2,0.5,0.8 -o runs.pdf
    """
    from tkma_cli.commands.compare.chart import overview
    from tkma_cli.commands.compare.comparison import run_comparison
    from tkma_cli.commands.compare.images import ImageProblem

    compared = ImageProblem(source, image, comparison.operator, run, gallery, title)
    return run_comparison(compared, comparison, stop, run, overview(output, compared.score, title))


@with_groups
def complete(
    *,
    source: MatrixPath = None,
    comparison: CompareOptions,
    stop: StopOptions,
    problem: ProblemOptions,
    generated: GeneratedOptions,
    test: TestPath = None,
    reading: ReadingOptions,
    run: RunOptions,
    output: _Figure = None,
    title: Title = None,
) -> int:
    """Compare the methods on a matrix with holes.

    With no tolerance and no budget, each method gets 500 evaluations of T, or 10 s.

    \b
    Examples:
      tkma compare complete --size 100x100 --rank 30 --observed 0.2 --radius 30 --tol 1e-4
      tkma compare complete train.csv --test test.csv --penalty 10 --operator sweep
    """
    from tkma_cli.commands.compare.chart import overview
    from tkma_cli.commands.compare.comparison import run_comparison
    from tkma_cli.commands.compare.matrices import MatrixProblem

    compared = MatrixProblem(source, test, problem, generated, reading, comparison.operator, run)
    return run_comparison(compared, comparison, stop, run, overview(output, compared.score, title))


def register(app: Typer) -> None:
    group = Typer(help=_HELP)
    group.command()(denoise)
    group.command()(complete)
    app.add_typer(group, name="compare")
