import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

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
        return self.listening(read_matrix, path, Hints(**hints))

    def values(self, content, **hints):
        """The matrix as lists, with None in its holes."""
        array = self.read(content, **hints).observed.to_array(np.nan)
        return np.where(np.isnan(array), None, array).tolist()

    def fill(self, content, to="out.csv", value=2.5, labels=None, **hints):
        """`labels` gives one label for the holes of each text column that it names."""
        matrix = self.read(content, **hints)
        target = self.target(matrix, to)
        writer.check_size(matrix, target)
        if matrix.table is None:
            full = np.full(matrix.observed.shape, value)
            model = SimpleNamespace(predict_rows=lambda start, stop: full[start:stop])
            writer.write_completed(target, matrix, model)
            return target.path
        table = self.listening(matrix.to_table)
        holes = np.nonzero(np.isnan(table.numbers))
        text = {column.name: np.flatnonzero(column.codes < 0) for column in table.text}
        new = {
            name: (text[name], np.full(len(text[name]), x)) for name, x in (labels or {}).items()
        }
        values = np.full(len(holes[0]), float(value))
        self.counts = self.listening(writer.write_filled, target, matrix, *holes, values, new)
        return target.path

    def target(self, matrix, to):
        return choose_target(self.folder / to, Path(matrix.name), matrix.format, matrix.dialect)

    def warned(self, *words):
        """Whether one warning has all the words."""
        return any(all(word in warning for word in words) for warning in self.warnings)

    def listening(self, function, *arguments):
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
