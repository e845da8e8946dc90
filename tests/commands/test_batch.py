from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tkma_cli.commands.common.batch import plan_jobs


def save(name, level):
    Path(name).parent.mkdir(exist_ok=True)
    Image.new("L", (4, 3), level).save(name)


def levels(folder):
    return {path.name: np.asarray(Image.open(path))[0, 0] for path in Path(folder).iterdir()}


def test_one_bad_file_does_not_stop_the_rest(tkma):
    save("in/a.png", 1)
    save("in/c.PNG", 3)
    Path("in/b.png").write_text("not a picture")
    Path("in/notes.txt").write_text("not even named like one")
    done = tkma("denoise", "in", "--mu", 5, "-o", "out", "--report", "-")
    done.assert_refused(1, "b.png")
    assert levels("out") == {"a.png": 1, "c.PNG": 3}
    assert [report["input"] for report in done.reports] == ["in/a.png", "in/c.PNG"]


def test_inputs_of_one_name_get_an_output_each(tkma):
    save("a/x.png", 1)
    save("b/x.png", 2)
    assert tkma("denoise", "a/x.png", "b/x.png", "--mu", 5, "-o", "out").status == 0
    assert levels("out") == {"x.png": 1, "x-2.png": 2}


def test_no_input_is_replaced_unless_named(tkma):
    save("a/x.png", 1)
    save("a/x.denoised.png", 2)
    assert tkma("denoise", "a/x.png", "a/x.denoised.png", "--mu", 5, "-o", "a").status == 0
    expected = {
        "x.png": 1,
        "x.denoised.png": 2,
        "x-2.denoised.png": 1,
        "x.denoised.denoised.png": 2,
    }
    assert levels("a") == expected


def test_a_second_run_over_a_folder_skips_the_first_runs_results(tkma):
    save("a/x.png", 1)
    for _ in range(2):
        assert tkma("denoise", "a", "--mu", 5).status == 0
    assert levels("a") == {"x.png": 1, "x.denoised.png": 1}


def test_several_inputs_need_a_folder(tkma):
    tkma("denoise", "a.png", "b.png", "-o", "out.png").assert_refused(2, "folder")
    tkma("denoise", "a.png", "-").assert_refused(2, "Standard input")


@pytest.mark.parametrize(
    ("name", "result"),
    [("a.b.png", "a.b.new.png"), ("a.csv.gz", "a.new.csv.gz"), ("a.ome.tif", "a.new.ome.tif")],
)
def test_the_default_name_keeps_the_whole_extension(name, result):
    assert plan_jobs([Path(name)], None, [], "new")[0].target == Path(result)


def test_wildcards_are_matched_where_the_shell_leaves_them(tkma, tmp_path):
    for name in ("a.npy", "b.npy", "[a].npy"):
        np.save(tmp_path / name, np.eye(3))
    assert tkma("denoise", "?.npy", "--mu", 0, "-o", "all").status == 0
    assert tkma("denoise", "[a].npy", "--mu", 0, "-o", "one/").status == 0
    written = [path.relative_to(tmp_path).as_posix() for path in sorted(tmp_path.glob("*/*"))]
    assert written == ["all/a.npy", "all/b.npy", "one/[a].npy"]
    tkma("denoise", "*.png").assert_refused(1, "*.png")
