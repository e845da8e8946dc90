"""How much memory a run may take, so that it can be refused before it starts."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tkma_cli.runtime.errors import InputError

# Smaller needs are not worth importing psutil for.
_ALWAYS_FITS = 64 * 10**6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can still take, under the machine's, container's and its limits."""
    return max(0, min(_headrooms()))


def _headrooms() -> Iterator[int]:
    import psutil

    used = psutil.Process().memory_info()
    yield psutil.virtual_memory().available
    for limit_file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            yield int(Path(limit_file).read_text()) - used.rss
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - taken


def fits_in_memory(needed: float) -> bool:
    return needed <= _ALWAYS_FITS or needed <= available_memory()


def require_memory(needed: float, what: str, way_forward: str) -> None:
    if not fits_in_memory(needed):
        raise InputError(
            f"{what} needs about {format_bytes(needed)} of memory, "
            f"and {format_bytes(available_memory())} is available. {way_forward}"
        )


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"
