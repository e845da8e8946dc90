"""A fitted table: it fills rows, old or new, and gives each fill a range."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.tables import storage
from tkma_cli.completion.tables.blend import Calibration, combine, normal_quantile
from tkma_cli.completion.tables.columns import Category, Numbers
from tkma_cli.completion.tables.encoding import Encoding
from tkma_cli.completion.tables.members import ensemble
from tkma_cli.completion.tables.members.gaussian import Moments
from tkma_cli.completion.tables.members.groups import Discriminant
from tkma_cli.completion.tables.members.mixtures import Mixture
from tkma_cli.completion.tables.members.warp import Warp
from tkma_cli.completion.tables.order import RowOrder
from tkma_cli.completion.tables.table import Table
from tkma_cli.runtime.errors import InputError, check_range
from tkma_cli.runtime.threads import SERIAL, Workers

# Fills must lower the mean's error by this share to count as better.
_BETTER = 0.02


@dataclass(frozen=True, eq=False)
class Fills:
    """Every hole among the numbers, row by row, with its value and its uncalibrated deviation.

    A row of which nothing is known has NaN deviations: no held-out cell is like its holes.
    `clipped` counts the values that were moved into range, by column. `labels` has the rows and
    the labels that fill each text column, by its name.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    clipped: np.ndarray
    labels: dict[str, tuple[np.ndarray, np.ndarray]]

    def apply(self, numbers: np.ndarray) -> np.ndarray:
        filled = numbers.copy()
        filled[self.rows, self.columns] = self.values
        return filled


@dataclass(frozen=True, eq=False)
class Filler:
    """What turns the inputs of any rows into their fills.

    Member m has the weight `weights[j, m]` in column j. If text is filled too, `classifiers` has
    one for each group label, by name.
    """

    encoding: Encoding
    members: tuple[ensemble.Member, ...]
    weights: np.ndarray
    classifiers: dict[str, ensemble.Classifier]
    fills_text: bool

    def fill(self, table: Table, inputs: ensemble.Inputs, workers: Workers) -> Fills:
        estimates = (member.estimate(inputs, workers) for member in self.members)
        means, deviations = combine(estimates, self.weights.T)
        numbers, holes = self.encoding.numbers, np.isnan(table.numbers)
        rows, columns = (index.astype(np.int32) for index in np.nonzero(holes))
        values = numbers.restore(means[:, : inputs.width][holes], columns)
        is_clipped = numbers.clip(values, columns) != values
        deviations = deviations[:, : inputs.width][holes].astype(np.float32)
        if inputs.series is None:
            deviations[holes.all(axis=1)[rows] & ~inputs.has_labels()[rows]] = np.nan
        return Fills(
            rows,
            columns,
            numbers.constrain(values, columns),
            deviations,
            np.bincount(columns[is_clipped], minlength=inputs.width),
            dict(self._labels(table, inputs, means)) if self.fills_text else {},
        )

    def _labels(
        self, table: Table, inputs: ensemble.Inputs, means: np.ndarray
    ) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
        # By the table's own codes: a label that training never saw is no hole.
        holes = {column.name: np.flatnonzero(column.codes < 0) for column in table.text}
        for _, category, span in self.encoding.spans():
            if (rows := holes.get(category.name)) is None:
                continue
            if category.is_group:
                codes = self.classifiers[category.name].classify(inputs, rows)
            else:
                codes = category.decode(means[rows, span])
            yield category.name, (rows, category.levels[codes])


@dataclass(frozen=True, eq=False)
class TableModel:
    """`fills` are those of the training rows.

    On held-out cells, `errors` is each column's RMSE in its own units, `mean_errors` that of its
    mean, and `validation_rmse` that of all columns in standard deviations. `label_errors` has each
    category's share of wrong labels, and that of its commonest level. NaN means untested.
    """

    low_rank: Model
    filler: Filler
    fills: Fills
    calibration: Calibration
    errors: np.ndarray
    mean_errors: np.ndarray
    label_errors: dict[str, tuple[float, float]]
    validation_rmse: float | None

    @property
    def ordered(self) -> bool:
        return self.filler.encoding.order is not None

    @property
    def no_better_than_mean(self) -> np.ndarray:
        return self.errors > (1 - _BETTER) * self.mean_errors

    def fill(self, table: Table, workers: Workers = SERIAL) -> Fills:
        """Fill new rows, without refitting. Ordered rows draw on their neighbours among these."""
        given, width = table.numbers.shape[1], self.low_rank.shape[1]
        if given != width:
            raise InputError(f"These rows have {given} numeric columns, but the model has {width}.")
        low_rank = self.low_rank.fold_in(Observed.from_array(table.numbers))
        encoding = self.filler.encoding
        inputs = encoding.inputs(
            table.numbers, encoding.codes(table), encoding.series(table), low_rank
        )
        return self.filler.fill(table, inputs, workers)

    def predict(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Cells of the training table: a hole's fill, and elsewhere the low-rank fit, in range.

        Index −1 is an unknown row or column.
        """
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        fills, numbers = self.fills, self.filler.encoding.numbers
        values = self.low_rank.predict(rows, columns)
        values = np.where(columns >= 0, numbers.constrain(values, columns), values)
        width = self.low_rank.shape[1]
        places = np.append(
            fills.rows.astype(np.int64) * width + fills.columns, np.iinfo(np.int64).max
        )
        found = np.searchsorted(places, rows * width + columns)
        is_hole = (places[found] == rows * width + columns) & (columns >= 0)
        values[is_hole] = fills.values[found[is_hole]]
        return values

    def intervals(self, fills: Fills, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a range for each fill, which holds the truth with probability `level`.

        A column with fewer than two values gives no idea of its spread, and gets an endless range.
        """
        check_range("--level", level, above=0, below=1)
        numbers, columns = self.filler.encoding.numbers, fills.columns
        scales = self.calibration.quantile(level) * self.calibration.scales * numbers.scales
        half = scales[columns] * fills.deviations
        half = np.where(np.isnan(half), normal_quantile(level) * numbers.scales[columns], half)
        half[numbers.counts[columns] < 2] = np.inf
        low, high = (numbers.constrain(fills.values + side * half, columns) for side in (-1, 1))
        return low, high

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything but `low_rank`, as arrays that need no pickle."""
        return storage.flatten(replace(self, low_rank=None))  # type: ignore[arg-type]

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], low_rank: Model) -> Self:
        """Raises KeyError or ValueError if the arrays are not those of a model."""
        model = storage.restore(arrays, _SAVED_TYPES)
        if not isinstance(model, cls) or len(model.errors) != low_rank.shape[1]:
            raise ValueError("its parts do not belong together")
        return replace(model, low_rank=low_rank)


# Their names and their fields' names are part of the saved format.
_SAVED_TYPES = (
    *(
        TableModel,
        Filler,
        Fills,
        Encoding,
        Numbers,
        Category,
        RowOrder,
        Calibration,
        ensemble.Classifier,
    ),
    *(Mixture, Moments, Warp, Discriminant, ensemble.LowRank, ensemble.Gaussian),
    *(ensemble.Mixtures, ensemble.Warped),
    *(ensemble.Projected, ensemble.Grouped, ensemble.Autoregression, ensemble.Interpolation),
)
