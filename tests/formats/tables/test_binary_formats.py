import gzip
import zipfile
from datetime import datetime
from decimal import Decimal
from io import BytesIO

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from openpyxl.chart import BarChart, Reference
from pyarrow import parquet
from scipy import io, sparse

from tkma_cli.formats.tables.excel.patching import fill_cells
from tkma_cli.runtime.errors import InputError

HOLED = np.array([[1.0, np.nan], [0.0, 4.0]])


def saved(save, *arguments):
    stream = BytesIO()
    save(stream, *arguments)
    return stream.getvalue()


def as_parquet(table):
    return saved(lambda stream: parquet.write_table(table, stream, compression="zstd"))


def make_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Survey", 2024])
    sheet = book.create_sheet("Data")
    sheet.append(["Results"])
    sheet.append(["code", "day", "a", "b", "twice"])
    sheet.append(["007", datetime(2024, 1, 2), 1.5, 20, "=2*C3"])
    sheet.append(["008", datetime(2024, 1, 3), None, 30, "=2*C4"])
    sheet.append(["009", datetime(2024, 1, 4), 3.25, "NA", "=2*C5"])
    sheet.append(["010", datetime(2024, 1, 5), "=NA()", 50])
    sheet["C4"].number_format = "0.00"
    chart = BarChart()
    chart.add_data(Reference(sheet, 3, 3, 3, 5))
    sheet.add_chart(chart)
    return saved(book.save)


def test_a_workbook_changes_only_in_its_holes(files):
    original = make_workbook()
    written = files.fill(original, "out.xlsx", name="in.xlsx")
    sheet = openpyxl.load_workbook(written)["Data"]
    assert [cell.value for cell in sheet[4]] == ["008", datetime(2024, 1, 3), 2.5, 30, "=2*C4"]
    assert (sheet["D5"].value, sheet["C4"].number_format) == (2.5, "0.00")
    assert sheet["C6"].value == "=NA()"
    assert "4 formulas" in files.warnings[-1]
    old, new = zipfile.ZipFile(BytesIO(original)), zipfile.ZipFile(written)
    changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
    assert changed == {"xl/worksheets/sheet2.xml"}


def test_sheet_xml_may_have_prefixes_and_no_addresses():
    xml = b"<x:row><x:c><x:v>1</x:v></x:c><x:c/></x:row><x:row/>"
    filled = fill_cells(xml, {1: {2: 0.5}})
    cells = b'<x:c r="A1"><x:v>1</x:v></x:c><x:c r="B1"><x:v>0.5</x:v></x:c>'
    assert filled == b"<x:row>" + cells + b"</x:row><x:row/>"


def test_a_workbook_becomes_text(files):
    lines = files.fill(make_workbook(), name="in.xlsx").read_text().splitlines()
    assert lines[:3] == ["code,day,a,b,twice", "007,2024-01-02,1.5,20,", "008,2024-01-03,2.5,30,"]
    assert any("takes the table alone" in warning for warning in files.warnings)


def test_an_unknown_sheet_lists_the_others(files):
    with pytest.raises(InputError, match="Sheet, Data"):
        files.read(make_workbook(), sheet="Other")


def test_text_in_a_workbook_stays_text(files):
    table = "id;=name;a;b\n007;=1+1;1,5;2\n8;#N/A;;3\nTotal;;1,5;many\n"
    sheet = openpyxl.load_workbook(files.fill(table, "out.xlsx")).active
    rows = [["id", "=name", "a", "b"], ["007", "=1+1", 1.5, 2], ["8", "#N/A", 2.5, 3]]
    assert [list(row) for row in sheet.values] == [*rows, ["Total", None, 1.5, "many"]]
    assert {cell.data_type for cell in sheet["B"][:3]} == {"s"}


def test_parquet_keeps_every_type_that_can_hold_the_values(files):
    columns = {
        "kind": pa.array(["x", None, "x"]).dictionary_encode(),
        "when": pa.array([datetime(2024, 1, 2)] * 3),
        "tags": pa.array([[1], [], None]),
        "single": pa.array([1.5, float("nan"), 3], pa.float32()),
        "wide": pa.array([1000, 9000, None], pa.int16()),
        "narrow": pa.array([1, None, 3]),
        "money": pa.array([Decimal("1.25"), None, Decimal("7.00")]),
        "text": pa.array(["1.25", "NA", "3"]),
    }
    table = pa.table(columns, metadata={"source": "test"})
    written = files.fill(as_parquet(table), "out.parquet", name="in.parquet")
    result = parquet.read_table(written)
    assert result.schema == table.schema.set(5, pa.field("narrow", pa.float64()))
    assert result.schema.metadata[b"source"] == b"test"
    assert list(result.to_pylist()[1].values())[3:] == [2.5, 9000, 2.5, Decimal("2.5"), "2.5"]
    assert parquet.read_metadata(written).row_group(0).column(0).compression == "ZSTD"


