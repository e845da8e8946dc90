import pytest


@pytest.mark.parametrize("hole", ["NA", "nan", "NULL", "?", "#N/A", "n/a", "None", "#DIV/0!", " "])
def test_the_usual_markers_are_holes(files, hole):
    assert files.values(f"a,b\n1,2\n{hole},4\n") == [[1, 2], [None, 4]]


def test_a_numeric_marker_matches_by_value(files):
    table = "a;b\n-200;1,5\n3;-200,0\n5;-2000\n"
    assert files.values(table, missing=("-200",)) == [[None, 1.5], [3, None], [5, -2000]]
    assert files.values("a,b\n-9,1\nnd,-99\n4,5\n", missing=("-9,-99", "ND"))[1] == [None, None]


@pytest.mark.parametrize(
    ("cells", "values", "filled"),
    [
        (["1,234.5", "12.25"], [1234.5, 12.25], "2,500.5"),
        (["1.234,5", "12,25"], [1234.5, 12.25], "2.500,5"),
        (["1\u202f234,5", "12,25"], [1234.5, 12.25], "2\u202f500,5"),
        (["1'234.50", "12.25"], [1234.5, 12.25], "2'500.50"),
        (["1,234,567", "1,234"], [1234567, 1234], "2,500"),
        (["$1,200.00", "($3.50)"], [1200, -3.5], "$2,500.50"),
        (["12,5 %", "7,25 %"], [12.5, 7.25], "2500,5 %"),
        (["−3.5", "4.25-"], [-3.5, -4.25], "2500.5"),
        (["１２", "+3"], [12, 3], "2500.5"),
        (["1.2500E+03", "3.0000E-01"], [1250, 0.3], "2.5005E+03"),
    ],
)
def test_numbers_are_read_and_written_in_their_own_style(files, cells, values, filled):
    table = f"name\ta\nx\t{cells[0]}\ny\t{cells[1]}\nz\t\n"
    assert files.values(table) == [[values[0]], [values[1]], [None]]
    assert files.fill(table, "out.tsv", 2500.5).read_text("utf-8") == f"{table[:-1]}{filled}\n"


def test_precision_follows_the_spread_of_a_column(files):
    table = "stars,grams,tiny\n1,3000,0.000000012\n5,5000,0.000000034\nNA,NA,NA\n"
    last = files.fill(table, value=1 / 3).read_text("utf-8").splitlines()[-1]
    assert last == "0.33,0,0.33333333333"


def test_an_unclear_mark_is_settled_by_other_cells_or_else_announced(files):
    assert files.values("a;b\n1.234;0,5\n2.500;\n") == [[1234, 0.5], [2500, None]]
    assert files.values("a;b\n1.234;0.5\n2.500;\n") == [[1.234, 0.5], [2.5, None]]
    assert not files.warnings
    table = "a\tb\n1,234\t1\n950\t\n"
    assert files.values(table)[0] == [1234, 1]
    assert "1,234 is read as 1234. Pass --decimal comma" in files.warnings[0]
    assert files.values(table, decimal=",")[0] == [1.234, 1]
