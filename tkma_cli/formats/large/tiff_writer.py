"""Writing TIFF as a stream of pages or tiles. A file has one writer, so this is one task."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tkma_cli.formats.images.tiff import Stack
from tkma_cli.formats.large.copying import COPY_BYTES, LARGEST_WRITE_BYTES
from tkma_cli.formats.large.lazy import LazyImage, Reader, box_bytes
from tkma_cli.formats.large.tiff_boxes import StackBoxes
from tkma_cli.runtime.boxes import Grid, Shape, grow_in_order, within
from tkma_cli.runtime.errors import InputError

_TILE = (512, 512)
# Values that are read at a time. On their way out they may be floats, in several copies.
_RUN_VALUES = 2**21
# Classic TIFF addresses 4 GiB. The margin is for tags, and for LZW's growth on noise.
_MOST_CLASSIC_BYTES = 2**31
_OME_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")


class TiffWriter:
    """`name` is the finished file's: one that ends in .ome.tif asks for OME-TIFF."""

    def __init__(self, image: LazyImage, name: str) -> None:
        self._image = image
        self._file_options: dict[str, Any] = {"bigtiff": image.nbytes > _MOST_CLASSIC_BYTES}
        if name.lower().endswith((".btf", ".tf8")):
            self._file_options["bigtiff"] = True
        if isinstance(image.storage, Stack):
            self._plan_like(image.storage)
        else:
            self._plan_anew(name)

    @property
    def disk_bytes(self) -> int:
        """If nothing compresses."""
        return self._image.nbytes

    @property
    def chunk_bytes(self) -> int:
        return box_bytes(self._segment, self._image.shape, self._image.dtype)

    def write(
        self, read: Reader, draft: Path, threads: int, advance: Callable[[int], None]
    ) -> None:
        """`advance` is told of each number of values that is written."""
        per_part = len(Grid.regular(self._image.shape, self._segment)) // len(self._parts)
        segments = self._segments(read, advance)
        common: dict[str, Any] = {
            "dtype": self._image.dtype,
            "maxworkers": threads,
            "buffersize": COPY_BYTES,
        }
        with tifffile.TiffWriter(draft, **self._file_options) as tiff:
            for options in self._parts:
                tiff.write(islice(segments, per_part), **(common | options))

    def _segments(self, read: Reader, advance: Callable[[int], None]) -> Iterator[np.ndarray]:
        shape, dtype = self._image.shape, self._image.dtype
        runs = Grid.regular(shape, grow_in_order(self._segment, shape, _RUN_VALUES))
        segments = Grid.regular(shape, self._segment)
        stored = dtype.newbyteorder(self._file_options.get("byteorder", "="))
        for run in map(runs.__getitem__, range(len(runs))):
            values = read(run)
            advance(values.size)
            for box in segments.touching(run):
                segment = np.zeros(self._segment, stored)  # Tiles at an edge are padded.
                segment[within(box, box)] = values[within(box, run)]
                yield segment

    def _plan_like(self, stack: Stack) -> None:
        page = stack.page
        every = list(stack.page_options or [stack.options])
        tile = stack.options["tile"] or (_TILE if page.nbytes > LARGEST_WRITE_BYTES else None)
        pages, *page_shape = stack.shape_of_pages
        changes: dict[str, Any] = {"shape": (pages // len(every), *page_shape)}
        if stack.options.get("metadata"):
            changes["shape"] = stack.shape
        if tile and min(page.imagelength, page.imagewidth) > 1:
            # tifffile cannot tile packed samples, nor leave out the tags of tiled pages.
            changes |= {"tile": tile[-2:], "bitspersample": None, "truncate": False}
            self._segment = StackBoxes(stack).in_stack_axes((1, *tile[-2:]))
        else:
            changes["tile"] = None
            one_page = grow_in_order((1,) * len(stack.shape), stack.shape, page.size)
            self._segment = tuple(map(min, one_page, stack.shape))
        self._parts = [options | changes for options in every]
        # ImageJ stores a stack of any size as classic TIFF, with the tags of one page.
        needs_big = self._file_options["bigtiff"] and not self._parts[0].get("truncate")
        self._file_options = {
            "bigtiff": page.parent.is_bigtiff or needs_big,
            "byteorder": page.parent.byteorder,
        }

    def _plan_anew(self, name: str) -> None:
        image = self._image
        shape, axes = image.shape, image.axes
        if len(shape) < 2:
            raise InputError(f"{name}: TIFF cannot hold a single row. Pass -o NAME.zarr.")
        has_samples = len(shape) > 2 and shape[-1] > 1 and axes.endswith(("YXS", "YXC"))
        page = shape[-3:] if has_samples else shape[-2:]
        is_large = math.prod(page) * image.dtype.itemsize > COPY_BYTES
        segment: Shape = (*_TILE, *page[2:]) if is_large else page
        self._segment = (1,) * (len(shape) - len(page)) + segment
        is_ome = bool(image.spacing or ".ome." in name.lower()) and _ome_can_hold(image)
        self._file_options["ome"] = is_ome
        options = {
            "shape": shape,
            "photometric": "rgb" if axes.endswith("S") and page[2:] == (3,) else "minisblack",
            "planarconfig": "contig" if has_samples else None,
            "tile": _TILE if is_large else None,
            "software": False,
        }
        self._parts = [options | _geometry_options(image, is_ome)]


def _ome_can_hold(image: LazyImage) -> bool:
    is_unique = len(set(image.axes)) == len(image.axes)
    in_order = re.fullmatch("[TCZ]*YXS?", image.axes) is not None
    return is_unique and in_order and image.dtype.name in _OME_TYPES


def _geometry_options(image: LazyImage, is_ome: bool) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": image.axes} if image.axes else {}
    spacing = image.spacing
    if is_ome:
        metadata |= {f"PhysicalSize{axis}": step for axis, step in spacing.items()}
        metadata |= {f"PhysicalSize{axis}Unit": image.unit or "pixel" for axis in spacing}
    elif spacing:
        metadata |= {"spacing": spacing.get("Z", 1), "unit": image.unit or "pixel"}
        resolution = (1 / spacing["X"], 1 / spacing["Y"])
        return {"metadata": metadata, "resolution": resolution, "resolutionunit": 1}
    return {"metadata": metadata}