def test_triplets_go_from_parquet_to_parquet(files):
    table = pa.table({"user": [1, 2], "item": ["07", "7"], "rating": [4.0, 1.0]})
    result = parquet.read_table(files.fill(as_parquet(table), "out.parquet"))
    assert result.schema == table.schema
    assert result["rating"].to_pylist() == [4, 2.5, 2.5, 1]


def test_text_becomes_parquet_or_an_array(files):
    table = "id,a,b,\n007,1.5,2,\n\n8,,3,\n"
    result = parquet.read_table(files.fill(table, "out.parquet"))
    assert result.to_pydict() == {"id": ["007", "8"], "a": [1.5, 2.5], "b": [2, 3]}
    assert np.load(files.fill(table, "out.npy")).tolist() == [[1.5, 2], [2.5, 3]]
    assert "lacks id" in files.warnings[-1]


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "f2"])
def test_an_array_keeps_its_type(files, dtype):
    result = np.load(files.fill(saved(np.save, np.asfortranarray(HOLED, dtype)), "out.npy"))
    assert (result.dtype, result.tolist()) == (np.dtype(dtype), [[1, 2.5], [0, 4]])


def test_a_lone_array_in_an_npz_keeps_its_name(files):
    written = files.fill(saved(lambda stream: np.savez(stream, scores=HOLED)), "out.npz")
    with np.load(written) as archive:
        assert archive["scores"].tolist() == [[1, 2.5], [0, 4]]


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_a_stored_zero_is_observed(files, form):
    matrix = sparse.coo_array(([1.0, 0.0], ([0, 1], [0, 1]))).asformat(form)
    result = sparse.load_npz(files.fill(saved(sparse.save_npz, matrix), "out.npz"))
    assert (result.nnz, result.toarray().tolist()) == (4, [[1, 2.5], [2.5, 0]])


@pytest.mark.parametrize(
    ("form", "body", "values"),
    [
        ("coordinate real general", "2 2 2\n1 2 0\n2 1 .5\n", [[None, 0], [0.5, None]]),
        ("coordinate integer symmetric", "2 2 2\n1 1 3\n2 1 4\n", [[3, 4], [4, None]]),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 4\n", [[None, -4], [4, None]]),
        ("coordinate pattern symmetric", "% note\r\n2 2 1\r\n2 1", [[None, 1], [1, None]]),
        ("coordinate integer general", "1 2 2\n1 1 1.5\n1 2 1.5D2\n", [[1.5, 150]]),
        ("array real general", "2 2\n1\n2\nnan\n4\n", [[1, None], [2, 4]]),
        ("array integer symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
    ],
)
def test_matrix_market_forms(files, form, body, values):
    content = f"%%MatrixMarket matrix {form}\n{body}".encode()
    assert files.values(gzip.compress(content)) == values
    filled = [[2.5 if value is None else value for value in row] for row in values]
    assert io.mmread(files.fill(content, "out.mtx")).tolist() == filled


def huge_npy():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    return saved(np.lib.format.write_array_header_1_0, header)


MARKET = "%%MatrixMarket matrix coordinate real general\n"
BAD = {
    "twice, as entries 1 and 2": MARKET + "2 2 2\n1 2 3\n1 2 4\n",
    "row 1, column 2: inf is infinite": MARKET + "2 2 1\n1 2 inf\n",
    "damaged or cut off.*Truncated": MARKET + "2 2 3\n1 2 3\n",
    "damaged or cut off.*out of bounds": MARKET + "2 2 1\n3 2 3\n",
    "nothing is observed": MARKET + "2 2 0\n",
    "line 3: '1,5' is not a number": MARKET + "2 2 1\n1 2 1,5\n",
    "complex": MARKET.replace("real", "complex") + "2 2 1\n1 2 3 4\n",
    "10,000,000,000,000 entries needs about": MARKET + "9000000 9000000 10000000000000\n",
    "1,000,000 × 1,000,000 needs about 48 TB": huge_npy(),
    r"shape \(2, 2, 2\)": saved(np.save, np.zeros((2, 2, 2))),
    "holds object": saved(np.save, np.array([[None]])),
    "row 1, column 0: inf is infinite": saved(np.save, np.array([[1, 2], [np.inf, 3]])),
    "several arrays": saved(np.savez, HOLED, HOLED),
    "damaged or cut off.*(read|EOF)": saved(np.save, HOLED)[:-4],
    "damaged or cut off.*zip": make_workbook()[:-40],
    "damaged or cut off.*Parquet": as_parquet(pa.table({"a": [1.0]}))[:-9],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_named(files, message):
    with pytest.raises(InputError, match=message):
        files.read(BAD[message])
