"""The history of a comparison, as tidy CSV: one row for each recorded step of each method."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tkma_cli.formats.files import input_name, open_input, open_output
from tkma_cli.runtime.errors import InputError

_NAMES = ("label", "method", "status")
_ALWAYS = ("iterations", "evaluations", "seconds", "residual")
_WHERE_KNOWN = (
    "objective",
    "psnr",
    "hidden_relative_error",
    "test_rmse",
    "relative_change",
    "theta",
    "theta_sum",
)
_RUNNING = "running"
_WAY_OUT = "Give a file that `tkma compare --history` wrote."


@dataclass
class Trace:
    """One run. Its label is the method's name, and the parameters that set it apart."""

    label: str
    method: str
    status: str = _RUNNING
    rows: list[dict[str, float | None]] = field(default_factory=list)

    def column(self, name: str) -> np.ndarray:
        """NaN where a step has no value."""
        return np.array([row.get(name) for row in self.rows], float)


def write_history(path: Path, traces: Sequence[Trace]) -> None:
    """Only a run's last row has its final status."""
    columns = [*_ALWAYS, *(name for name in _WHERE_KNOWN if name in traces[0].rows[0])]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_NAMES, *columns])
    for trace in traces:
        for row in trace.rows:
            status = trace.status if row is trace.rows[-1] else _RUNNING
            writer.writerow([trace.label, trace.method, status, *map(row.get, columns)])
    with open_output(path) as stream:
        stream.write(text.getvalue().encode())


def read_history(path: Path) -> list[Trace]:
    """The runs, in their order. Columns of the user's own are passed over."""
    name, traces = input_name(path), dict[str, Trace]()
    for line, cells in _read_lines(path):
        label = cells.get("label") or cells["method"]
        trace = traces.setdefault(label, Trace(label, cells["method"]))
        trace.status = cells.get("status") or _RUNNING
        numeric = (column for column in (*_ALWAYS, *_WHERE_KNOWN) if column in cells)
        trace.rows.append({c: _number(cells[c], c, f"{name}, line {line}") for c in numeric})
    if not traces:
        raise InputError(f"{name}: has a history's header, but no steps. {_WAY_OUT}")
    return list(traces.values())


def _read_lines(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    name = input_name(path)
    with open_input(path) as stream, io.TextIOWrapper(stream, "utf-8-sig", newline="") as text:
        reader = csv.reader(text)
        try:
            header = [heading.strip() for heading in next(reader, [])]
            if lacking := [column for column in ("method", *_ALWAYS) if column not in header]:
                raise InputError(
                    f"{name}: is not a history: it has no column {', '.join(lacking)}. {_WAY_OUT}"
                )
            for cells in filter(None, reader):
                if len(cells) != len(header):
                    raise InputError(
                        f"{name}, line {reader.line_num}: has {len(cells)} cells, but the header "
                        f"has {len(header)}. {_WAY_OUT}"
                    )
                yield reader.line_num, dict(zip(header, cells, strict=True))
        except (UnicodeDecodeError, csv.Error):
            raise InputError(f"{name}: is not a history: it is not CSV text. {_WAY_OUT}") from None


def _number(cell: str, column: str, place: str) -> float | None:
    if not cell.strip() and column not in _ALWAYS:
        return None
    try:
        return float(cell)
    except ValueError:
        raise InputError(f"{place}: {column} is {cell!r}, not a number. {_WAY_OUT}") from None
