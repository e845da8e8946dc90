"""Choosing between solving in memory and in blocks.

Every run of `tkma denoise` imports this, so Dask and Zarr are imported only where they are needed.
"""

import math
import re
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from tkma_cli.formats.files import STREAM, input_name, is_store
from tkma_cli.formats.images import IMAGE_SUFFIXES, ImageFile, TooLarge, read_image
from tkma_cli.formats.images.catalogue import SIGNATURE_BYTES, TIFF
from tkma_cli.formats.large.lazy import Source
from tkma_cli.outofcore.plan import memory_to_solve_whole
from tkma_cli.outofcore.work import is_unfinished, work_path
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.memory import fits_in_memory, format_bytes

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class InBlocks:
    """Why an image is solved in blocks, and the memory that solving it whole needs, if known."""

    reason: str = "as it does not fit in memory"
    whole_bytes: int | None = None


@dataclass(frozen=True)
class Resources:
    """`--memory`, `--scheduler` and `--threads`."""

    memory: int | None
    scheduler: str | None
    threads: int | None


def parse_memory(text: str | None) -> int | None:
    if text is None:
        return None
    if (size := _SIZE.fullmatch(text)) is None:
        raise UsageError(f"--memory is {text!r}, but must be a size, such as 2GB or 512MiB.")
    number, prefix, is_binary = size.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return int(float(number) * (1024 if is_binary else 1000) ** power)


def as_option(least: float) -> str:
    """A --memory that is enough."""
    return f"--memory {math.ceil(least / 1e7) * 10}MB"


def wants_store(source: Path, target: Path) -> bool:
    """Whether the output is Zarr. A store's name need not say so."""
    if target == STREAM or target.suffix.lower() in IMAGE_SUFFIXES:
        return False
    return is_store(target) or (is_store(source) and not target.suffix)


def wants_tiff(target: Path) -> bool:
    is_file = target != STREAM and (target.is_file() or not target.exists())
    return is_file and target.suffix.lower() in TIFF.suffixes


def read_if_it_fits(
    source: Path, target: Path, bytes_per_value: int, resources: Resources
) -> ImageFile | InBlocks:
    """`bytes_per_value` is the working memory of solving the image whole."""
    for path in filter(is_store, (source, target)):
        require_extra(path, "a Zarr store", "zarr")
    if not (is_store(source) or is_tiff_file(source)):
        return _read_other(source, bytes_per_value, resources)
    found: ImageFile | InBlocks
    if resources.scheduler is not None:
        found = InBlocks("as --scheduler asks")
    elif target != STREAM and is_unfinished(target):
        found = InBlocks(f"to finish {work_path(target)}")
    else:
        found = (_read_store if is_store(source) else _read_tiff)(
            source, bytes_per_value, resources
        )
    if isinstance(found, InBlocks):
        require_extra(source, f"working in blocks, {found.reason},", "dask", "distributed", "zarr")
    return found


def open_source(path: Path) -> AbstractContextManager[Source]:
    """A Zarr store or a TIFF file, to be read box by box."""
    if is_store(path):
        from tkma_cli.formats.large.zarr_source import ZarrSource

        return nullcontext(ZarrSource(path))
    from tkma_cli.formats.large.tiff_source import open_tiff_source

    return open_tiff_source(path)


def _read_store(path: Path, bytes_per_value: int, resources: Resources) -> ImageFile | InBlocks:
    from tkma_cli.formats.large.zarr_pictures import read_store
    from tkma_cli.formats.large.zarr_source import ZarrSource

    source = ZarrSource(path)
    values = math.prod(source.values.shape)
    needed = memory_to_solve_whole(values, source.values.nbytes, bytes_per_value, resources.threads)
    return read_store(source) if _fits(needed, resources.memory) else InBlocks(whole_bytes=needed)


def _read_tiff(path: Path, bytes_per_value: int, resources: Resources) -> ImageFile | InBlocks:
    if resources.memory is not None:
        from tkma_cli.formats.large.tiff_source import measure_tiff

        needed = memory_to_solve_whole(*measure_tiff(path), bytes_per_value, resources.threads)
        if not _fits(needed, resources.memory):
            return InBlocks(whole_bytes=needed)
    # A file that proves too large is opened again, and would warn twice.
    with warnings.catch_warnings(record=True) as held:
        try:
            image = read_image(path, bytes_per_value)
        except TooLarge:
            return InBlocks()
    for warning in held:
        warnings.warn(warning.message, stacklevel=1)
    return image


def _read_other(path: Path, bytes_per_value: int, resources: Resources) -> ImageFile:
    def check_size(values: int, stored_bytes: int) -> None:
        needed = memory_to_solve_whole(values, stored_bytes, bytes_per_value, resources.threads)
        if resources.memory is not None and needed > resources.memory:
            raise UsageError(
                f"{only} This needs more than {format_bytes(resources.memory)}: "
                f"convert it, or pass {as_option(needed)}."
            )

    only = f"{input_name(path)}: only a TIFF file or a Zarr store can be read in blocks."
    if resources.scheduler is not None:
        raise UsageError(f"{only} Convert it, or leave out --scheduler.")
    return read_image(path, bytes_per_value, check_size)


def _fits(needed: int, memory: int | None) -> bool:
    return (memory is None or needed <= memory) and fits_in_memory(needed)


def is_tiff_file(path: Path) -> bool:
    try:
        if path == STREAM or not path.is_file():
            return False
        with path.open("rb") as file:
            return re.match(TIFF.signature, file.read(SIGNATURE_BYTES), re.DOTALL) is not None
    except OSError:
        return False


def require_extra(place: Path, need: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError(
            f"{place}: {need} needs Dask and Zarr. "
            'Install them with pip install ".[large]" in a clone of tkma.'
        )
