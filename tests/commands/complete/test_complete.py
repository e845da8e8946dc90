import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

QUICK = "--penalty", 1, "--max-iter", 30
RATINGS = "user,item,rating\n7,a,5\n7,b,1\n007,a,4\n007,c,2\nNA,b,2\nNA,c,3\n"


def rows_of(text):
    return list(csv.reader(text.splitlines()))


@pytest.fixture
def table(tmp_path):
    """Rank 2 with a tenth hidden, as holed.csv and whole.csv. Returns the truth."""
    random = np.random.default_rng(0)
    truth = (10 + random.normal(size=(40, 2)) @ random.normal(size=(2, 8))).round(3)
    hidden = random.random(truth.shape) < 0.1
    for name, values in (("whole", truth), ("holed", np.where(hidden, "", truth.astype(str)))):
        lines = [",".join([f"r{i}", *map(str, row)]) for i, row in enumerate(values)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["name,a,b,c,d,e,f,g,h", *lines, ""]))
    return truth


@pytest.fixture
def ratings(tmp_path):
    (tmp_path / "ratings.csv").write_text(RATINGS)
    (tmp_path / "pairs.csv").write_text("user,item\n7,c\nnew,a\n007,b\n7,c\n")


def test_a_table_is_filled_well_with_no_options(tkma, table):
    outcome = tkma("complete", "holed.csv", "--test", "whole.csv", "--report", "-")
    filled = np.loadtxt("holed.completed.csv", delimiter=",", skiprows=1, usecols=range(1, 9))
    errors = (filled - table)[np.isnan(np.genfromtxt("holed.csv", delimiter=",")[1:, 1:])]
    [report] = outcome.reports
    assert outcome.status == 0
    assert report["test_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-3)
    assert report["test_rmse"] < 0.25 * table.std()
    assert {"status", "method", "seconds", "objective", "penalty", "rank", "gap"} < set(report)
    assert "read as a table" in outcome.stderr
    assert "Modelling 8 columns: a, b" in outcome.stderr


def test_a_table_with_no_holes_comes_back_unchanged(tkma, table):
    outcome = tkma("complete", "whole.csv", "-o", "-")
    assert (outcome.status, outcome.stdout) == (0, Path("whole.csv").read_bytes())


def test_an_input_is_replaced_when_the_output_names_it(tkma, table):
    assert tkma("complete", "holed.csv", "-o", "holed.csv", *QUICK).status == 0
    assert ",," not in Path("holed.csv").read_text()


def test_a_query_keeps_its_order_and_counts_unknown_ids(tkma, ratings):
    outcome = tkma("complete", "ratings.csv", "--query", "pairs.csv", "-o", "-", *QUICK)
    header, *lines = rows_of(outcome.stdout.decode())
    assert header == ["user", "item", "prediction"]
    assert [line[:2] for line in lines] == [["7", "c"], ["new", "a"], ["007", "b"], ["7", "c"]]
    assert all(1 <= float(line[2]) <= 5 for line in lines)
    assert "1 of 4 pairs have an unknown id, such as 'new'" in outcome.stderr


@pytest.mark.parametrize("pairs", ["NA,a\n", "1999,2005\n7,3\n7,4\n", "id_1,id_2\n7,a\n"])
def test_a_query_needs_no_header(tkma, ratings, pairs):
    Path("pairs.csv").write_text(pairs)
    outcome = tkma("complete", "ratings.csv", "--query", "pairs.csv", "-o", "-", *QUICK)
    assert [line[:2] for line in rows_of(outcome.stdout.decode())] == rows_of(pairs)


def test_top_lists_only_unseen_columns_within_the_bounds(tkma, ratings):
    tkma("complete", "ratings.csv", "--top", 5, "--bounds", "2.9,3", *QUICK)
    _, *lines = rows_of(Path("ratings.completed.csv").read_text())
    assert [line[:2] for line in lines] == [["7", "c"], ["007", "b"], ["NA", "a"]]
    assert all(2.9 <= float(line[2]) <= 3 for line in lines)


def test_top_for_a_sparse_matrix_is_a_csv_of_indices(tkma):
    sparse.save_npz("m.npz", sparse.coo_array(([1.0, 2, 3], ([0, 1, 1], [0, 0, 1]))))
    tkma("complete", "m.npz", "--top", 1, *QUICK)
    assert rows_of(Path("m.completed.csv").read_text())[1][:2] == ["0", "1"]


def test_the_test_error_is_that_of_the_predictions(tkma, sample_data):
    train, test = sample_data / "ratings.csv", sample_data / "ratings-test.csv"
    outcome = tkma(
        "complete", train, "--test", test, "--query", test, "-o", "p.csv", "--report", "-", *QUICK
    )
    truth, predicted = (
        np.loadtxt(f, delimiter=",", skiprows=1, usecols=2) for f in (test, "p.csv")
    )
    rmse = outcome.reports[0]["test_rmse"]
    assert rmse == pytest.approx(np.sqrt(np.mean((truth - predicted) ** 2)), abs=1e-3)
    assert rmse < 0.8 * truth.std()


def test_figures_or_a_model_alone_write_no_matrix(tkma, ratings):
    assert tkma("complete", "ratings.csv", "--test", "ratings.csv", *QUICK).status == 0
    assert tkma("complete", "ratings.csv", "--save-model", "m.npz", *QUICK).status == 0
    assert tkma("complete", "--size", "20x10", *QUICK).status == 0
    assert {path.name for path in Path().iterdir()} == {"ratings.csv", "pairs.csv", "m.npz"}


def test_the_papers_setting_says_that_it_recovers_nothing(tkma):
    arguments = "--size 100x100 --rank 30 --observed 0.2 --radius 30 --max-iter 10"
    outcome = tkma("complete", *arguments.split(), "--report", "-", "-o", "whole.npy")
    assert outcome.reports[0]["hidden_relative_error"] > 0.9
    assert "next to nothing" in outcome.stderr
    assert np.load("whole.npy").shape == (100, 100)


def test_an_unmet_tolerance_is_status_3_with_the_result_written(tkma, table):
    outcome = tkma("complete", "holed.csv", "--penalty", 1, "--tol", 1e-12, "--max-iter", 2)
    assert (outcome.status, Path("holed.completed.csv").exists()) == (3, True)


def test_a_dense_output_too_large_is_refused_before_solving(tkma):
    Path("big.csv").write_text(
        "user,item,rating\n" + "".join(f"{i},{i},1\n" for i in range(20_000))
    )
    outcome = tkma("complete", "big.csv")
    outcome.assert_refused(1, "400,000,000 cells", "8 GB", "--top")


def test_one_bad_file_does_not_stop_a_folder(tkma, table):
    Path("bad [é].csv").write_text("a,b\n1,inf\n")
    outcome = tkma("complete", ".", "-o", "out", "--report", "-", *QUICK)
    outcome.assert_refused(1, "bad [é].csv, line 2, column b")
    assert [report["output"] for report in outcome.reports] == ["out/holed.csv", "out/whole.csv"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "Name a file"),
        ("ratings.csv --size 9x9", 2, "Give one of them"),
        ("ratings.csv --rank 3", 2, "--max-rank"),
        ("--size big", 2, "like 100x200"),
        ("--size 9x9 --missing 0", 2, "--missing describes a file"),
        ("ratings.csv --layout wide", 2, "table, triplets"),
        ("ratings.csv --bounds 5", 2, "like 1,5"),
        ("ratings.csv --encoding klingon", 2, "--encoding"),
        ("ratings.csv --top 0", 2, "--top is 0"),
        ("ratings.csv --top 1 --query pairs.csv", 2, "both write"),
        ("ratings.csv --top 1 -o x.npy", 2, "a list"),
        ("ratings.csv -o x.xls", 2, "not written as .xls"),
        ("ratings.csv -o - --report -", 2, "standard output"),
        ("ratings.csv --save-model - --report -", 2, "standard output"),
        ("ratings.csv --report ratings.csv", 2, "an input"),
        ("ratings.csv --query pairs.csv --save-model pairs.csv", 2, "an input"),
        ("ratings.csv --query ratings.completed.csv", 2, "an input"),
        ("ratings.csv pairs.csv --save-model m", 2, "several inputs"),
        ("- --test -", 2, "only once"),
        ("--model m", 2, "needs a file"),
        ("ratings.csv --model m --penalty 0", 2, "refits nothing"),
        ("ratings.csv -o none/x.csv", 1, "no folder"),
        ("ratings.csv --save-model none/m", 1, "no folder"),
        ("ratings.csv --report none/r", 1, "no folder"),
        ("ratings.csv --test pairs.csv", 1, "and a value"),
        ("ratings.csv --ignore who", 1, "user, item, rating"),
        ("ratings.csv --model pairs.csv", 1, "not a saved model"),
        ("absent.csv", 1, "absent.csv: cannot be read"),
    ],
)
def test_bad_usage_is_refused_before_solving(tkma, ratings, arguments, status, words):
    outcome = tkma("complete", *arguments.split())
    outcome.assert_refused(status, words)
    assert "Objective" not in outcome.stderr


