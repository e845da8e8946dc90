"""Total-variation denoising and low-rank matrix completion on one fixed-point engine.

`denoise`, `complete` and `solve` are the public interface. Everything else is free to change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tkma_cli.completion.api import complete
    from tkma_cli.denoising.api import denoise
    from tkma_cli.engine.api import solve

__version__ = "0.1.0"
__all__ = ["complete", "denoise", "solve"]

_PACKAGES = {"complete": "completion", "denoise": "denoising", "solve": "engine"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `tkma --help` does not wait for NumPy.
    if name not in _PACKAGES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PACKAGES[name]}.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
