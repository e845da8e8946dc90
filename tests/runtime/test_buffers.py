import numpy as np

from tkma_cli.runtime.buffers import Buffers


def test_memory_is_used_again_only_once_its_last_view_is_gone():
    buffers = Buffers()
    first = buffers.take((4, 100), np.float32)
    address, view = first.ctypes.data, first[1:].reshape(-1)
    del first
    second = buffers.take((4, 100), np.float32)
    assert not np.shares_memory(view, second)
    del view
    assert buffers.take((4, 100), np.float32).ctypes.data == address
    assert address % 64 == 0
