"""Solving an image tile by tile."""
