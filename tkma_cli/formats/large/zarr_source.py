"""Reading a Zarr array, or the finest level of an OME-Zarr image."""

import hashlib
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tkma_cli.formats.large import ngff
from tkma_cli.formats.large.lazy import LazyImage, Reader, decoding
from tkma_cli.runtime.boxes import Box
from tkma_cli.runtime.errors import InputError


@dataclass(frozen=True)
class ZarrStorage:
    """`attributes` are those of an OME-Zarr group, whose levels are then listed finest first."""

    path: Path
    levels: list[Any]
    attributes: dict[str, Any] | None = None


class ZarrSource:
    is_portable = True

    def __init__(self, path: Path) -> None:
        node = _open(path)
        with decoding(path):
            if isinstance(node, zarr.Array):
                storage = ZarrStorage(path.resolve(), [node])
                names = getattr(node.metadata, "dimension_names", None)
                axes = ngff.axis_letters(names or _xarray_names(node))
                spacing: dict[str, float] = {}
                unit = None
            else:
                attributes = _image_attributes(path, node)
                levels = [node[level] for level in ngff.level_paths(attributes)]
                storage = ZarrStorage(path.resolve(), levels, attributes)
                axes, spacing, unit = ngff.geometry(attributes)
            array = storage.levels[0]
            _require_image(path, array, axes)
        self._folder = storage.path / array.path
        read, dtype = partial(_read, path, array), array.dtype.newbyteorder("=")
        image = LazyImage(
            read, array.shape, dtype, array.chunks, axes, spacing, unit=unit, storage=storage
        )
        self.stored = self.values = image

    def to_stored(self, read_values: Reader, dtype: np.dtype | None = None) -> Reader:
        return read_values

    def fingerprint(self) -> str:
        """Of the names, sizes and times of the array's files, in any order."""
        total = 0
        for folder, _, names in os.walk(self._folder):
            for path in (Path(folder, name) for name in names if not name.startswith(".DS_")):
                found = path.stat()
                facts = f"{path.relative_to(self._folder)} {found.st_size} {found.st_mtime_ns}"
                total ^= int.from_bytes(hashlib.sha256(os.fsencode(facts)).digest())
        return f"{total:x}"


def holds_one_image(path: Path) -> bool:
    """Whether a folder is an array or an OME-Zarr image, and so may be replaced by another."""
    try:
        node = _open(path)
        return isinstance(node, zarr.Array) or bool(ngff.multiscales(node.attrs.asdict()))
    except InputError:
        return False


def _open(path: Path) -> Any:
    if not path.is_dir():
        raise InputError(f"{path}: cannot be read: there is no such folder.")
    with decoding(path):
        try:
            return zarr.open(path.resolve(), mode="r")
        except FileNotFoundError:
            raise InputError(f"{path}: is not a Zarr store: it has no metadata.") from None


def _xarray_names(array: Any) -> list[str] | None:
    return array.attrs.get("_ARRAY_DIMENSIONS")


def _image_attributes(path: Path, group: Any) -> dict[str, Any]:
    attributes = group.attrs.asdict()
    if ngff.multiscales(attributes):
        return attributes
    members = sorted(name for name in group if name != "OME")
    if not members:
        raise InputError(f"{path}: is a Zarr group that holds nothing.")
    raise InputError(
        f"{path}: is a group of {', '.join(members[:8])}{', …' * (len(members) > 8)}, not one "
        f"image. Name one of them, as {path / members[0]}, and pass -o NAME.zarr."
    )


def _require_image(path: Path, array: Any, axes: str) -> None:
    if array.dtype.kind not in "uif":
        raise InputError(f"{path}: holds {array.dtype} values. Only real numbers can be denoised.")
    if not array.ndim or not array.size:
        raise InputError(f"{path}: its shape is {array.shape}, so it holds no image.")
    if axes and len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes, and has {array.ndim}")


def _read(path: Path, array: Any, box: Box) -> np.ndarray:
    with decoding(path):
        return np.asarray(array[box], array.dtype.newbyteorder("="))
