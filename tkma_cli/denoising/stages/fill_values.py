"""Recognising a value that marks missing data, where the file does not declare it."""

from collections.abc import Iterable
from itertools import takewhile

import numpy as np

# A value is a fill if it is this many times the size of all the data, and of 1.
_FAR = 1e5
# The sizes of conventional codes, such as -9999. For these, a smaller gap is evidence enough.
_CODES = frozenset({9999, 99999, 999999, 2**15 - 1, 2**15, 2**31 - 1, 2**31, 2**32 - 1})
_FAR_FOR_CODES = 4
_MOST_FILLS = 3


def may_hold_fills(dtype: np.dtype) -> bool:
    """In 8 and 16 unsigned bits, the largest value is a saturated pixel, not a code."""
    return dtype.itemsize > (2 if dtype.kind == "u" else 1)


def largest_sizes(values: np.ndarray) -> list[float]:
    """The few largest distinct |values|, as far as they could be fills, and the next one."""
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    sizes: list[float] = []
    while len(sizes) <= _MOST_FILLS and low <= high:
        size = max(-low, high)
        if size < np.inf:
            sizes.append(size)
            if not _is_suspect(size):
                break
        smaller = (values > -size) & (values < size)
        if not smaller.any():
            break
        some = values.flat[smaller.argmax()]
        low = float(values.min(initial=some, where=smaller))
        high = float(values.max(initial=some, where=smaller))
    return sizes


def find_smallest_fill(sizes: Iterable[float]) -> float | None:
    """The size from which values are fills, given the `largest_sizes` of each part of an image."""
    largest = sorted(set(sizes), reverse=True)[: _MOST_FILLS + 1]
    fills = [
        size
        for size, rest in zip(takewhile(_is_suspect, largest), largest[1:], strict=False)
        # An image of zeros and one other value is a drawing.
        if rest > 0 and size >= (_FAR_FOR_CODES if size in _CODES else _FAR) * max(rest, 1)
    ]
    return min(fills, default=None)


def _is_suspect(size: float) -> bool:
    return size >= _FAR or size in _CODES
