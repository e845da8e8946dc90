"""`tkma_cli.complete`, on ordinary, degenerate and bad input."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

from tkma_cli import complete
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.synthetic import generate
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.messages import Caution

NAN = np.nan
GENERATED = generate((15, 8), 2, 0.8, noise=0.1)
OBSERVED = GENERATED.observed
TABLE = OBSERVED.to_array(NAN)
HOLES = np.isnan(TABLE)


def as_sparse(table):
    table = np.array(table, float)
    cells = np.nonzero(~np.isnan(table))
    return scipy.sparse.coo_array((table[cells], cells), table.shape)


def test_only_holes_are_filled_and_the_input_is_left_alone():
    table = TABLE.copy()
    result = complete(table, penalty=0.5)
    assert np.array_equal(table, TABLE, equal_nan=True)
    assert np.array_equal(result.filled[~HOLES], TABLE[~HOLES])
    assert result.filled[HOLES] == pytest.approx(result.predict(*np.nonzero(HOLES)))


def test_masked_cells_are_holes():
    masked = np.ma.array(np.where(HOLES, np.inf, TABLE), mask=HOLES)
    assert np.array_equal(complete(masked, penalty=0.5).filled, complete(TABLE, penalty=0.5).filled)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil"])
def test_stored_zeros_are_observed(layout):
    table = np.where(HOLES, NAN, np.maximum(TABLE, 0))
    result = complete(as_sparse(table).asformat(layout), penalty=0.5, plain=True)
    assert result.filled is None
    assert result.objective == pytest.approx(complete(table, penalty=0.5, plain=True).objective)


def test_ratings_stay_in_their_range_unless_bounds_are_given():
    ratings, cells = as_sparse(np.clip(TABLE, -1, 1)), np.indices(TABLE.shape)
    assert np.abs(complete(ratings, penalty=0.1).predict(*cells)).max() == 1
    assert (
        np.abs(complete(ratings, penalty=0.1, bounds=(-np.inf, np.inf)).predict(*cells)).max() > 1
    )


def test_table_is_centred_and_scaled():
    mean, deviation = np.nanmean(TABLE, axis=0), np.nanstd(TABLE, axis=0)
    plain = complete((TABLE - mean) / deviation, penalty=0.5, plain=True)
    scaled = complete(TABLE, penalty=0.5)
    assert scaled.objective == pytest.approx(plain.objective)
    assert scaled.filled == pytest.approx(plain.filled * deviation + mean, abs=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("convert", "plain"), [(np.array, False), (as_sparse, False), (np.array, True)]
)
def test_magnitude_does_not_matter(convert, plain):
    tiny, huge = (
        complete(convert(TABLE * size), plain=plain).predict(*np.nonzero(HOLES)) / size
        for size in (1e-200, 1e200)
    )
    assert tiny == pytest.approx(huge, abs=0.05)
    assert np.corrcoef(tiny, (GENERATED.left @ GENERATED.right.T)[HOLES])[0, 1] > 0.9


@pytest.mark.filterwarnings("error", "ignore::tkma_cli.runtime.messages.Caution")
@pytest.mark.parametrize(
    "options", [{}, {"penalty": 0}, {"penalty": 0, "operator": "sweep"}, {"radius": 1}]
)
@pytest.mark.parametrize(
    "table",
    [
        [[1, NAN, 3, 4, 5, 6, 7, 8]],
        [[1], [NAN], [3]],
        [[1, 2], [3, NAN]],
        [[NAN, NAN], [NAN, 7]],
        np.where(HOLES, NAN, 0),
        np.where(HOLES, NAN, 2.5),
    ],
)
def test_degenerate_matrices_are_filled_within_reason(either_size, table, options):
    for data in (table, as_sparse(table)):
        result = complete(data, **options)
        predicted = result.predict(*np.indices(np.shape(table)))
        assert result.status == "converged"
        assert np.nanmin(table) - 1 <= predicted.min() <= predicted.max() <= np.nanmax(table) + 1


def test_constant_and_empty_lines():
    table = TABLE.copy()
    table[:, 0], table[:, 3], table[4] = 0.1, NAN, NAN
    with pytest.warns(Caution) as caught:
        filled = complete(table, penalty=0.5).filled
    assert ["row 5" in str(caught[0].message), "column 4" in str(caught[1].message)] == [True, True]
    assert filled[:, 0] == pytest.approx(0.1, abs=1e-12)
    assert filled[:, 3] == pytest.approx(np.nanmean(table))
    assert filled[4, 1] == pytest.approx(np.nanmean(table[:, 1]))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ([[1, 2], [np.inf, NAN]], r"\[1, 0\] is infinite"),
        ([[NAN, NAN]], "No cell is observed"),
        (np.zeros((0, 3)), "No cell is observed"),
        ([1, NAN], "two axes"),
        ([[1, 2], [3]], "matrix of numbers"),
        ([["a", "b"]], "real numbers"),
        ([[1j, 2]], "real numbers"),
        (scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1]))), r"\[0, 1\] is stored twice"),
        (scipy.sparse.coo_array(([1], ([0], [1])), (2 * 10**9, 2 * 10**9)), "memory"),
    ],
)
def test_bad_data_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        complete(data)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": 1, "radius": 1}, "only one"),
        ({"penalty": -1}, "^penalty is"),
        ({"radius": 0}, "^radius is"),
        ({"step": 2}, "^step is"),
        ({"max_rank": 0}, "^max_rank is"),
        ({"radius": 1, "operator": "sweep"}, "^radius belongs"),
        ({"step": 1, "operator": "sweep"}, "^step belongs"),
        ({"bounds": (5, 1)}, "^bounds is"),
        ({"bounds": (NAN, 1)}, "^bounds is"),
        ({"level": 0.5}, "Pass intervals=True"),
        ({"rank_by": "interest"}, "^rank_by sets"),
        ({"bounds": 3}, "^bounds is"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(UsageError, match=words):
        complete(TABLE, **options)


@pytest.mark.parametrize("cell", [(15, 0), (0, -1), (0.5, 0), ([0, 1], [0, 1, 2])])
def test_bad_indices_are_refused(cell):
    with pytest.raises(InputError):
        complete(TABLE, penalty=1).predict(*cell)


def test_the_callback_is_shown_rows_only_when_due():
    class EveryOther(list):
        asked = 0
        show = list.append

        def due(self):
            self.asked += 1
            return self.asked % 2 == 0

    callback = EveryOther()
    fitted = fit(OBSERVED, "ratings", Options(penalty=1.0, plain=True), callback)
    assert len(callback) == callback.asked // 2 > 0
    assert callback[-1]["objective"] == pytest.approx(fitted.objective)


@pytest.mark.parametrize("routine", ["svd", "eigh", "eigvalsh", "qr", "cholesky"])
def test_one_failure_of_lapack_changes_nothing(monkeypatch, routine):
    expected, real, calls = complete(TABLE).filled, getattr(np.linalg, routine), []

    def fail_once(*arguments, **options):
        calls.append(routine)
        if len(calls) == 1:
            raise np.linalg.LinAlgError
        return real(*arguments, **options)

    monkeypatch.setattr(np.linalg, routine, fail_once)
    assert complete(TABLE).filled == pytest.approx(expected, abs=1e-3)
    assert calls


def test_ratings_get_lists_and_intervals():
    result = complete(as_sparse(TABLE), top=1, intervals=True, level=0.8)
    rows, columns, values = result.top
    assert HOLES[rows, columns].all()
    assert rows.tolist() == np.flatnonzero(HOLES.any(axis=1)).tolist()
    assert values == pytest.approx(result.predict(rows, columns))
    low, high = result.interval(rows, columns)
    assert np.all((low <= values) & (values <= high) & (low < high))


def test_only_the_holes_of_a_table_have_intervals():
    low, high = complete(TABLE, intervals=True).interval(*np.indices(TABLE.shape))
    assert np.array_equal(low < high, HOLES)
    with pytest.raises(UsageError, match="intervals=True"):
        complete(TABLE, penalty=1).interval(0, 0)


def test_an_exact_table_is_not_spoilt_by_the_blend():
    generated = generate((60, 40), 3, 0.5)
    filled = complete(generated.observed.to_array(NAN)).filled
    assert filled == pytest.approx(generated.left @ generated.right.T, abs=1e-2)


def test_small_problems_import_neither_numba_nor_scipy():
    script = (
        "import sys, tkma_cli; "
        "tkma_cli.complete([[1, 2, 3], [2, float('nan'), 6], [3, 6, 9]]); "
        "sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
