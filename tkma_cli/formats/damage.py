"""Telling a damaged file from a feature that a decoder lacks, and from a bug of ours."""

import re
import struct
import traceback
import zlib
from itertools import takewhile

# What a library raises when we call it wrongly, rather than when its input is bad.
_WRONG_CALL = re.compile(r"unexpected keyword argument|positional argument|multiple values for")
# All of NumPy but its own file format: an error there comes from our arithmetic.
_ARRAY_CODE = re.compile(r"numpy(?!\.lib\._?format)")
_LACKING = re.compile(r"not supported|unsupported|not implemented|cannot handle|requires the", re.I)


class Damaged(ValueError):
    """One of our own readers found a file damaged. The text says how."""


def is_unsupported(error: Exception) -> bool:
    """Whether a decoder says that it lacks a feature of the file."""
    says_so = isinstance(error, NotImplementedError) or _LACKING.search(str(error))
    return bool(says_so) and is_decoder_error(error)


def is_decoder_error(error: Exception) -> bool:
    """Whether a decoder rejected its input.

    They raise errors of every type, so this goes by where the error was raised.
    """
    if isinstance(error, Damaged | EOFError | struct.error | zlib.error):
        return True
    if isinstance(error, ImportError | NameError | Warning) or _WRONG_CALL.search(str(error)):
        return False
    # A compiled decoder leaves no frame of its own, but has its own type of error.
    if type(error).__module__.partition(".")[0] not in ("builtins", "numpy", "tkma_cli"):
        return True
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    called = takewhile(lambda module: not module.startswith("tkma_cli"), reversed(modules))
    return not all(map(_ARRAY_CODE.match, called))


def describe(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__


def explain(error: Exception, kind: str) -> str | None:
    """Why a file of this kind was not read, and the way out. None if the file is not at fault."""
    if is_unsupported(error):
        return (
            f"this {kind} file uses a feature that cannot be read ({describe(error)}). "
            "Export it again with plainer settings, or in another format."
        )
    if is_decoder_error(error):
        return (
            f"this {kind} file is damaged or truncated ({describe(error)}). "
            "Copy or export it again."
        )
    return None