def test_a_table_goes_through_a_pipe(tkma_process):
    table = b"a;b\r\n1,5;2\r\n-200,0;4\r\n4,5;6\r\n"
    outcome = tkma_process("complete", "-", "--missing", "-200", "-q", *QUICK, stdin=table)
    assert (outcome.stdout, outcome.stderr) == (table.replace(b"-200,0", b"3,000"), "")


def test_a_closed_pipe_ends_quietly():
    arguments = "complete --size 300x300 --penalty 1 --max-iter 1 --observed 1 -q -o -"
    command = [sys.executable, "-m", "tkma_cli", *arguments.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"row,column,value\n"
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
@pytest.mark.parametrize("source", ["huge.mtx", "--size=30000x30000"])
def test_what_will_not_fit_is_refused_under_a_memory_cap(tkma_process, tmp_path, source):
    import resource

    header = "%%MatrixMarket matrix coordinate real general\n90000 90000 100000000\n1 1 1\n"
    (tmp_path / "huge.mtx").write_text(header)
    outcome = tkma_process(
        "complete",
        source,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2),
    )
    outcome.assert_refused(1, "needs about", "GB of memory")


@pytest.mark.parametrize(
    ("name", "options", "reading"),
    [
        ("tables/AirQualityUCI.csv", ["--missing", "-200"], "9,357 rows with 16,701 holes"),
        ("tables/Data_Cortex_Nuclear.csv", [], "1,080 rows with 1,396 holes"),
        ("tables/airquality.csv", [], "153 rows with 44 holes"),
        ("tables/penguins.csv", [], "344 rows with 8 holes"),
        ("tables/volcano.csv", [], "87 rows with 0 holes"),
        ("tables/worldbank-fertility.csv", [], "264 rows with 1,261 holes"),
        ("matrices/LFAT5.mtx", [], "46 cells of 14 × 14"),
        ("matrices/karate.mtx", [], "156 cells of 34 × 34"),
        ("matrices/west0067.mtx", [], "294 cells of 67 × 67"),
    ],
)
def test_public_files(tkma, shared_data, name, options, reading):
    budget = "--penalty", 20, "--max-iter", 1, "--operator", "gradient"
    outcome = tkma("complete", shared_data / name, "-o", ".", *budget, *options)
    assert (outcome.status, reading in outcome.stderr) == (0, True), outcome.stderr
