"""Figures: the curves of a race, in a file or in the terminal, and pictures side by side."""
