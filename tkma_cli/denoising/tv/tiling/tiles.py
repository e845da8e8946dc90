"""Cutting an image into tiles, for each kind of pass over it."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

from tkma_cli.runtime.boxes import Box

# Values in a tile, by the number of space axes. The work arrays of a flat tile stay in cache.
_TILE_VALUES = {2: 2**18, 3: 2**20}
HALO = {2: 8, 3: 4}


@dataclass(frozen=True)
class Tile:
    """Boxes in the whole image: `window` is read, `free` is solved for, `kept` is written back."""

    window: Box
    free: Box
    kept: Box


def tile_size(shape: tuple[int, ...], values: int | None = None) -> tuple[int, ...]:
    """Lengths that cut (channels, *space) evenly into tiles as near to cubes as it allows."""
    channels, *space = shape
    room = (values or _TILE_VALUES[len(space)]) / channels
    size = list(space)
    # Short axes first, so that the room they do not use goes to the others.
    for done, axis in enumerate(sorted(range(len(space)), key=space.__getitem__)):
        pieces = max(1, round(space[axis] / room ** (1 / (len(space) - done))))
        size[axis] = math.ceil(space[axis] / pieces)
        room /= size[axis]
    return tuple(size)


def overlapping_tiles(space: tuple[int, ...], size: tuple[int, ...], halo: int) -> list[Tile]:
    """For the first pass: each is solved as an image of its own, and its halo is thrown away."""
    windows = ((grow(core, halo, halo, space), core) for core in cut(space, size))
    return [Tile(window, window, core) for window, core in windows]


def shifted_tiles(space: tuple[int, ...], size: tuple[int, ...], number: int) -> list[Tile]:
    """For a later pass. Each holds the dual on its first faces fixed, so tiles are independent.

    The cuts shift with each pass, so that any (axes + 1) passes in a row free every pixel.
    """
    tiles = []
    for core in cut(space, size, shift=number % (len(space) + 1) / (len(space) + 1)):
        free = tuple(slice(part.start + (part.start > 0), part.stop) for part in core)
        if all(part.start < part.stop for part in free):
            tiles.append(Tile(grow(core, 0, 1, space), free, free))
    return tiles


def certifying_tiles(space: tuple[int, ...], size: tuple[int, ...]) -> list[Tile]:
    """For the certificate, which needs one pixel around each tile."""
    return [Tile(grow(core, 1, 1, space), core, core) for core in cut(space, size)]


def cut(space: tuple[int, ...], size: tuple[int, ...], shift: float = 0) -> list[Box]:
    def pieces(length: int, step: int) -> list[slice]:
        inner = range(int(shift * step) or step, length, step) if step < length else ()
        return [slice(*ends) for ends in pairwise((0, *inner, length))]

    return list(product(*map(pieces, space, size)))


def grow(box: Box, before: int, after: int, space: tuple[int, ...]) -> Box:
    """The box with margins, as far as they lie within `space`."""
    return tuple(
        slice(max(part.start - before, 0), min(part.stop + after, length))
        for part, length in zip(box, space, strict=True)
    )
