"""The fixed-point methods, and the one driver that stops, times and records them."""
