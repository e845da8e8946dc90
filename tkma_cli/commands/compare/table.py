"""The table of a comparison, in 80 columns."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tkma_cli.commands.common.display import LiveTable
from tkma_cli.engine.history import Row

# By column of the history: the heading, and the format. Separators of thousands would not fit.
_COLUMNS = {
    "iterations": ("iter", "d"),
    "evaluations": ("evals", "d"),
    "seconds": ("CPU s", ".2f"),
    "objective": ("objective", "#.9g"),
    "residual": ("residual", ".2e"),
    "psnr": ("PSNR", ".2f"),
    "hidden_relative_error": ("error", "#.3g"),
    "test_rmse": ("RMSE", "#.4g"),
}


@dataclass(frozen=True)
class _Number:
    """Has a format of its own, and unlike a string is still set to the right."""

    value: float
    spec: str

    def __str__(self) -> str:
        return format(self.value, self.spec)


class ResultsTable:
    """A terminal shows every configuration's row. A log gets only the row that changed."""

    def __init__(self, table: LiveTable, labels: Sequence[str]) -> None:
        self._table = table
        self._rows: dict[str, dict[str, Any]] = {
            label: {"method": label, "status": "waiting"} for label in labels
        }

    def due(self) -> bool:
        return self._table.due()

    def show(self, label: str, status: str, row: Row) -> None:
        changed = self._rows[label]
        changed["status"] = status
        for column, (heading, spec) in _COLUMNS.items():
            if (value := row.get(column)) is not None:
                changed[heading] = _Number(value, spec)
        self._table.show(*(self._rows.values() if sys.stderr.isatty() else [changed]))
