"""Work arrays that are used again, since fresh memory costs more than a sweep over it."""

import math
import weakref
from collections import defaultdict

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64
_LARGEST_KEPT_BLOCK = 31 * 2**20


def keep_freed_memory() -> None:
    """glibc returns freed memory at once, until it has seen a larger block freed.

    NumPy's temporaries would otherwise cost hundreds of page faults an iteration.
    """
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


class Buffers:
    """Hands out aligned, uninitialised arrays, and takes each back when its last view is gone."""

    def __init__(self) -> None:
        self._free: dict[int, list[memoryview]] = defaultdict(list)
        self._lent: dict[int, weakref.ref] = {}

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        size = math.prod(shape)
        needed = size * np.dtype(dtype).itemsize
        # Sizes are rounded up, so that tiles of nearly one size share their buffers.
        capacity = 1 << needed.bit_length() if needed < 2**26 else needed
        free, lent = self._free[capacity], self._lent
        try:
            memory = free.pop()
        except IndexError:
            memory = aligned_empty((capacity,), np.uint8).data

        def take_back(_: weakref.ref) -> None:
            del lent[id(memory)]
            free.append(memory)

        # Through a memoryview, so that views of `flat` keep it alive, rather than its memory.
        flat = np.frombuffer(memory, dtype, size)
        lent[id(memory)] = weakref.ref(flat, take_back)
        return flat.reshape(shape)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a cache line, so that no SIMD load spans two of them."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
