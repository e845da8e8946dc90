"""Which curves are asked for, whether they can be had, and where they go."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tkma_cli.commands.compare.options import PlotOptions, split_names
from tkma_cli.commands.figures.canvas import check_figure
from tkma_cli.commands.figures.quantities import X_QUANTITIES, Y_QUANTITIES, make_panel
from tkma_cli.formats.files import STREAM
from tkma_cli.formats.history import Trace
from tkma_cli.runtime.errors import InputError, UsageError, check_choice
from tkma_cli.runtime.messages import warn

_THETAS = ("theta", "theta-sum")


@dataclass(frozen=True)
class Chart:
    """A panel for each of `ys`. Without a `path`, they are drawn in the terminal."""

    path: Path | None
    x: str
    ys: Sequence[str]
    log_x: bool | None = None
    title: str | None = None

    def __post_init__(self) -> None:
        check_choice("--x", self.x, X_QUANTITIES)
        for y in self.ys:
            check_choice("--y", y, Y_QUANTITIES)
        if self.path is not None:
            check_figure("-o", self.path)

    @property
    def outputs(self) -> dict[str, Path]:
        return {"-o": self.path} if self.path else {"the plot, which has no -o,": STREAM}

    def check_comparison(self, score: str | None, methods: Collection[str]) -> None:
        at_hand = [score, *(_THETAS if "tkma" in methods else ())]
        for y in self.ys:
            if (needs := Y_QUANTITIES[y].needs) and y not in at_hand:
                raise UsageError(f"--y {y} needs {needs}.")

    def check_history(self, traces: Sequence[Trace], name: str) -> None:
        for y in self.ys:
            quantity = Y_QUANTITIES[y]
            if all(np.isnan(trace.column(quantity.column)).all() for trace in traces):
                way_out = (
                    f"The comparison needs {quantity.needs}." if quantity.needs else "Run it again."
                )
                raise InputError(f"{name}: holds no {quantity.column} to draw. {way_out}")

    def draw(self, traces: Sequence[Trace]) -> None:
        panels = [make_panel(traces, self.x, y, self.log_x) for y in self.ys]
        for y, panel in zip(self.ys, panels, strict=True):
            if not panel.lines:
                warn(f"The plot of {y} is empty: no step has a value that its axes can show.")
        if self.path is None:
            from tkma_cli.commands.figures.terminal import print_panels

            print_panels(panels, self.title)
        else:
            from tkma_cli.commands.figures.curves import draw_panels

            draw_panels(self.path, panels, self.title)


def read_chart(options: PlotOptions) -> Chart:
    ys = split_names(options.y.lower())
    return Chart(options.output, options.x.lower(), ys, options.log_x, options.title)


def overview(path: Path | None, score: str | None, title: str | None) -> Chart | None:
    """The figure of `tkma compare`, which is drawn only into a file."""
    if path is None:
        return None
    return Chart(
        path, "evaluations", ["residual", "objective", *filter(None, [score])], title=title
    )
