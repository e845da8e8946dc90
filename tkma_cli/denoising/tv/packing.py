"""The memory layout of the sweep.

Each row holds its even columns and then its odd ones. Pixels of one parity are not neighbours, so
half a row is updated in SIMD vectors. The image has a border: NaN in x, and zero in a dual.
"""

import numpy as np

from tkma_cli.runtime import lanes
from tkma_cli.runtime.boxes import Box
from tkma_cli.runtime.compiled import kernel
from tkma_cli.runtime.lanes import WIDTH, load, store

# The left border of a row is the last of its even columns.
SPARE_COLUMNS = 2


class Packing:
    """Where an image of a given size lies in the packed array (slabs, rows, columns).

    A slab is a plane of a volume, or a single row of a flat image.
    """

    def __init__(self, space: tuple[int, ...]) -> None:
        self._space = space
        self._is_volume = len(space) == 3
        columns = -(-(space[-1] + SPARE_COLUMNS) // (2 * WIDTH)) * 2 * WIDTH
        self.shape = (space[0] + 2, space[1] + 2 if self._is_volume else 1, columns)

    def spans(self, box: Box) -> tuple[tuple[int, int], tuple[int, int]]:
        """The slabs and the rows of a box."""
        slabs, rows = ((part.start + 1, part.stop + 1) for part in box[:2])
        return slabs, rows if self._is_volume else (0, 1)

    def columns(self, box: Box, dtype: np.dtype) -> np.ndarray:
        """A packed row that is 1 in the columns of a box, and 0 elsewhere."""
        row = np.zeros(self.shape[-1], dtype)
        row[box[-1]] = 1
        return np.concatenate([row[::2], row[1::2]])

    def interior(self, padded: np.ndarray) -> np.ndarray:
        """The view without the border, of an array whose columns are in their natural order."""
        rows = slice(1, -1) if self._is_volume else 0
        return padded[..., 1:-1, rows, : self._space[-1]]

    def fill_border(self, padded: np.ndarray, value: float) -> None:
        padded[..., self._space[-1] :] = value
        padded[..., :: self.shape[0] - 1, :, :] = value
        if self._is_volume:
            padded[..., :: self.shape[1] - 1, :] = value


def split(padded: np.ndarray, packed: np.ndarray) -> None:
    _reorder(padded.reshape(-1), packed.reshape(-1), padded.shape[-1], True)


def interleave(packed: np.ndarray, padded: np.ndarray) -> None:
    _reorder(padded.reshape(-1), packed.reshape(-1), padded.shape[-1], False)


@kernel
def _reorder(padded: np.ndarray, packed: np.ndarray, columns: int, splitting: bool) -> None:
    half = columns // 2
    for row in range(0, padded.size, columns):
        for column in range(0, half, WIDTH):
            at, even, odd = row + 2 * column, row + column, row + half + column
            if splitting:
                low, high = load(padded, at), load(padded, at + WIDTH)
                store(packed, even, lanes.evens(low, high))
                store(packed, odd, lanes.odds(low, high))
            else:
                evens, odds = load(packed, even), load(packed, odd)
                store(padded, at, lanes.weave_low(evens, odds))
                store(padded, at + WIDTH, lanes.weave_high(evens, odds))
