"""A decoder's errors, as messages about the file."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from tkma_cli.runtime.errors import InputError

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError)


@contextmanager
def decoding(name: str, *errors: type[Exception]) -> Iterator[None]:
    """Report `errors` as damage. Wrap only the decoder's call, so that our own bugs still show."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError as error:
        raise unsupported(name, error) from error
    except errors as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot be read: {_cause(error)}.") from error
        raise InputError(f"{name}: is damaged or cut off ({_cause(error)}).") from error


def unsupported(name: str, error: BaseException) -> InputError:
    return InputError(
        f"{name}: uses a feature that tkma cannot read ({_cause(error)}). "
        "Save it again with default settings, or as CSV."
    )


def _cause(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
