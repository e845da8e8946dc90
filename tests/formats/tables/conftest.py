import warnings
from pathlib import Path

import numpy as np
import pytest

from tkma_cli.completion.model import Model
from tkma_cli.formats.tables import writer
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.reader import read_matrix
from tkma_cli.formats.tables.target import choose_target
from tkma_cli.runtime.messages import Caution


class Files:
    """Reads and fills small files with no solver: every hole gets the same value."""

    def __init__(self, folder):
        self.folder = folder
        self.warnings = []

    def read(self, content, name="in.csv", **hints):
        path = content if isinstance(content, Path) else self.folder / name
        if path is not content:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self._listening(read_matrix, path, Hints(**hints))

    def values(self, content, **hints):
        """The matrix as lists, with None in its holes."""
        array = self.read(content, **hints).observed.to_array(np.nan)
        return np.where(np.isnan(array), None, array).tolist()

    def fill(self, content, to="out.csv", value=2.5, **hints):
        matrix = self.read(content, **hints)
        height, width = matrix.observed.shape
        factors = np.zeros((height, 0)), np.zeros((width, 0)), np.zeros(height), np.zeros(width)
        model = Model(*factors, np.ones(width), value, 1.0, np.inf, -np.inf, np.inf)
        target = choose_target(self.folder / to, Path(matrix.name), matrix.format, matrix.dialect)
        if matrix.table is None:
            writer.write_completed(target, matrix, model)
        else:
            fills = writer.fill_holes(matrix.table, model, is_saved=False)
            self._listening(writer.write_table, target, matrix.table, fills)
        return target.path

    def _listening(self, function, *arguments):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Caution)
            result = function(*arguments)
        self.warnings += [str(warning.message) for warning in caught]
        return result


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.fixture(scope="session")
def session_files(tmp_path_factory):
    """For Hypothesis, which runs many examples in one test."""
    return Files(tmp_path_factory.mktemp("examples"))
