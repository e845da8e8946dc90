"""Where bytes come from and go to: named files, or the standard streams as `-`."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedRandom, BytesIO, FileIO, UnsupportedOperation
from pathlib import Path
from typing import BinaryIO, NoReturn, cast

from tkma_cli.runtime.errors import InputError, UsageError

STREAM = Path("-")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


class CheckedFile(BufferedRandom):
    """A new file that hides its descriptor, so that every byte passes through `write`.

    NumPy would write to the descriptor itself, and then lose a failure or its cause.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(FileIO(path, "x+"))

    def fileno(self) -> NoReturn:
        raise UnsupportedOperation("fileno")


def input_name(path: Path) -> str:
    return "standard input" if path == STREAM else str(path)


def output_name(path: Path) -> str:
    return "standard output" if path == STREAM else str(path)


def is_store(path: Path) -> bool:
    """A folder that is one Zarr image, rather than a collection of inputs."""
    return path.suffix.lower() == ".zarr" or any(
        os.path.isfile(path / marker)  # noqa: PTH113 (Path.is_file raises on an overlong name)
        for marker in _ZARR_MARKERS
    )


@contextmanager
def open_input(path: Path) -> Iterator[BinaryIO]:
    """A seekable, non-empty stream. A pipe is read into memory."""
    if path == STREAM and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("The input is -, but nothing is piped in. Name a file, or pipe one.")
    try:
        stream: BinaryIO = BytesIO(sys.stdin.buffer.read()) if path == STREAM else path.open("rb")
        if not stream.seekable():
            with stream:
                stream = BytesIO(stream.read())
    except OSError as error:
        raise InputError(f"{input_name(path)}: cannot be read: {_reason(error)}.") from error
    with stream:
        if not stream.read(1):
            raise InputError(f"{input_name(path)}: is empty.")
        stream.seek(0)
        yield stream


def check_writable(path: Path, *, binary: bool = False) -> None:
    """Find, before any solving, what would make `open_output` fail."""
    if path == STREAM:
        if sys.stdout is None:
            raise UsageError("Standard output is closed. Pass -o FILE.")
        if binary and sys.stdout.isatty():
            raise UsageError("Binary data is not sent to a terminal. Redirect it, or pass -o FILE.")
        return
    with _writing(path):
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # Since Python 3.14, the tests below hide errors such as an overlong name.
        if path.is_dir():
            raise InputError(f"{path}: cannot be written: it is a folder.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path}: cannot be written: it is read-only.")
        if not _is_special(path):
            if not path.resolve().parent.is_dir():
                raise InputError(f"{path}: cannot be written: there is no folder {path.parent}.")
            tempfile.TemporaryFile(dir=path.resolve().parent).close()


@contextmanager
def open_output(path: Path, *, seekable: bool = False) -> Iterator[BinaryIO]:
    """A stream whose content replaces a file only once it is whole.

    A pipe or a device gets the bytes as they come, or at the end if the writer must seek.
    """
    with _writing(path):
        if path != STREAM and not _is_special(path):
            with _replacing(path.resolve()) as stream:
                yield stream
            return
        with _pipe(path) as pipe:
            buffer = BytesIO()
            yield buffer if seekable else pipe
            pipe.write(buffer.getbuffer())


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".tkma-{os.urandom(6).hex()}.part")
    try:
        with CheckedFile(draft) as stream:
            yield cast(BinaryIO, stream)
            stream.flush()
            os.fsync(stream.raw.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _pipe(path: Path) -> BinaryIO:
    if path != STREAM:
        return path.open("wb")
    # Not sys.stdout.buffer: under PYTHONUNBUFFERED that may write only a part, with no error.
    return os.fdopen(sys.stdout.fileno(), "wb", closefd=False)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        name = output_name(path)
        raise InputError(f"{name}: cannot be written: {_reason(error)}.") from error


def _is_special(path: Path) -> bool:
    """A device or a named pipe, such as /dev/null, which must not be replaced."""
    return path.exists() and not path.is_file()


def _reason(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
