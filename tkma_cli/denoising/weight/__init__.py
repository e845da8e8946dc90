"""Choosing μ by Stein's unbiased risk estimate."""
