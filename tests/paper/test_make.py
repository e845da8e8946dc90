"""What Make rebuilds. The commands are logged and their outputs touched, but they do not run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LOGGER = """
echo "$*" >> log
for word; do
    case $before in --report|--history|--gallery|-o) touch "$word";; esac
    case $before in paper.page) touch "$word/results.md";; esac
    before=$word
done
"""

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("make"), reason="needs make and a POSIX shell"
)


@pytest.fixture
def make(tmp_path):
    for folder in ("paper", "sample_data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "logger").write_text(LOGGER)

    def run(*variables):
        (tmp_path / "log").write_text("")
        command = ["make", "-f", "paper/paper.mk", "paper", "TKMA=sh logger", "PYTHON=sh logger"]
        environment = {"PATH": os.environ["PATH"]}
        subprocess.run([*command, *variables], cwd=tmp_path, env=environment, check=True)
        return (tmp_path / "log").read_text(encoding="utf-8").splitlines()

    return run


def test_only_what_is_stale_is_rebuilt(make, tmp_path):
    assert any("Stand-in for Cameraman" in line for line in make())
    assert make() == []

    (tmp_path / "build/paper/rank30.time.png").unlink()
    assert [line.split()[1] for line in make()] == ["redraw", "paper.page"]

    # An older file, so that only its name or its content can tell.
    own = tmp_path / "Ann's own.png"
    for content in (b"one", b"two"):
        own.write_bytes(content)
        os.utime(own, (0, 0))
        *commands, _page = make(f"CAMERAMAN={own.name}")
        assert len(commands) == 8
        assert all("cameraman." in line and "Stand-in" not in line for line in commands)
        assert make(f"CAMERAMAN={own.name}") == []
