"""What was observed comes back exactly, from any format to any other.

The files are written and read by other libraries than the code under test.
"""

import csv
import gzip
import math
from functools import partial

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from scipy import io

from tkma_cli.runtime.errors import InputError

TABLES, ARRAYS = ["csv", "tsv", "csv.gz", "xlsx", "parquet"], ["npy", "npz", "mtx"]
CELLS = {
    "label": st.text("aé表 ,;\t\"'\n=<&", max_size=5).map(lambda text: f"w{text}w"),
    "account": st.integers(10**16, 2**63 - 1).map(lambda number: number | 1),
    "zip": st.integers(0, 9999).map(lambda number: f"{number:05}"),
    "real": st.floats(-1e15, 1e15, allow_subnormal=False).map(lambda x: x if x % 1 else x + 0.5),
    "tiny": st.integers(1, 2**53).map(lambda number: 1e-9 / number),
    "whole": st.integers(-(10**8), 10**8),
}
NUMERIC = ["real", "tiny", "whole"]


@st.composite
def tables(draw):
    """Three full rows, so that each column shows what it is, and some rows with holes."""
    full = st.fixed_dictionaries(CELLS)
    holed = st.fixed_dictionaries({name: st.none() | cells for name, cells in CELLS.items()})
    rows = [draw(full) for _ in range(3)] + draw(st.lists(holed, min_size=1, max_size=3))
    return [row | {"label": row["label"] or "w"} for row in rows]


def open_text(path, mode):
    return (gzip.open if path.suffix == ".gz" else open)(path, mode, newline="", encoding="utf-8")


def write(path, kind, rows):
    if kind in ARRAYS:
        array = np.array([[row[name] for name in NUMERIC] for row in rows], float)
        mmwrite = partial(io.mmwrite, symmetry="general")
        {"npy": np.save, "npz": np.savez, "mtx": mmwrite}[kind](path, array)
    elif kind == "parquet":
        parquet.write_table(pa.table({name: [row[name] for row in rows] for name in CELLS}), path)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        book.active.append(list(CELLS))
        for i, row in enumerate(rows, 2):
            for j, name in enumerate(CELLS, 1):
                if row[name] is not None:
                    cell = book.active.cell(i, j, str(row[name]))
                    cell.data_type = "n" if name in NUMERIC else "s"
        book.save(path)
    else:
        with open_text(path, "wt") as stream:
            writer = csv.DictWriter(stream, CELLS, delimiter="\t" if kind == "tsv" else ",")
            writer.writeheader()
            writer.writerows(rows)


def read(path, kind):
    if kind == "npz":
        with np.load(path) as archive:
            header, rows = NUMERIC, archive["arr_0"].tolist()
    elif kind in ARRAYS:
        header, rows = NUMERIC, (np.load if kind == "npy" else io.mmread)(path).tolist()
    elif kind == "parquet":
        table = parquet.read_table(path)
        header, rows = table.column_names, [list(row.values()) for row in table.to_pylist()]
    else:
        if kind == "xlsx":
            rows = list(openpyxl.load_workbook(path).active.values)
        else:
            with open_text(path, "rt") as stream:
                rows = list(csv.reader(stream, delimiter="\t" if kind == "tsv" else ","))
        header = rows.pop(0) if "real" in rows[0] else NUMERIC
    return [dict(zip(header if "real" in header else NUMERIC, row, strict=True)) for row in rows]


@pytest.mark.parametrize("target", TABLES + ARRAYS)
@pytest.mark.parametrize("source", TABLES + ARRAYS)
@settings(max_examples=5)
@given(rows=tables())
def test_what_was_observed_comes_back_exactly(session_files, source, target, rows):
    path = session_files.folder / f"in.{source}"
    write(path, source, rows)
    result = read(session_files.fill(path, f"out.{target}", layout="table"), target)
    for old, new in zip(rows, result, strict=True):
        assert list(new) == (NUMERIC if {source, target} & set(ARRAYS) else list(CELLS))
        for name, cell in new.items():
            if name not in NUMERIC:
                assert str(cell or "") == str(old[name] or "")
            elif old[name] is None:
                assert math.isfinite(float(cell))
            else:
                assert float(cell) == old[name]


@pytest.mark.parametrize("target", TABLES)
@pytest.mark.parametrize("source", ["csv", "xlsx", "parquet"])
def test_labels_and_whole_fills_reach_every_format(files, source, target):
    path = files.fill("label,real,whole\nf,0.5,1\nm,1.5,2\nf,2.5,3\n,3.5,7\n", f"a.{source}")
    written = files.fill(path, f"b.{target}", 4, {"label": "m"}, missing=("7",))
    assert list(map(str, read(written, target)[3].values())) == ["m", "3.5", "4"]


LONG = "real,whole\n0.5,12345678901234567\n1.5,\n2.5,3\n3.5,4\n"


@pytest.mark.parametrize("target", TABLES)
def test_a_long_number_in_a_modelled_column_keeps_its_digits(files, target):
    assert str(read(files.fill(LONG, f"out.{target}"), target)[0]["whole"]) == "12345678901234567"


def test_an_array_that_would_lose_digits_is_refused(files):
    with pytest.raises(InputError, match="line 2, column whole: 12345678901234567 has more digits"):
        files.fill(LONG, "out.npy")


@pytest.mark.parametrize("target", ["tsv", "xlsx", "parquet", "npy"])
def test_a_marker_stays_in_a_column_that_passes_through(files, target):
    table = "real,tiny,whole\n0.5,0,0\n1.5,2.5,1\n"
    written = files.fill(table, f"out.{target}", 3, missing=("0",), ignore=("tiny",))
    assert list(map(float, read(written, target)[0].values())) == [0.5, 0, 3]


def test_a_carriage_return_survives_a_workbook(files):
    written = files.fill('label,real\n"a\r\nb",0.5\nc,\nd,1.5\n', "out.xlsx")
    assert read(files.fill(written, "out.csv"), "csv")[0]["label"] == "a\r\nb"
