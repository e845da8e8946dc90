"""Moved: import from `reader`."""

from tkma_cli.formats.tables.layout.pairs import Ids, Pairs

__all__ = ["Ids", "Pairs"]
