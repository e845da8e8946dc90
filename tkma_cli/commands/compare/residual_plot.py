"""`tkma residual-plot`: its options and its help."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from tkma_cli.commands.common.options import RunOptions, StopOptions, with_groups
from tkma_cli.commands.compare.options import (
    ImagePath,
    MatrixPath,
    PlotOptions,
    RaceOptions,
    TestPath,
)
from tkma_cli.commands.complete.options import GeneratedOptions, ProblemOptions, ReadingOptions
from tkma_cli.commands.denoise.options import ImageOptions

_HELP = """Plot how the methods converge, in a file or in the terminal.

denoise and complete run the race of `tkma compare`. redraw plots a saved --history.
"""


@with_groups
def denoise(
    source: ImagePath,
    plot: PlotOptions,
    race: RaceOptions,
    stop: StopOptions,
    image: ImageOptions,
    run: RunOptions,
) -> int:
    """Race the methods on an image, and plot them.

    \b
    Examples:
      tkma residual-plot denoise noisy.png --mu 10
      tkma residual-plot denoise clean.png --add-noise 15 --mu 10 --x time --y psnr -o psnr.pdf
    """
    from tkma_cli.commands.compare.comparison import hold_race
    from tkma_cli.commands.compare.images import ImageCourse
    from tkma_cli.commands.figures.chart import read_chart

    course = ImageCourse(source, image, race.operator, run)
    return hold_race(course, race, stop, run, read_chart(plot))


@with_groups
def complete(
    *,
    source: MatrixPath = None,
    plot: PlotOptions,
    race: RaceOptions,
    stop: StopOptions,
    problem: ProblemOptions,
    generated: GeneratedOptions,
    test: TestPath = None,
    reading: ReadingOptions,
    run: RunOptions,
) -> int:
    """Race the methods on a matrix with holes, and plot them.

    \b
    Example:
      tkma residual-plot complete --size 100x100 --rank 30 --observed 0.2 --radius 30 -o plot.png
    """
    from tkma_cli.commands.compare.comparison import hold_race
    from tkma_cli.commands.compare.matrices import MatrixCourse
    from tkma_cli.commands.figures.chart import read_chart

    course = MatrixCourse(source, test, problem, generated, reading, race.operator, run)
    return hold_race(course, race, stop, run, read_chart(plot))


@with_groups
def redraw(
    history: Annotated[
        Path,
        Argument(metavar="HISTORY", help="A CSV file from --history, or - for standard input."),
    ],
    plot: PlotOptions,
    methods: Annotated[
        str, Option("--methods", "--method", metavar="A,B,…", help="Draw only these.")
    ] = "all",
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> int:
    """Plot a saved history, without solving again.

    \b
    Example:
      tkma compare denoise noisy.png --mu 10 --history race.csv
      tkma residual-plot redraw race.csv --x evaluations --y residual,theta-sum -o race.svg
    """
    from tkma_cli.commands.compare.redraw import replay
    from tkma_cli.commands.figures.chart import read_chart

    return replay(history, methods, read_chart(plot), quiet)


def register(app: Typer) -> None:
    group = Typer(help=_HELP)
    for command in (denoise, complete, redraw):
        group.command()(command)
    app.add_typer(group, name="residual-plot")
