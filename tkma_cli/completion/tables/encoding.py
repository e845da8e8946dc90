"""From a table to the standardised inputs of the members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.tables.columns import Category, Numbers
from tkma_cli.completion.tables.members.ensemble import Inputs
from tkma_cli.completion.tables.order import RowOrder, Series
from tkma_cli.completion.tables.table import Table


@dataclass(frozen=True, eq=False)
class Encoding:
    """With `is_wide`, no Gaussian spans the numbers, and every category acts as a group too."""

    numbers: Numbers
    categories: tuple[Category, ...]
    order: RowOrder | None
    is_wide: bool

    def codes(self, table: Table) -> list[np.ndarray]:
        return [category.encode(table) for category in self.categories]

    def series(self, table: Table) -> Series | None:
        return None if self.order is None else self.order.arrange(table)

    def spans(self) -> Iterator[tuple[int, Category, slice]]:
        """Each category's number, and the columns of its indicators."""
        start = len(self.numbers.centres)
        for index, category in enumerate(self.categories):
            stop = start + (0 if category.is_group else len(category.levels))
            yield index, category, slice(start, stop)
            start = stop

    @property
    def owners(self) -> np.ndarray:
        """For each column of the inputs, the first one that stands for the same table column."""
        firsts = [span.start for _, _, span in self.spans() for _ in range(span.start, span.stop)]
        return np.array([*range(len(self.numbers.centres)), *firsts])

    def values(self, numbers: np.ndarray, codes: Sequence[np.ndarray]) -> np.ndarray:
        indicators = [c.indicators(codes[i]) for i, c, _ in self.spans() if not c.is_group]
        return np.hstack([self.numbers.standardise(numbers), *indicators])

    def inputs(
        self, numbers: np.ndarray, codes: Sequence[np.ndarray], series: Series | None, fit: Model
    ) -> Inputs:
        """`fit` is the low-rank model of these rows."""
        low_rank = self.numbers.standardise(fit.predict_rows(0, len(numbers)))
        groups = [
            (codes[i], len(c.levels)) for i, c, _ in self.spans() if c.is_group or self.is_wide
        ]
        return Inputs(self.values(numbers, codes), low_rank, tuple(groups), series)
