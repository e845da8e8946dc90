"""Formats of measured arrays. All but NumPy's need the extra `science`."""
