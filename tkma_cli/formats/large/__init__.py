"""Zarr and TIFF, read and written box by box, so that an image need not fit in memory."""
