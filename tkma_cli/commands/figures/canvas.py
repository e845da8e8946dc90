"""Figure files. Matplotlib is used without pyplot, so no display is looked for."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tkma_cli.formats.files import STREAM, check_writable, open_output
from tkma_cli.runtime.errors import UsageError
from tkma_cli.runtime.messages import note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What each format is saved with. Without dates, the same data gives the same file.
_JPEG = {"pil_kwargs": {"quality": 95, "subsampling": 0}}
_FORMATS: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
    "jpg": _JPEG,
    "jpeg": _JPEG,
}
_LETTERS_PER_INCH = 12
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "pdf.fonttype": 42,  # many publishers refuse the default, Type 3
    "svg.hashsalt": "tkma",
}


def check_figure(option: str, path: Path) -> None:
    """Find, before any solving, what would keep a figure from being written."""
    if _format_of(path) not in _FORMATS:
        raise UsageError(f"{option} is {path}, but a figure must end in .png, .svg, .pdf or .jpg.")
    check_writable(path, binary=True)


@contextmanager
def figure_file(path: Path, inches: tuple[float, float], dpi: float) -> Iterator["Figure"]:
    """An empty figure, saved on the way out. The user's own Matplotlib style does not apply."""
    from matplotlib import style
    from matplotlib.figure import Figure

    kind = _format_of(path)
    with style.context(["default", _SETTINGS]):
        figure = Figure(inches, dpi)
        yield figure
        with open_output(path, seekable=True) as stream:
            figure.savefig(stream, format=kind, **_FORMATS[kind])
    note(f"Drew {'to standard output' if path == STREAM else path}.")


def wrap_title(title: str | None, inches: float) -> list[str]:
    """Its lines. Matplotlib's own wrapping would read dollar signs as mathematics."""
    return textwrap.wrap(title or "", int(inches * _LETTERS_PER_INCH))


def _format_of(path: Path) -> str:
    return "png" if path == STREAM else path.suffix.lower().removeprefix(".")
