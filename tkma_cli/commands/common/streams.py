"""Standard streams that are closed, or whose encoding has no Greek."""

import codecs
import io
import os
import sys
import unicodedata
from typing import TextIO

_ASCII = {"‖": "||", "−": "-", "≤": "<=", "≥": ">=", "½": "1/2", "²": "^2", "·": "*", "×": "x"}


def prepare_streams() -> None:
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: PTH123, SIM115
    codecs.register_error("spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")


def discard(stream: TextIO) -> None:
    """Drop what is buffered and all that follows. Python would try again, and complain, on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _spell(error: UnicodeError) -> tuple[str, int]:
    """A character that the stream cannot encode, in ASCII: σ becomes sigma."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    spelled = name.split()[-1].lower() if name.startswith("GREEK") else ascii(character)[1:-1]
    return _ASCII.get(character, spelled), error.start + 1
