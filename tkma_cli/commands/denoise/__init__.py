"""`tkma denoise`."""
