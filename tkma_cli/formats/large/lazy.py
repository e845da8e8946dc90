"""An image on disk, in the terms that Zarr and TIFF share."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from tkma_cli.formats.images.picture import Header
from tkma_cli.formats.large.copying import COPY_BYTES
from tkma_cli.runtime.boxes import Box, Grid, Shape, grow_evenly
from tkma_cli.runtime.errors import InputError

Reader = Callable[[Box], np.ndarray]


@dataclass(frozen=True)
class LazyImage(Header):
    """`axes` and `spacing` are as in a `Picture`. A chunk is the least that can be decoded."""

    read: Reader
    shape: Shape
    dtype: np.dtype
    chunks: Shape
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Source(Protocol):
    """`stored` is what the file holds. `values` is denoised: NaN where missing, no alpha."""

    stored: LazyImage
    values: LazyImage
    # Whether another process can be handed its readers.
    is_portable: bool

    def to_stored(self, read_values: Reader, dtype: np.dtype | None = None) -> Reader:
        """A reader of the file as it would be with other values."""

    def fingerprint(self) -> str:
        """Changes when the file does."""


def box_bytes(size: Shape, shape: Shape, dtype: np.dtype) -> int:
    return math.prod(map(min, size, shape)) * dtype.itemsize


def copy_grid(chunks: Shape, shape: Shape, dtype: np.dtype) -> Grid:
    """Boxes of whole chunks, each one task's worth of copying."""
    return Grid.regular(shape, grow_evenly(chunks, shape, COPY_BYTES / dtype.itemsize))


@contextmanager
def decoding(name: object) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Decoders raise errors of every type on damaged input.
        detail = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise InputError(
            f"{name}: is damaged or cannot be read ({detail}). Copy or export it again."
        ) from error
