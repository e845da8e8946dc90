import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.runtime.boxes import Grid, whole
from tkma_cli.runtime.errors import InputError

SHAPE = (7, 9, 8)
VALUES = np.arange(np.prod(SHAPE), dtype=np.uint16).reshape(SHAPE)

grids = st.tuples(*(st.sets(st.integers(1, n - 1), max_size=3) for n in SHAPE)).map(
    lambda cuts: Grid(SHAPE, tuple((0, *sorted(along)) for along in cuts))
)
boxes = st.tuples(*(st.sets(st.integers(0, n), min_size=2, max_size=2) for n in SHAPE)).map(
    lambda ends: tuple(slice(*sorted(pair)) for pair in ends)
)


def filled(folder, blocks, pieces, lead=0):
    array = ScratchArray(folder, VALUES.dtype, blocks, pieces, lead)
    for block in blocks.touching(whole(SHAPE)):
        with array.writing(block) as write:
            write(block, VALUES[block])
    return array


@given(blocks=grids, pieces=grids, lead=st.integers(0, 2), box=boxes)
def test_any_box_reads_back(tmp_path_factory, blocks, pieces, lead, box):
    array = filled(tmp_path_factory.mktemp("scratch"), blocks, pieces, lead)
    np.testing.assert_array_equal(array[box], VALUES[box])


def test_a_task_that_fails_leaves_the_block_as_it_was(tmp_path):
    grid = Grid.regular(SHAPE, SHAPE)
    array = filled(tmp_path, grid, grid)
    with pytest.raises(RuntimeError), array.writing(grid[0]) as write:
        write(grid[0], VALUES + 1)
        raise RuntimeError
    np.testing.assert_array_equal(array[grid[0]], VALUES)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_short_file_is_not_read_as_values(tmp_path):
    grid = Grid.regular(SHAPE, SHAPE)
    array = filled(tmp_path, grid, grid)
    next(tmp_path.iterdir()).write_bytes(b"short")
    with pytest.raises(InputError, match="cut short"):
        array[grid[0]]
