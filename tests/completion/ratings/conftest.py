from dataclasses import dataclass

import numpy as np
import pytest

from tkma_cli.completion.observed import Observed


@dataclass(frozen=True)
class Ratings:
    training: Observed
    test: Observed

    def rmse(self, model):
        predicted = model.predict(self.test.rows, self.test.columns)
        return np.sqrt(np.mean((predicted - self.test.values) ** 2))


@pytest.fixture(scope="session")
def stars():
    """Whole stars. Users pick what they like, and the even-numbered ones are the noisier."""
    random = np.random.default_rng(7)
    users, items = 500, 200
    tastes = random.standard_normal((users, 3)) @ random.standard_normal((3, items)) / np.sqrt(3)
    picks = 2 * tastes + random.standard_normal(items) + random.gumbel(size=tastes.shape)
    rows, columns = np.nonzero(picks > np.quantile(picks, 0.86, axis=1, keepdims=True))
    noise = np.where(rows % 2, 0.25, 0.9) * random.standard_normal(len(rows))
    offsets = random.normal(0, 0.3, users)[rows] + random.normal(0, 0.3, items)[columns]
    values = np.clip(np.round(2.3 + offsets + 0.7 * tastes[rows, columns] + noise), 1, 5)
    cells, is_test = Observed(rows, columns, values, tastes.shape), random.random(len(rows)) < 0.3
    return Ratings(cells.select(~is_test), cells.select(is_test))
