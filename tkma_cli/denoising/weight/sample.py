"""The sample has moved to `noise.sample`."""

from tkma_cli.denoising.noise.sample import sample_tiles

__all__ = ["sample_tiles"]
