import gzip

import pytest

from tkma_cli.formats.tables.text import sheet as text
from tkma_cli.runtime.errors import InputError

CLEAN = "name,a,b\nZoë,1.5,20\nJosé,,30\nAl,3.25,NA\nBo,4,50\n"
VALUES = [[1.5, 20], [None, 30], [3.25, None], [4, 50]]
FILLED = "name,a,b\nZoë,1.5,20\nJosé,2.5,30\nAl,3.25,2.5\nBo,4,50\n"


def quote_all(table):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in table.splitlines())


SPELLINGS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: t.encode("cp1252"),
    "cp1251": lambda t: t.replace("Zoë", "Наталья").replace("José", "Сергей").encode("cp1251"),
    "shift-jis": lambda t: t.replace("Zoë", "表計算").replace("José", "ポケット").encode("cp932"),
    "stray byte": lambda t: t.encode().replace("é".encode(), b"\xe9"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "mixed line ends": lambda t: t.replace("\n", "\r\n", 2),
    "no last line end": str.rstrip,
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: quote_all(t).replace(".", ","),
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", "|"),
    "colons": lambda t: t.replace(",", "::"),
    "padded": lambda t: t.replace(",", ", "),
    "padded quotes": lambda t: quote_all(t).replace("Al", "Al, Jr").replace('","', '", "'),
    "quoted": quote_all,
    "line break in a cell": lambda t: t.replace("Al", '"A\n""l"", 2"'),
    "inch sign": lambda t: t.replace("Al", 'Al 5"'),
    "titles": lambda t: "Survey of 2024\n\nRows,4\n\n" + t,
    "padded titles": lambda t: "Survey,,\nRows:,4,\n,,\n" + t,
    "declared separator": lambda t: "sep=;\n" + t.replace(",", ";"),
    "comments": lambda t: "# made by hand\n" + t.replace("Al", "# checked\nAl"),
    "group names": lambda t: ",Size,\n" + t,
    "units": lambda t: t.replace("b\n", "b\n,cm,kg\n"),
    "no units": lambda t: t.replace("b\n", "b\n,-,-\n"),
    "blank rows": lambda t: t.replace("Al", "\n  \n,,\nAl") + ",,\n\n",
    "trailing separators": lambda t: t.replace("\n", ",,\n"),
    "trailing separators below": lambda t: t.replace("\n", ",\n").replace("b,", "b", 1),
    "totals": lambda t: t + "Total,8.75,\n",
    "footnote": lambda t: t + "\nMeasured by hand\n",
    "joined files": lambda t: t.replace("Al", "name,a,b\nAl"),
    "row names as R writes them": lambda t: t.replace("name,", ""),
    "no header": lambda t: t.partition("\n")[2],
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_any_spelling_gives_the_same_values_and_comes_back_as_it_was(files, spell):
    expected = spell(FILLED)
    assert files.values(spell(CLEAN)) == VALUES
    written = files.fill(spell(CLEAN)).read_bytes()
    assert written == (expected.encode() if isinstance(expected, str) else expected)


def test_aligned_columns_keep_their_spaces(files):
    table = '  name    a   b\n  "A b" 1.5  20\n  Jo     NA  30 \n\n  Al\t3.25  40\n'
    assert files.values(table) == [[1.5, 20], [None, 30], [3.25, 40]]
    assert files.fill(table, "out.txt").read_text() == table.replace("NA", "2.5")


def test_the_header_that_numpy_writes_names_the_columns(files):
    assert files.read("# a b\n1 2\n3 nan\n").column_ids.to_pylist() == ["a", "b"]


def test_a_day_written_as_one_number_is_not_filled(files):
    table = "when,a\n20240131,1\n,2\n20240202,3\n20240203,4\n"
    assert files.fill(table).read_text() == table


def test_blocks_end_between_records(files, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 120)
    table = "name,a,b\r\n" + '"x\r\ny",1.5,\r\nz,,2\r\n' * 40 + "z,3,4\r\n" * 50
    assert files.values(table) == [[1.5, None], [None, 2]] * 40 + [[3, 4]] * 50
    with pytest.raises(InputError, match="line 172, column b"):
        files.read(table + "z,3,four\r\n")


def test_gzip_goes_in_and_out(files):
    written = files.fill(gzip.compress(CLEAN.encode()), "out.csv.gz", name="in.csv.gz")
    assert gzip.decompress(written.read_bytes()).decode() == FILLED


@pytest.mark.parametrize("hole", ["NA", "nan", "NULL", "?", "#N/A", "n/a", "None", "#DIV/0!", " "])
def test_the_usual_markers_are_holes(files, hole):
    assert files.values(f"a,b\n1,2\n{hole},4\n") == [[1, 2], [None, 4]]


def test_a_numeric_marker_matches_by_value(files):
    table = "a;b\n-200;1,5\n3;-200,0\n5;-2000\n"
    assert files.values(table, missing=("-200",)) == [[None, 1.5], [3, None], [5, -2000]]
    assert files.values("a,b\n-9,1\nnd,-99\n4,5\n", missing=("-9,-99", "ND"))[1] == [None, None]


def test_a_likely_marker_is_pointed_out(files):
    files.read("a,b\n-999,1\n3,2\n5,4\n")
    assert "--missing -999" in files.warnings[0]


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
    assert files.fill(table, "out.tsv", 2500.5).read_text() == f"{table[:-1]}{filled}\n"


def test_precision_follows_the_spread_of_a_column(files):
    table = "stars,grams,tiny\n1,3000,0.000000012\n5,5000,0.000000034\nNA,NA,NA\n"
    last = files.fill(table, value=1 / 3).read_text().splitlines()[-1]
    assert last == "0.33,0,0.33333333333"


def test_an_unclear_mark_is_settled_by_other_cells_or_else_announced(files):
    assert files.values("a;b\n1.234;0,5\n2.500;\n") == [[1234, 0.5], [2500, None]]
    assert files.values("a;b\n1.234;0.5\n2.500;\n") == [[1.234, 0.5], [2.5, None]]
    assert not files.warnings
    table = "a\tb\n1,234\t1\n950\t\n"
    assert files.values(table)[0] == [1234, 1]
    assert "1,234 is read as 1234. Pass --decimal comma" in files.warnings[0]
    assert files.values(table, decimal=",")[0] == [1.234, 1]


@pytest.mark.parametrize(
    ("table", "height"),
    [
        ("1,2,3\n2,4,6\n3,,9\n", 3),
        ("1,2,3,4,5\n2,4,6,8,10\n3,6,,12,15\n", 3),
        (",2,3\n2,4,6\n3,7,9\n", 3),
        ("1.5,,\n\n2,4,6\n3,7,9\n", 3),
        ("a,1,2\nb,4,\nc,7,9\n", 3),
        ("a,,\nb,4,1\nc,7,9\n", 3),
        ("id_1,5,2\nid_2,4,\nid_3,7,9\n", 3),
        ("a,b,c,d\n1,,,\n,2,,\na,b,c,d\n,,3,\n,,,4\n5,,,\n,6,,\n", 6),
        (",0,1,2,3\n0,4,,1,\n1,3,,,2\n2,,,5,\n", 3),
        (",32,10\nA,4,\nB,3,7\n", 2),
        ("0,1,2\n0.5,1.5,\n2.5,0.1,7.2\n", 2),
        (",0,1\n0,4,\n1,3,7\n", 2),
        ("country,1990,2000\nA,1.5,\nB,2,3\n", 2),
        ("userId,10,32,50\n1,4,,5\n2,3,2,\n", 2),
        ("name,age,2019,2020\nA,30,1,\nB,40,2,3\n", 2),
    ],
)
def test_a_first_row_of_numbers_is_a_header_only_on_evidence(files, table, height):
    assert files.read(table).observed.shape[0] == height


def test_header_and_separator_can_be_stated(files):
    assert files.values("\n1,2\n3,4\n5,\n", header=2) == [[3, 4], [5, None]]
    assert files.values("0,1\n0.5,1.5\n,2.5\n", header=0)[0] == [0, 1]
    assert files.values("a#b\n1#2\n3#\n", separator="#") == [[1, 2], [3, None]]


def test_ids_dates_and_text_pass_through(files):
    header = ",userId,zip,serial,Date,when,NO,ok,x\n"
    rows = [
        f"{i},{7 * i},0{100 + i},0{i}0,4500{i},2024-01-0{i},{i % 3},true,0.{i}\n" for i in range(9)
    ]
    assert files.read(header + "".join(rows)).column_ids.to_pylist() == ["NO", "x"]
    counted = "n,a,b\n" + "".join(f"{i + 1},{i * i},0.{i}\n" for i in range(9))
    assert files.read(counted).column_ids.to_pylist() == ["a", "b"]
    assert files.read(counted, columns=("N,3",)).column_ids.to_pylist() == ["n", "b"]
    assert files.read(counted, ignore=("a",)).column_ids.to_pylist() == ["b"]


def test_an_empty_column_and_a_blank_row_stay_with_a_warning(files):
    table = "a,b,c\n1,,2\n,,\n3,,\n5,,9\n"
    assert files.fill(table).read_text() == "a,b,c\n1,,2\n,,\n3,,2.5\n5,,9\n"
    assert "line 3: is blank" in files.warnings[0]
    assert "left empty: b" in files.warnings[1]


def test_a_short_line_ends_in_holes(files):
    assert files.fill("a,b,c\n1,2,3\n4,5\n7,8,9\n").read_text().splitlines()[2] == "4,5,2.5"
    assert "line 3: has 2 cells" in files.warnings[0]


def test_a_column_of_mixed_codes_is_text_with_a_warning(files):
    tickets = ["1", "2", "7", "9", "A/5", "PC 1", "C.A. 3"]
    matrix = files.read("fare,ticket\n" + "".join(f"1.5,{ticket}\n" for ticket in tickets))
    assert matrix.column_ids.to_pylist() == ["fare"]
    assert "line 6, column ticket: 'A/5'" in files.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,about 4\n5,6\n", "line 3, column b: 'about 4' is not a number"),
        ("a,b\n1,oops\n3,4\n5,6\n", "line 2, column b: 'oops' is not a number"),
        ("a,b\n,oops\n3,4\n5,6\n", "line 2, column b: 'oops' is not a number"),
        ("n,b\nx,oops\ny,4\nz,6\n", "line 2, column b: 'oops' is not a number"),
        ("1,oops,3\n3,4,5\n5,6,8\n", "line 1, column 2: 'oops' is not a number"),
        ("a;b\n1;2.5\n3;4,5\n5;6.5\n", "line 3, column b: '4,5' does not fit the decimal mark"),
        ("a,b\n5%,2\n0,1\n0.06,4\n", "line 4, column a: '0.06' has another unit than '5%'"),
        ("a,b\n$5,2\n7,1\n€6,4\n", "line 4, column a: '€6' has another unit"),
        ("a,b\n1,2\n-inf,4\n", "line 3, column a: -inf is infinite"),
        ("a,b\n1,2\n1e999,4\n", "line 3, column a: 1e999 is infinite"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: has 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4: .* cut off"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "line 3: .* Write NA"),
        ('a,b\n1,2\n3,4\n"5,6\n7,8\n', "line 4: a quote opens"),
        ("a,b\n", "nothing is observed"),
        ("\n\n", "nothing is observed"),
        ("a,b\nNA,NA\n,\n", "nothing is observed"),
        ("Some words, and\nno table at all.\n", "nothing is observed"),
        ("", "is empty"),
        ('[{"a": 1, "b": 2}]', "is JSON or markup"),
        (b"\x89PNG\r\n\x1a\n", "is an image"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as a plain .xlsx"),
        (bytes(range(256)), "binary data"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut off"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
    ],
)
def test_bad_input_is_named(files, content, message):
    with pytest.raises(InputError, match=message):
        files.read(content)
