"""Numba's decorators, as every kernel uses them. Importing this module imports Numba."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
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

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba itself notices a change only in the kernel's own file.
        return super()._index_key(sig, codegen), _source_digest(self._py_func.__module__)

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


@cache
def _source_digest(module: str) -> str:
    """Of a module's source, and of all that it imports from its own package, at any remove."""
    imports = re.compile(rf"^from ({module.partition('.')[0]}[\w.]*) import (\([^)]*|.*)", re.M)
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (file := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(file).read_text("utf-8")
            for parent, members in imports.findall(sources[name]):
                waiting += [parent, *(f"{parent}.{one}" for one in re.findall(r"\w+", members))]
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()


def _open_cache(function: Callable[..., Any]) -> Any:
    # Numba tries the package's folder and then the user's cache, and raises if both are read-only.
    try:
        return _DiskCache(function)
    except RuntimeError:
        return _NoCache()


@cache
def _announce(outlook: str) -> None:
    note(f"Compiling the fast kernels for this processor. {outlook}")
