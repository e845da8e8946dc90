"""Progress of long work, from any layer. The command line draws it; the library is silent."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Advance = Callable[[float], None]
Bar = Callable[[str, float, float], AbstractContextManager[Advance]]

_bars: list[Bar] = []


def progress(label: str, total: float, done: float = 0) -> AbstractContextManager[Advance]:
    """Yields the function that adds to the work done. Any thread may call it."""
    return _bars[-1](label, total, done) if _bars else nullcontext(lambda _: None)


@contextmanager
def showing_progress(bar: Bar) -> Iterator[None]:
    _bars.append(bar)
    try:
        yield
    finally:
        _bars.pop()
