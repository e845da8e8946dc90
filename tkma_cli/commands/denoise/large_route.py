"""Whether an image is solved in memory or in blocks, and Zarr for those that fit in memory.

Every run of `tkma denoise` imports this, so it leaves Dask and Zarr to the paths that need them.
"""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tkma_cli.commands.common.batch import Job, is_store
from tkma_cli.formats import images
from tkma_cli.formats.files import STREAM, check_writable, input_name
from tkma_cli.formats.images import IMAGE_SUFFIXES, ImageFile, Picture, TooLarge
from tkma_cli.formats.images.catalogue import SIGNATURE_BYTES, TIFF
from tkma_cli.formats.images.samples import full_scale, with_alpha
from tkma_cli.formats.large.lazy import LazyImage
from tkma_cli.formats.large.work import is_unfinished, work_path
from tkma_cli.outofcore.plan import memory_to_solve_whole
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.memory import fits_in_memory, format_bytes

if TYPE_CHECKING:
    from tkma_cli.denoising.axes import Layout

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class InBlocks:
    """The decision against memory. `whole_bytes` is what that would take, if it is known."""

    reason: str = "as it does not fit in memory"
    whole_bytes: int | None = None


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


def require_extra(place: Path, need: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError(
            f"{place}: {need} needs Dask and Zarr. "
            'Install them with pip install ".[large]" in a clone of tkma.'
        )


def wants_store(job: Job) -> bool:
    """Whether the output is Zarr. A store's name need not say so."""
    if job.target == STREAM or job.target.suffix.lower() in IMAGE_SUFFIXES:
        return False
    return is_store(job.target) or (is_store(job.source) and not job.target.suffix)


def wants_tiff(job: Job) -> bool:
    is_file = job.target != STREAM and (job.target.is_file() or not job.target.exists())
    return is_file and job.target.suffix.lower() in TIFF.suffixes


def is_tiff_file(path: Path) -> bool:
    try:
        if path == STREAM or not path.is_file():
            return False
        with path.open("rb") as file:
            return re.match(TIFF.signature, file.read(SIGNATURE_BYTES), re.DOTALL) is not None
    except OSError:
        return False


@dataclass(frozen=True)
class Router:
    """`bytes_per_value` is the working memory of solving in memory."""

    memory: int | None
    scheduler: str | None
    bytes_per_value: int
    threads: int | None

    def read(self, job: Job) -> ImageFile | InBlocks:
        """The whole image, if it is to be solved in memory."""
        for path in filter(is_store, (job.source, job.target)):
            require_extra(path, "a Zarr store", "zarr")
        is_lazy = is_store(job.source) or is_tiff_file(job.source)
        if not is_lazy:
            return self._read_other(job.source)
        if self.scheduler is not None:
            return InBlocks("as --scheduler asks")
        if job.target != STREAM and is_unfinished(job.target):
            return InBlocks(f"to finish {work_path(job.target)}")
        return self._read_store(job.source) if is_store(job.source) else self._read_tiff(job.source)

    def _read_store(self, path: Path) -> ImageFile | InBlocks:
        from tkma_cli.formats.large.zarr_source import ZarrSource

        lazy = ZarrSource(path).values
        needed = self._needed(math.prod(lazy.shape), lazy.nbytes)
        if not self._fits(needed):
            return InBlocks(whole_bytes=needed)
        pixels = lazy.read(tuple(slice(0, length) for length in lazy.shape))
        picture = Picture(pixels, lazy.axes, lazy.spacing, white=full_scale(lazy.dtype))
        return ImageFile([replace(picture, storage=lazy)], TIFF.suffixes[0])

    def _read_tiff(self, path: Path) -> ImageFile | InBlocks:
        if self.memory is not None:
            from tkma_cli.formats.large.tiff_source import measure_tiff

            if not self._fits(needed := self._needed(*measure_tiff(path))):
                return InBlocks(whole_bytes=needed)
        # A file that proves too large is opened again, and would warn twice.
        with warnings.catch_warnings(record=True) as held:
            try:
                image = images.read_image(path, self.bytes_per_value)
            except TooLarge:
                return InBlocks()
        for warning in held:
            warnings.warn(warning.message, stacklevel=1)
        return image

    def _read_other(self, path: Path) -> ImageFile:
        only = f"{input_name(path)}: only a TIFF file or a Zarr store can be read in blocks."
        if self.scheduler is not None:
            raise UsageError(f"{only} Convert it, or leave out --scheduler.")
        image = images.read_image(path, self.bytes_per_value)
        pixels = [picture.pixels for picture in image.pictures]
        needed = self._needed(sum(one.size for one in pixels), sum(one.nbytes for one in pixels))
        if self.memory is not None and needed > self.memory:
            raise UsageError(
                f"{only} This needs more than {format_bytes(self.memory)}: "
                f"convert it, or pass {as_option(needed)}."
            )
        return image

    def _needed(self, values: int, stored_bytes: int) -> int:
        return memory_to_solve_whole(values, stored_bytes, self.bytes_per_value, self.threads)

    def _fits(self, needed: int) -> bool:
        return (self.memory is None or needed <= self.memory) and fits_in_memory(needed)


def check_whole_output(image: ImageFile, job: Job, quality: int | None) -> None:
    """Find, before any solving, what would make `write_whole` fail."""
    if not wants_store(job):
        check_writable(job.target, binary=True)
        images.check_output(image, job.target, quality)
        return
    from tkma_cli.formats.large.outputs import check_store_target

    check_store_target(job.target, job.source)
    if len(image.pictures) > 1:
        raise InputError(
            f"{job.target}: a Zarr store cannot hold {len(image.pictures)} separate pages. "
            "Pass -o with a name that ends in .tif."
        )


def write_whole(
    image: ImageFile, results: Sequence[np.ndarray], layout: "Layout", job: Job, quality: int | None
) -> None:
    """From or to Zarr, this takes the writers that solving in blocks takes."""
    if not (wants_store(job) or (is_store(job.source) and wants_tiff(job))):
        images.write_image(image, results, job.target, quality)
        return
    from tkma_cli.formats.large.outputs import drafting
    from tkma_cli.formats.large.tiff_writer import TiffWriter
    from tkma_cli.formats.large.zarr_writer import ZarrWriter
    from tkma_cli.runtime.stage import run_in_turn

    lazy = _as_lazy(replace(image.pictures[0], pixels=results[0], axes=layout.axes))
    with drafting(job.target) as draft:
        if wants_store(job):
            ZarrWriter(lazy, str(job.target)).write(lazy.read, draft, run_in_turn)
        else:
            TiffWriter(lazy, str(job.target)).write(lazy.read, draft, 1, lambda _: None)


def _as_lazy(picture: Picture) -> LazyImage:
    from tkma_cli.formats.images.tiff.samples import Stored
    from tkma_cli.formats.large.tiff_source import length_unit

    pixels, axes = picture.pixels, picture.axes
    if isinstance(picture.storage, LazyImage):
        return replace(picture.storage, read=pixels.__getitem__, axes=axes)
    if picture.alpha is not None:
        pixels = with_alpha(picture)
        axes += "C" * (pixels.ndim - len(axes))
    lazy = LazyImage(pixels.__getitem__, pixels.shape, pixels.dtype, pixels.shape, axes)
    if not isinstance(picture.storage, Stored):
        return lazy
    stack = picture.storage.stack
    return replace(lazy, spacing=picture.spacing, unit=length_unit(stack), storage=stack)
