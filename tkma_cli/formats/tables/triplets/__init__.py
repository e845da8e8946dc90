"""A sheet as a list (long form) of row id, column id and perhaps a value."""
