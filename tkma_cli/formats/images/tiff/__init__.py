"""TIFF. `describe` finds what a file holds from its tags alone, for reading it piece by piece."""

from tkma_cli.formats.images.tiff.layout import describe, open_tiff
from tkma_cli.formats.images.tiff.reader import read
from tkma_cli.formats.images.tiff.stack import PageStack, require_whole
from tkma_cli.formats.images.tiff.writer import write

__all__ = ["PageStack", "describe", "open_tiff", "read", "require_whole", "write"]
