"""Writing Zarr: a store's own image as it was stored, and any other in version 3."""

import math
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import zarr

from tkma_cli.formats.images.tiff import Stack
from tkma_cli.formats.large import ngff
from tkma_cli.formats.large.copying import LARGEST_WRITE_BYTES, copy_bytes
from tkma_cli.formats.large.lazy import LazyImage, Reader, box_bytes, copy_grid
from tkma_cli.formats.large.pyramid import Coarsened, level_factors
from tkma_cli.formats.large.zarr_source import ZarrStorage
from tkma_cli.runtime.boxes import Grid, Shape, grow_evenly
from tkma_cli.runtime.messages import warn
from tkma_cli.runtime.stage import RunStage, Stage

_CHUNK_VALUES = 2**20
_LABELS = "labels"


class ZarrWriter:
    """`name` is the finished store's: one that ends in .ome.zarr asks for OME-Zarr."""

    def __init__(self, image: LazyImage, name: str) -> None:
        self._storage = image.storage if isinstance(image.storage, ZarrStorage) else None
        if isinstance(image.storage, Stack) and (lost := _tiff_losses(image.storage)):
            warn(f"{name}: Zarr has no place for the input's {' and '.join(lost)}.")
        self._group = self._group_attributes(image, name)
        self._paths = ngff.level_paths(self._group) if self._group else [""]
        if self._storage is None or (self._group and not self._storage.attributes):
            self._arrays = [_plain_options(image)]
        else:
            self._arrays = [_options_like(level) for level in self._storage.levels]

    @property
    def disk_bytes(self) -> int:
        """If nothing compresses."""
        return sum(math.prod(one["shape"]) * one["dtype"].itemsize for one in self._arrays)

    @property
    def chunk_bytes(self) -> int:
        return max(box_bytes(_write_unit(one), one["shape"], one["dtype"]) for one in self._arrays)

    def write(self, read: Reader, draft: Path, run: RunStage) -> None:
        run(Stage("creating the output", partial(self._create, draft), 1, 1))
        for level, path in enumerate(self._paths):
            array, options = zarr.open_array(draft, path=path, mode="r+"), self._arrays[level]
            if level:
                read = self._coarsened(draft, level)
            grid = copy_grid(_write_unit(options), array.shape, array.dtype)
            name = f"writing level {level}" if level else "writing"
            task = partial(_write_box, read, array, grid)
            run(Stage(name, task, len(grid), copy_bytes(self.chunk_bytes)))
        for half_written in draft.rglob("*.partial"):  # by a process that was killed
            half_written.unlink()

    def _group_attributes(self, image: LazyImage, name: str) -> dict[str, Any] | None:
        if self._storage and (attributes := self._storage.attributes):
            if others := _other_members(self._storage):
                warn(f"{name}: the input's {', '.join(others)} is not its image, and is left out.")
            return ngff.after_rebuilding(attributes)
        if not (image.spacing or name.lower().endswith(".ome.zarr")):
            return None
        if ngff.can_describe(image.axes):
            return ngff.describe(image.axes, image.spacing, image.unit)
        warn(f"{name}: is written as a plain array, as OME-Zarr needs its axes in the order TCZYX.")
        return None

    def _create(self, draft: Path, _: int) -> None:
        if self._group is not None:
            version = self._arrays[0]["zarr_format"]
            zarr.create_group(draft, zarr_format=version, attributes=self._group, overwrite=True)
        for path, options in zip(self._paths, self._arrays, strict=True):
            zarr.create_array(draft, name=path or None, overwrite=True, **options)
        if self._group and self._storage and (self._storage.path / _LABELS).is_dir():
            shutil.copytree(self._storage.path / _LABELS, draft / _LABELS)

    def _coarsened(self, draft: Path, level: int) -> Reader:
        assert self._group is not None
        fine = zarr.open_array(draft, path=self._paths[level - 1], mode="r")
        scales = ngff.level_scales(self._group)[level - 1 : level + 1]
        return Coarsened(fine, level_factors(fine.shape, self._arrays[level]["shape"], *scales))


def _write_box(read: Reader, array: Any, grid: Grid, number: int) -> None:
    array[grid[number]] = read(grid[number])


def _write_unit(options: dict[str, Any]) -> Shape:
    """What lies in one file, and so must be written by one task."""
    return options.get("shards") or options["chunks"]


def _tiff_losses(stack: Stack) -> list[str]:
    held = {
        "GeoTIFF tags": stack.page.is_geotiff,
        "marking of pixels without data": stack.no_data is not None,
    }
    return [name for name, is_held in held.items() if is_held]


def _other_members(storage: ZarrStorage) -> list[str]:
    kept = {_LABELS, *(level.path.split("/")[0] for level in storage.levels)}
    return sorted(
        one.name for one in storage.path.iterdir() if one.is_dir() and one.name not in kept
    )


def _options_like(array: Any) -> dict[str, Any]:
    metadata = array.metadata
    options = {
        "shape": array.shape,
        "dtype": array.dtype,
        "chunks": array.chunks,
        "filters": array.filters,
        "compressors": array.compressors,
        "fill_value": array.fill_value,
        "attributes": array.attrs.asdict(),
        "zarr_format": metadata.zarr_format,
    }
    if metadata.zarr_format == 2:
        keys = {"name": "v2", "separator": metadata.dimension_separator}
        return options | {"order": array.order, "chunk_key_encoding": keys}
    shards = array.shards
    if shards and box_bytes(shards, array.shape, array.dtype) > LARGEST_WRITE_BYTES:
        shards = grow_evenly(array.chunks, shards, LARGEST_WRITE_BYTES / array.dtype.itemsize)
    return options | {
        "shards": shards,
        "serializer": array.serializer,
        "chunk_key_encoding": metadata.chunk_key_encoding,
        "dimension_names": metadata.dimension_names,
    }


def _plain_options(image: LazyImage) -> dict[str, Any]:
    """A chunk holds one frame and one channel."""
    letters = image.axes or "X" * len(image.shape)
    frame = tuple(n if a in "ZYXS" else 1 for a, n in zip(letters, image.shape, strict=True))
    return {
        "shape": image.shape,
        "dtype": image.dtype,
        "chunks": grow_evenly((1,) * len(frame), frame, _CHUNK_VALUES),
        "dimension_names": ngff.dimension_names(image.axes),
        "zarr_format": 3,
    }
