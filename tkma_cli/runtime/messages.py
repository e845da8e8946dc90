"""How the lower layers speak without printing. The command line shows both kinds."""

import logging
import warnings

LOGGER = logging.getLogger("tkma_cli")


class Caution(UserWarning):
    """The run goes on, but its result may not be what the user expects."""


def note(text: str) -> None:
    """Say what was found or chosen. A library caller sees it only through `logging`."""
    LOGGER.info(text)


def warn(text: str) -> None:
    warnings.warn(text, Caution, stacklevel=2)
