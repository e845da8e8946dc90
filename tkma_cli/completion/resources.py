"""The threads of one fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from tkma_cli.runtime.threads import Workers


@contextmanager
def held_threads(threads: int | None) -> Iterator[Workers]:
    """Workers, with BLAS held to one thread: its own would spin against them and change its sums."""
    with threadpool_limits(1, user_api="blas"), Workers(threads) as workers:
        yield workers
