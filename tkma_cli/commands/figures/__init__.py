"""Figures: the curves of a comparison, in a file or in the terminal, and pictures side by side."""
