"""Threads for kernels that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from tkma_cli.runtime.errors import check_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _take(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


class Workers:
    """A pool that returns results in the order asked.

    Callers cut their work without regard to `count`, so any number of threads gives one result.
    """

    def __init__(self, threads: int | None = None) -> None:
        check_count("--threads", threads, at_least=1)
        self.count = threads or count_cores()
        self._pool = ThreadPoolExecutor(self.count) if self.count > 1 else None

    def each(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        items = list(items)
        if self._pool is None or len(items) == 1:
            return map(job, items)
        return self._pool.map(job, items)

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The caller works too, and nobody sleeps between items: waking a thread is slow."""
        waiting = deque(enumerate(items))
        if self._pool is None or len(waiting) < 2:
            return [job(item) for _, item in waiting]
        results: dict[int, Result] = {}

        def work() -> None:
            try:
                while (task := _take(waiting)) is not None:
                    results[task[0]] = job(task[1])
            finally:
                waiting.clear()  # After a failure, the others stop as well.

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(waiting)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [results[index] for index in range(len(results))]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


SERIAL = Workers(1)
