import numpy as np
import pytest

from tkma_cli.completion.model import Model
from tkma_cli.completion.tables.fitting import TableOptions, fit_table
from tkma_cli.completion.tables.table import Table, TextColumn


def column_means(numbers):
    """A low-rank fit of rank 0, so that whatever beats the mean is the other members' doing."""
    height, width = numbers.shape
    means = np.nansum(numbers / np.maximum(np.sum(~np.isnan(numbers), axis=0), 1), axis=0)
    factors = np.zeros((height, 0)), np.zeros((width, 0))
    return Model(*factors, np.zeros(height), means, np.ones(width), 0, 1, np.inf, -np.inf, np.inf)


@pytest.fixture(scope="session")
def make_table():
    """Text columns are keywords, each a sequence with None in its holes."""

    def make(numbers, times=None, **text):
        columns = []
        for name, labels in text.items():
            levels = tuple(dict.fromkeys(str(label) for label in labels if label is not None))
            codes = [-1 if label is None else levels.index(str(label)) for label in labels]
            columns.append(TextColumn(name, np.array(codes), levels))
        times = None if times is None else np.asarray(times, float)
        return Table(np.asarray(numbers, float), tuple(columns), times)

    return make


@pytest.fixture(scope="session")
def fit():
    def call(table, *workers, **options):
        low_rank = column_means(table.numbers)
        return fit_table(table, low_rank, column_means, TableOptions(**options), *workers)

    return call
