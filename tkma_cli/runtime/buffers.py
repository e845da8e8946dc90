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
        self._free: dict[int, list[np.ndarray]] = defaultdict(list)

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        count = math.prod(shape)
        needed = count * np.dtype(dtype).itemsize + _CACHE_LINE
        # Sizes are rounded up, so that tiles of nearly one size share their buffers.
        capacity = 1 << needed.bit_length() if needed < 2**26 else needed
        free = self._free[capacity]
        try:
            memory = free.pop()
        except IndexError:
            memory = np.empty(capacity, np.uint8)
        # Through a memoryview, so that views of `flat` keep it alive, rather than `memory`.
        flat = np.frombuffer(memory.data, dtype, count, -memory.ctypes.data % _CACHE_LINE)
        weakref.finalize(flat, free.append, memory).atexit = False
        return flat.reshape(shape)
