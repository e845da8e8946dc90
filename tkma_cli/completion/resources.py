"""The threads and memory of one fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from tkma_cli.runtime.memory import require_memory
from tkma_cli.runtime.threads import Workers

# For one factor entry: a method's iterates, and their decomposition in double precision.
_BYTES_PER_ENTRY = 64
_LEAST_WIDTH = 16


def require_room(shape: tuple[int, int], rank: int) -> None:
    require_memory(
        _BYTES_PER_ENTRY * sum(shape) * max(rank, min(_LEAST_WIDTH, *shape)),
        f"A {shape[0]:,}×{shape[1]:,} matrix at rank {rank}",
        "Lower --max-rank, raise --penalty, or leave out rows and columns.",
    )


@contextmanager
def held_threads(threads: int | None) -> Iterator[Workers]:
    """Workers, with BLAS on one thread: its own would spin against them and change its sums."""
    with threadpool_limits(1, user_api="blas"), Workers(threads) as workers:
        yield workers
