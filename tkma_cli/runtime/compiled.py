"""Numba's decorators, as every kernel uses them. Importing this module imports Numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from tkma_cli.runtime.messages import note


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It must not allocate: it keeps no reference counts."""
    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the code on disk where that is possible."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    dispatcher._cache = _open_cache(function)
    return dispatcher


class _DiskCache(caching.FunctionCache):
    """Numba's cache, except that a full disk or a damaged entry only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports the whole compiler: half the cost of loading.
            rtsys.initialize(target_context)
            loaded = self._load_overload(sig, target_context)
        except Exception:
            loaded = None
            with suppress(OSError):
                self.flush()
        if loaded is None:
            _announce("This takes some seconds, and is kept for later runs.")
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("No folder can keep them: set NUMBA_CACHE_DIR to a writable one.")


def _open_cache(function: Callable[..., Any]) -> Any:
    # Numba tries the package's folder and then the user's cache, and raises if both are read-only.
    try:
        return _DiskCache(function)
    except RuntimeError:
        return _NoCache()


@cache
def _announce(outlook: str) -> None:
    note(f"Compiling the fast kernels for this processor. {outlook}")
