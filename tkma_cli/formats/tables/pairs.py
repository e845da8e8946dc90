"""Moved: import from `reader`."""

from tkma_cli.formats.tables.triplets.pairs import Ids, Pairs

__all__ = ["Ids", "Pairs"]
