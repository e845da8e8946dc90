"""`tkma complete`."""
