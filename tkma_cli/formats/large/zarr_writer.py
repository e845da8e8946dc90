"""Writing Zarr box by box, and then each coarser level of its pyramid."""

import asyncio
import math
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.api import asynchronous

from tkma_cli.formats.large import ngff
from tkma_cli.formats.large.lazy import (
    LazyImage,
    Reader,
    box_bytes,
    copy_bytes,
    copy_grid,
    transposed,
    with_one_marker,
)
from tkma_cli.formats.large.pyramid import Coarsened, level_factors
from tkma_cli.formats.large.zarr_plan import Options, is_retyped, plan_store
from tkma_cli.formats.large.zarr_source import LABELS, register_codecs
from tkma_cli.runtime.boxes import Box, Grid, Shape
from tkma_cli.runtime.stage import RunStage, Stage


class ZarrWriter:
    """`name` is the finished store's, which decides between a plain array and OME-Zarr."""

    def __init__(self, image: LazyImage, name: str) -> None:
        self._plan = plan_store(image, name)

    @property
    def disk_bytes(self) -> int:
        """If nothing compresses."""
        arrays = self._plan.arrays.values()
        return sum(math.prod(one["shape"]) * one["dtype"].itemsize for one in arrays)

    @property
    def chunk_bytes(self) -> int:
        arrays = self._plan.arrays.values()
        return max(box_bytes(_write_unit(one), one["shape"], one["dtype"]) for one in arrays)

    def write(self, read: Reader, draft: Path, run: RunStage) -> None:
        plan, image = self._plan, self._plan.image
        if not plan.is_copy or is_retyped(image):
            read = with_one_marker(read, image.no_data)
        read = transposed(read, plan.order)
        is_new_ome = plan.group is not None and not plan.is_copy
        lists_channels = is_new_ome and bool(image.channel_names or image.channel_colours)
        run(Stage("creating the output", partial(self._create, draft), 1, 1))
        for level, (path, options) in enumerate(plan.arrays.items()):
            grid = copy_grid(_write_unit(options), options["shape"], options["dtype"])
            task = _BoxWriter(self._coarsened(draft, level) if level else read, draft, path, grid)
            name = f"writing level {level}" if level else "writing"
            write = partial(task.write_and_measure, image, options) if lists_channels else task
            ranges = run(Stage(name, write, len(grid), copy_bytes(self.chunk_bytes)))
            if lists_channels:
                self._list_channels(draft, [one for box in ranges for one in box])
        for half_written in draft.rglob("*.partial"):  # by a process that was killed
            half_written.unlink()

    def _create(self, draft: Path, _: int) -> None:
        register_codecs()
        plan, storage = self._plan, self._plan.image.storage
        if plan.group is not None:
            version = next(iter(plan.arrays.values()))["zarr_format"]
            zarr.create_group(draft, zarr_format=version, attributes=plan.group, overwrite=True)
        for path, options in plan.arrays.items():
            zarr.create_array(draft, name=path or None, overwrite=True, **options)
        if plan.group is None or not plan.is_copy:
            return
        for folder in {one for path in plan.arrays for one in PurePosixPath(path).parents[:-1]}:
            for name in (".zattrs", "zarr.json"):
                if (storage.path / folder / name).is_file():
                    shutil.copyfile(storage.path / folder / name, draft / folder / name)
        if (storage.path / LABELS).is_dir():
            _copy_folder(storage.path / LABELS, draft / LABELS)

    def _coarsened(self, draft: Path, level: int) -> Reader:
        assert self._plan.group is not None
        paths = list(self._plan.arrays)
        fine = zarr.open_array(draft, path=paths[level - 1], mode="r")
        scales = ngff.level_scales(self._plan.group)[level - 1 : level + 1]
        factors = level_factors(fine.shape, self._plan.arrays[paths[level]]["shape"], *scales)
        return Coarsened(fine, factors, self._plan.image.no_data)

    def _list_channels(self, draft: Path, found: list[Any]) -> None:
        """From the channel, least value and largest value of each box."""
        ranges: dict[int, tuple[float, float]] = {}
        for channel, low, high in sorted(found):
            least, most = ranges.get(channel, (low, high))
            ranges[channel] = min(least, low), max(most, high)
        assert self._plan.group is not None
        omero = ngff.describe_channels(self._plan.image, list(ranges.values()))
        zarr.open_group(draft, mode="r+").attrs["ome"] = self._plan.group["ome"] | {"omero": omero}


@dataclass(frozen=True)
class _BoxWriter:
    read: Reader
    store: Path
    path: str
    grid: Grid

    def __call__(self, number: int) -> None:
        self._write(self.grid[number])

    def write_and_measure(self, image: LazyImage, options: Options, number: int) -> list[Any]:
        """Gives each channel in the box, with its least and largest value there."""
        box, names = self.grid[number], options["dimension_names"]
        values = self._write(box)
        known = np.isfinite(values) & (~image.no_data.marks(values) if image.no_data else True)
        axis = names.index("c") if "c" in names else None
        first = 0 if axis is None else box[axis].start
        planes = (
            one[None] if axis is None else np.moveaxis(one, axis, 0) for one in (values, known)
        )
        ranges = []
        for channel, (plane, is_known) in enumerate(zip(*planes, strict=True), first):
            data = plane[is_known]
            ends = (float(data.min()), float(data.max())) if data.size else (math.inf, -math.inf)
            ranges.append([channel, *ends])
        return ranges

    def _write(self, box: Box) -> np.ndarray:
        """On an event loop of its own, which waits for its other chunks when one fails.

        On Zarr's shared loop they would go on being written while the draft is deleted.
        """
        register_codecs()
        values = self.read(box)

        async def store() -> None:
            array = await asynchronous.open_array(store=self.store, path=self.path, mode="r+")
            await array.setitem(box, values.astype(array.dtype, copy=False))

        asyncio.run(store())
        return values


def _write_unit(options: Options) -> Shape:
    """What lies in one file, and so must be written by one task."""
    return options.get("shards") or options["chunks"]


def _copy_folder(source: Path, target: Path) -> None:
    """Not `shutil.copytree`, which hides the cause of a failure and copies read-only modes."""
    target.mkdir()
    for member in source.iterdir():
        (_copy_folder if member.is_dir() else shutil.copyfile)(member, target / member.name)
