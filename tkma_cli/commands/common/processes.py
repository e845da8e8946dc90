"""Jobs in worker processes, for work in which Python itself takes most of the time."""

import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, redirect_stderr
from typing import Any

from threadpoolctl import threadpool_limits

from tkma_cli.commands.common.display import Display, print_line
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.threads import Item, Result

# In a worker: its function, and whether that is to be quiet.
_assigned: tuple[Callable[[Any], Any], bool]


def in_processes(
    work: Callable[[Item], Result], items: Sequence[Item], count: int, quiet: bool
) -> Iterator[Result]:
    """The results in order, each after the messages that its job printed."""
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start, (work, quiet))
    try:
        with _interrupts_ignored():
            futures = [pool.submit(_do, item) for item in items]
        for future in futures:
            result, messages = future.result()
            for line in messages.splitlines():
                print_line(line)
            yield result
    except BrokenProcessPool as error:
        raise InputError(
            "A worker process was stopped, perhaps for lack of memory. Try --threads 1."
        ) from error
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.terminate()
        raise
    finally:
        pool.shutdown()


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Processes that start now inherit this, and leave Ctrl-C to the command."""
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _start(work: Callable[[Any], Any], quiet: bool) -> None:
    global _assigned
    _assigned = work, quiet
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _stop(*_: object) -> None:
    """As an exception, so that a half-written file is removed on the way out."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(1)


def _end_with_parent() -> None:
    """Otherwise the workers of a killed command would wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _do(item: Any) -> tuple[Any, str]:
    work, quiet = _assigned
    try:
        signal.signal(signal.SIGTERM, _stop)
        with redirect_stderr(io.StringIO()) as messages, Display(quiet).listening():
            return work(item), messages.getvalue()
    except SystemExit:
        os._exit(1)  # The pool would take it for the job's failure, and start the next job.
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
