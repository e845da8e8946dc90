"""The curves of a comparison that was run before."""

from pathlib import Path

from tkma_cli.commands.common.display import Display
from tkma_cli.commands.common.status import DONE
from tkma_cli.commands.compare.chart import Chart
from tkma_cli.commands.compare.comparison import check_apart
from tkma_cli.commands.compare.options import split_names
from tkma_cli.formats.files import input_name
from tkma_cli.formats.history import read_history
from tkma_cli.runtime.errors import check_choice


def redraw_history(history: Path, methods: str, chart: Chart, quiet: bool) -> int:
    """`methods` names methods, or labels of single runs."""
    check_apart({"the history": history}, chart.outputs)
    traces = read_history(history)
    if methods != "all":
        names = split_names(methods)
        present = dict.fromkeys(name for trace in traces for name in (trace.method, trace.label))
        for name in names:
            check_choice("--methods", name, present)
        traces = [trace for trace in traces if trace.method in names or trace.label in names]
    chart.check_history(traces, input_name(history))
    with Display(quiet).listening():
        chart.draw(traces)
    return DONE
