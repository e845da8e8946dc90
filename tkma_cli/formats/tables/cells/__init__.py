"""The values in cells: numbers, dates and holes, parsed from text and spelled as text."""
