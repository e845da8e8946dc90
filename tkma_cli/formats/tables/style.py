"""Moved: use `reader.from_ids`."""

from tkma_cli.formats.tables.cells.style import find_style

__all__ = ["find_style"]
