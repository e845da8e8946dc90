import os
from pathlib import Path

import pytest

from tkma_cli.formats.files import check_writable, open_input, open_output
from tkma_cli.runtime.errors import InputError


def test_an_interrupted_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), open_output(path) as stream:
        stream.write(b"half of the n")
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path):
    path, link = tmp_path / "result", tmp_path / "link"
    path.touch(0o640)
    link.symlink_to(path)
    with open_output(link) as stream:
        stream.write(b"new")
    assert (link.is_symlink(), path.read_bytes(), path.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o640,
    )


def test_a_device_is_written_to_not_replaced():
    check_writable(Path(os.devnull))
    with open_output(Path(os.devnull), seekable=True) as stream:
        stream.write(b"gone")
    assert Path(os.devnull).is_char_device()


@pytest.mark.parametrize(("name", "cause"), [(".", "folder"), ("x" * 300, "too long")])
def test_what_cannot_be_written_is_found_beforehand(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)


def test_an_empty_input_is_called_empty(tmp_path):
    (tmp_path / "void").touch()
    with pytest.raises(InputError, match="void: is empty"), open_input(tmp_path / "void"):
        pass
