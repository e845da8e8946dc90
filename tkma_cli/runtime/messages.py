"""Notes and warnings from the lower layers, which never print. The command line shows both."""

import logging
import warnings
from collections.abc import Callable
from contextvars import ContextVar

LOGGER = logging.getLogger("tkma_cli")
# The library's functions set this, to name their keywords in place of flags.
REWORD: ContextVar[Callable[[str], str]] = ContextVar("reword", default=str)


class Caution(UserWarning):
    """The run goes on, but its result may not be what the user expects."""


def note(text: str) -> None:
    """Say what was found or chosen. A library caller sees it only through `logging`."""
    LOGGER.info(REWORD.get()(text))


def warn(text: str) -> None:
    warnings.warn(REWORD.get()(text), Caution, stacklevel=2)
