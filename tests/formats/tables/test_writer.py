import errno
from contextlib import contextmanager
from io import BytesIO

import numpy as np
import pytest
from pyarrow import parquet

from tkma_cli.formats.tables import writer

TABLE = "name;a;b\nAl;1,5;200\nBo;;900\nCy;3,25;\n"


def test_intervals_have_the_ids_and_the_rounding_of_the_fills(files):
    matrix = files.read(TABLE)
    block = [1, 2], [0, 1], [2.123456, 500.4], [1.0123456, 500.3], [3.2, 612.3456]
    target = files.target(matrix, "ranges.csv")
    writer.write_intervals(target, matrix, [tuple(map(np.array, block))])
    lines = ["row;column;value;low;high", "Bo;a;2,123;1,0123;3,2", "Cy;b;500;500;612,3"]
    assert target.path.read_text("utf-8").splitlines() == lines


def test_no_intervals_still_give_the_five_columns(files):
    matrix = files.read(TABLE)
    writer.write_intervals(target := files.target(matrix, "ranges.parquet"), matrix, [])
    assert parquet.read_table(target.path).column_names == ["row", "column", "value", "low", "high"]


class FullDisk(BytesIO):
    def write(self, content):
        if self.tell() + len(memoryview(content).cast("B")) > 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(content)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet", "npy", "npz", "mtx"])
def test_a_failed_write_keeps_its_cause(files, monkeypatch, suffix):
    written = files.fill(TABLE, f"first.{suffix}")
    monkeypatch.setattr(
        "tkma_cli.formats.tables.target.open_output",
        contextmanager(lambda path, seekable: (yield FullDisk())),
    )
    for source in (TABLE, written):
        with pytest.raises(OSError, match="No space left") as caught:
            files.fill(source, f"second.{suffix}")
        assert caught.value.errno == errno.ENOSPC
