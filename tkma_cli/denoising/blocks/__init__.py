"""Solving an image that lies on disk: blocks of tiles, as Dask tasks."""
