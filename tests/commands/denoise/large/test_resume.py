"""Stopping a run, and taking it up again."""

from pathlib import Path

import numpy as np
import pytest

COMMAND = ("in.zarr", "-o", "out.zarr", "--mu", 12)
WORK = Path("out.zarr.unfinished")


@pytest.fixture
def stop_in(in_blocks, watch_tasks):
    """Runs a command, and presses Ctrl-C after the first task of a stage."""

    def call(stage, *arguments):
        def interrupt(finished):
            if finished[-1][0] == stage:
                raise KeyboardInterrupt

        finished = watch_tasks(interrupt)
        stopped = in_blocks(*arguments)
        assert stopped.status == 130 and "resumes" in stopped.stderr
        watch_tasks()
        return finished

    return call


@pytest.mark.parametrize(
    "stage", ["reading", "solving, pass 1", "certifying, pass 1", "solving, pass 2", "writing"]
)
def test_a_resumed_run_does_the_rest_and_gives_the_same(
    in_blocks, stop_in, watch_tasks, zarr, volume, stage
):
    every = watch_tasks()
    unbroken = in_blocks("in.zarr", "-o", "unbroken.zarr", "--mu", 12)
    before = stop_in(stage, *COMMAND)
    assert WORK.is_dir() and not Path("out.zarr").exists()

    after = watch_tasks()
    resumed = in_blocks(*COMMAND, "--threads", 1, tile=(9, 9, 9))
    assert sorted(before + after) == sorted(every)
    np.testing.assert_array_equal(zarr.open("out.zarr")[:], zarr.open("unbroken.zarr")[:])
    for key in ("status", "evaluations", "objective", "error_bound"):
        assert resumed.reports[0][key] == unbroken.reports[0][key]
    assert {path.name for path in Path().iterdir()} == {"in.zarr", "out.zarr", "unbroken.zarr"}


def test_other_parameters_or_another_input_are_refused(in_blocks, stop_in, zarr, volume):
    stop_in("solving, pass 1", *COMMAND)
    in_blocks("in.zarr", "-o", "out.zarr", "--mu", 13).assert_refused(1, "another --mu", "delete")
    in_blocks(*COMMAND, "--max-error", 1).assert_refused(1, "another --max-error")
    in_blocks(*COMMAND, "--spacing", 2).assert_refused(1, "another --spacing")
    zarr.open("in.zarr")[19, 25, 29] = 0
    in_blocks(*COMMAND).assert_refused(1, "another input")
    assert WORK.is_dir()


def test_an_existing_output_stays_until_the_end(tkma, stop_in, zarr, volume):
    zarr.create_array("out.zarr", data=np.ones((2, 2)))
    stop_in("writing", *COMMAND)
    assert zarr.open("out.zarr").shape == (2, 2)
    assert "Resuming" in tkma("denoise", *COMMAND).stderr
    assert zarr.open("out.zarr").shape == volume.shape


def test_two_runs_do_not_share_a_work_folder(tkma_process, in_blocks, watch_tasks, volume):
    second = []

    def start_another(finished):
        if len(finished) == 1:
            second.append(tkma_process("denoise", *COMMAND))

    watch_tasks(start_another)
    assert in_blocks(*COMMAND).status == 0
    second[0].assert_refused(1, "another run")
