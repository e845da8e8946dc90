"""A decoder's errors, as messages about the file."""

from collections.abc import Iterator
from contextlib import contextmanager

from tkma_cli.formats.damage import describe, is_decoder_error, is_unsupported
from tkma_cli.runtime.errors import InputError


@contextmanager
def decoding(name: str, *errors: type[Exception]) -> Iterator[None]:
    """Blame the file for what a decoder raises in this block, or only for `errors` if given.

    Wrap just the decoder's call. Arrow also does our own work, and its errors there are bugs.
    """
    caught = errors or (Exception,)
    try:
        yield
    except MemoryError:
        raise
    except caught as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot be read: {error.strerror}.") from error
        if isinstance(error, InputError) or not is_decoder_error(error):
            raise
        if is_unsupported(error):
            raise unsupported(name, error) from error
        raise InputError(f"{name}: is damaged or cut off ({describe(error)}).") from error


def unsupported(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name}: uses a feature that cannot be read ({describe(error)}). "
        "Save it again with default settings, or as CSV."
    )
