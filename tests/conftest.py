import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from tkma_cli.commands.app import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_make_parametrize_id(val, argname):
    # An archive's bytes hold the time, and parallel workers must agree on the tests' names.
    return argname if isinstance(val, bytes) else None


@dataclass
class Outcome:
    status: int
    stdout: bytes
    stderr: str

    @property
    def reports(self):
        """What `--report -` printed."""
        return [json.loads(line) for line in self.stdout.splitlines()]

    def assert_refused(self, status, *words):
        """One error line, with all the words in it."""
        errors = [line for line in self.stderr.splitlines() if line.startswith("Error: ")]
        assert (self.status, len(errors)) == (status, 1), self.stderr
        assert "Traceback" not in self.stderr
        for word in words:
            assert word in errors[0]


@pytest.fixture
def tkma(capfdbinary, tmp_path, monkeypatch):
    """Runs a command line in this process, in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capfdbinary.readouterr()
        status = run([str(argument) for argument in arguments])
        stdout, stderr = capfdbinary.readouterr()
        return Outcome(status, stdout, stderr.decode())

    return call


@pytest.fixture
def tkma_process(tmp_path):
    """Runs a command line as a process of its own, for pipes, limits and signals."""

    def call(*arguments, stdin=b"", **options):
        command = [sys.executable, "-m", "tkma_cli", *map(str, arguments)]
        done = subprocess.run(command, input=stdin, capture_output=True, cwd=tmp_path, **options)
        return Outcome(done.returncode, done.stdout, done.stderr.decode())

    return call


@pytest.fixture
def sample_data():
    return ROOT / "sample_data"


@pytest.fixture
def shared_data():
    """Public data sets that may not be redistributed, kept beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return folder
