import pytest

from tkma_cli.formats.history import Trace, read_history, write_history
from tkma_cli.runtime.errors import InputError

HEADER = b"method,iterations,evaluations,seconds,residual\n"


def test_a_history_comes_back_exactly(tmp_path):
    first = {"iterations": 0, "evaluations": 1, "seconds": 0.1, "residual": 1 / 3, "theta": None}
    second = first | {"iterations": 1, "residual": 1e-300, "theta": -0.7}
    traces = [
        Trace('tkma, "θ"', "tkma", "converged", [first, second]),
        Trace("km", "km", "diverged", [first]),
    ]
    write_history(tmp_path / "h.csv", traces)
    assert read_history(tmp_path / "h.csv") == traces


def test_a_spreadsheets_marks_and_a_users_columns_are_passed_over(tmp_path):
    text = "\ufeffmethod,note,iterations,evaluations,seconds,residual\r\nkm,ok,0,1,0,2\r\n\r\n"
    (tmp_path / "h.csv").write_bytes(text.encode())
    (trace,) = read_history(tmp_path / "h.csv")
    assert (trace.label, list(trace.column("residual"))) == ("km", [2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n", "not CSV text"),
        (b'{"method": "tkma", "iterations": 3}\n', "not a history"),
        (b"method,iterations,evaluations,seconds\n", "no column residual"),
        (HEADER, "no steps"),
        (HEADER + b"km,0,1,0,5\nkm,1,2\n", "line 3: has 3 cells"),
        (HEADER + b"km,0,1,0,high\n", "line 2: residual is 'high'"),
        (HEADER + b"km,,1,0,5\n", "line 2: iterations"),
    ],
)
def test_what_is_no_history_is_refused(tmp_path, content, words):
    (tmp_path / "h.csv").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_history(tmp_path / "h.csv")
