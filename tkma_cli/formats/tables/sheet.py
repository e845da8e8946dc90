"""What every file of rows and columns offers, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from tkma_cli.formats.tables.dialect import Dialect
from tkma_cli.formats.tables.spelling import fold
from tkma_cli.formats.tables.style import Style
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory

# A cell is held as it was written, as a number, and as a triplet for the solver.
_BYTES_PER_CELL = 48


@dataclass(frozen=True)
class Fill:
    """The new values of one column."""

    rows: np.ndarray
    values: np.ndarray
    style: Style


class Sheet(ABC):
    """Rows count from the first one under the header, blank ones included."""

    format: str
    name: str
    header: list[str] | None = None
    width: int
    dialect: Dialect | None = None
    row_word = "row"
    first_index = 1
    """The number of the first row and column, where they have no names."""
    has_more_than_table = False
    """Titles, units or other sheets, which only its own format keeps."""
    is_bare = False
    """An array: numbers alone, so no ids, totals or notes."""

    @abstractmethod
    def batches(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        """The chosen columns, some rows at a time, from the top."""

    @abstractmethod
    def write_filled(self, stream: BinaryIO, fills: Mapping[int, Fill]) -> None:
        """The file again, with these columns' new values."""

    @abstractmethod
    def load(self) -> None:
        """Take the file into memory as a table, so that it may be closed or replaced."""

    @abstractmethod
    def estimate_height(self) -> int:
        """About how many rows there are, without reading them all."""

    def describe(self) -> list[str]:
        """The guesses that were made in reading it."""
        return []

    def number_of(self, row: int) -> int:
        """A row's line or row number, as an editor shows it."""
        return row + self.first_index

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.name}, {self.row_word} {self.number_of(int(row))}"
        return where if column is None else f"{where}, column {self.label(column)}"

    def label(self, column: int) -> str:
        return (self.header[column] if self.header else "") or str(column + self.first_index)

    def find_columns(self, option: str, given: Sequence[str]) -> list[int]:
        """Columns by name or by number, each text holding one, or several between commas."""
        found = []
        for text in given:
            for part in [text] if self._matching(text) else text.split(","):
                if not self._matching(part):
                    labels = abridge([self.label(j) for j in range(self.width)])
                    raise InputError(
                        f"{self.name}: {option} names {part!r}, but the columns are: {labels}."
                    )
                found += self._matching(part)
        return list(dict.fromkeys(found))

    def _matching(self, text: str) -> list[int]:
        names = self.header or []
        number = int(text) - self.first_index if text.strip().isdecimal() else -1
        return (
            [j for j, name in enumerate(names) if name == text]
            or [j for j, name in enumerate(names) if fold(name) == fold(text)]
            or ([number] if 0 <= number < self.width else [])
        )


def abridge(names: Sequence[str], most: int = 12) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 2])}, … {names[-1]}"


def count_of(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_table_memory(name: str, rows: int, columns: int, file_bytes: int = 0) -> None:
    require_memory(
        rows * columns * _BYTES_PER_CELL + 2 * file_bytes,
        f"{name}: a table of {rows:,} × {columns:,}",
        "Give only its observed cells, as triplets, or fit a part and fill the rest with --model.",
    )
