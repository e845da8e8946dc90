import csv

import numpy as np
import pytest


@pytest.fixture
def noisy(tmp_path):
    """noisy.npy and clean.npy: a bright block, 12 by 10 pixels in all."""
    clean = np.full((12, 10), 60.0)
    clean[3:9, 2:6] = 200
    pixels = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    np.save(tmp_path / "clean.npy", clean)
    np.save(tmp_path / "noisy.npy", pixels)
    return pixels


@pytest.fixture
def steps(tmp_path):
    """Reads one run's rows of h.csv."""

    def read(label):
        with (tmp_path / "h.csv").open() as stream:
            return [row for row in csv.DictReader(stream) if row["label"] == label]

    return read
