"""A bounded sample of an image, as small tiles of one shape spread over all its frames."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# A tile's edges, by the number of space axes.
_EDGES = {2: (42, 42), 3: (10, 24, 24)}
_MOST_PIXELS = 2**17


def sample_tiles(frames: Sequence[Any], random: np.random.Generator) -> np.ndarray:
    """(tiles, colours, *space) in float64, NaN where missing. Nothing else of `frames` is read."""
    space = frames[0].shape[1:]
    size = _tile_shape(space)
    grid = (len(frames), *(length // edge for length, edge in zip(space, size, strict=True)))
    cells = math.prod(grid)
    count = min(cells, _MOST_PIXELS // math.prod(size))
    # One from each run of cells: an even spread that no period of the image can fall in step with.
    bounds = np.arange(count + 1) * cells // count
    picked = np.transpose(np.unravel_index(random.integers(bounds[:-1], bounds[1:]), grid))
    tiles = np.empty((count, frames[0].shape[0], *size))
    for tile, (frame, *cell) in zip(tiles, picked.tolist(), strict=True):
        box = (slice(at * edge, (at + 1) * edge) for at, edge in zip(cell, size, strict=True))
        tile[...] = frames[frame][(slice(None), *box)]
    known = np.isfinite(tiles)
    tiles[~known] = np.nan
    return tiles[known.reshape(count, -1).any(axis=1)]


def resample(tiles: np.ndarray, fewest_values: int, most_values: int) -> np.ndarray:
    """Repeat or drop tiles to fit these limits, keeping the mix of plain and busy ones."""
    count = max(min(max(tiles.size, fewest_values), most_values) // tiles[0].size, 1)
    busy = np.nanvar(tiles.reshape(len(tiles), -1), axis=1)
    ranks = (2 * np.arange(count) + 1) * len(tiles) // (2 * count)
    return tiles[np.argsort(busy, kind="stable")[ranks]]


def _tile_shape(space: tuple[int, ...]) -> tuple[int, ...]:
    """Edges that divide the space nearly evenly. A short axis leaves its share to the others."""
    usual = _EDGES[len(space)]
    size, spare = list(space), 1.0
    for done, axis in enumerate(sorted(range(len(space)), key=lambda at: space[at] / usual[at])):
        wanted = usual[axis] * spare ** (1 / (len(space) - done))
        size[axis] = space[axis] // max(round(space[axis] / wanted), 1)
        spare *= usual[axis] / size[axis]
    return tuple(size)
