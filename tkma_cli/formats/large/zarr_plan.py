"""What an output store holds: a store's own image as it was stored, and any other in Zarr 3."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tkma_cli.formats.large import cf, ngff
from tkma_cli.formats.large.lazy import LARGEST_WRITE_BYTES, LazyImage, box_bytes
from tkma_cli.formats.large.zarr_source import CALIBRATION, CALIBRATION_FIELDS, LABELS, ZarrStorage
from tkma_cli.runtime.boxes import grow_evenly
from tkma_cli.runtime.messages import note, warn

Options = dict[str, Any]

_CHUNK_VALUES = 2**20
_LOSSY_CODEC = re.compile("jpeg|webp|avif|heif|htj2k|zfp|sz3|sperr|lerc", re.IGNORECASE)
_RGB = ("FF0000", "00FF00", "0000FF")


@dataclass(frozen=True)
class StorePlan:
    image: LazyImage
    order: tuple[int, ...]  # transposes the image into the store's arrays
    arrays: dict[str, Options]  # for zarr.create_array, by path and finest first
    group: dict[str, Any] | None = None  # the attributes of an OME-Zarr image
    is_copy: bool = False  # of the store that the image came from


def plan_store(image: LazyImage, name: str) -> StorePlan:
    """A name that ends in .ome.zarr asks for OME-Zarr. So does a file's own spacing."""
    storage = image.storage if isinstance(image.storage, ZarrStorage) else None
    is_named_ome = name.lower().endswith(".ome.zarr")
    if storage and storage.coordinates and Path(name).resolve().parent != storage.path.parent:
        warn(f"{name}: the input's coordinates ({', '.join(storage.coordinates)}) are left out.")
    if storage and (_fits_own_group(image, storage) if storage.attributes else not is_named_ome):
        return _copy(image, storage, name)
    _warn_of_losses(image, storage, name)
    if is_named_ome or image.unit:
        if plan := _new_ome(image, may_reorder=is_named_ome or storage is not None):
            return plan
        way_out = "" if is_named_ome else " End the name with .ome.zarr to have them reordered."
        warn(f"{name}: is written as a plain array, as OME-Zarr needs the axes TCZYX.{way_out}")
    options = _new_array(image)
    options["attributes"] |= _calibration(image)
    return StorePlan(image, _in_order(image), {"": options})


def _in_order(image: LazyImage) -> tuple[int, ...]:
    return tuple(range(len(image.shape)))


def _fits_own_group(image: LazyImage, storage: ZarrStorage) -> bool:
    has_scales = all(ngff.level_scales(storage.attributes or {}))
    return image.spacing == storage.spacing or (image.axes == storage.axes and has_scales)


def _copy(image: LazyImage, storage: ZarrStorage, name: str) -> StorePlan:
    arrays = {level.path: _array_like(level, image) for level in storage.levels}
    if storage.attributes is None:
        if image.spacing != storage.spacing:
            arrays[""]["attributes"] |= _calibration(image)
        return StorePlan(image, _in_order(image), arrays, is_copy=True)
    kept = {LABELS, *(path.split("/")[0] for path in arrays)}
    others = sorted(one.name for one in storage.path.iterdir() if one.is_dir())
    if others := [member for member in others if member not in kept]:
        warn(f"{name}: the input's {', '.join(others)} is not its image, and is left out.")
    group = ngff.for_copy(storage.attributes, image)
    return StorePlan(image, _in_order(image), arrays, group, is_copy=True)


def _new_ome(image: LazyImage, may_reorder: bool) -> StorePlan | None:
    """None if OME-Zarr cannot hold these axes. Colours become channels."""
    axes = image.axes or "YXS" * (len(image.shape) == 3)
    letters = axes.replace("S", "C").replace("Q", "T")
    order = tuple(letters.index(axis) for axis in ngff.ORDER if axis in letters)
    is_reordered = order != _in_order(image)
    if "Y" not in letters or len(order) < len(image.shape) or (is_reordered and not may_reorder):
        return None
    if "S" in axes and image.shape[axes.index("S")] == 3:
        image = replace(image, channel_colours=_RGB)
    letters = "".join(letters[axis] for axis in order)
    if is_reordered:
        note(f"The output's axes are in the order {letters}.")
    stored = replace(image, axes=letters, shape=tuple(image.shape[axis] for axis in order))
    return StorePlan(image, order, {"0": _new_array(stored)}, ngff.describe(letters, image))


def _warn_of_losses(image: LazyImage, storage: ZarrStorage | None, name: str) -> None:
    metadata = image.metadata
    held = {
        "ICC profile": metadata.icc,
        "EXIF data": metadata.exif,
        "XMP data": metadata.xmp,
        "comment": metadata.comment,
        "resolution": metadata.dpi and not image.unit,
    }
    lost = [what for what, value in held.items() if value]
    if storage is None or storage.attributes:
        lost += [what for what in metadata.native if not (storage and what.startswith("attrib"))]
    if lost:
        warn(f"{name}: the output has no place for the input's {', '.join(lost)}.")


def _calibration(image: LazyImage) -> dict[str, Any]:
    fields = {key: value for key in CALIBRATION_FIELDS if (value := getattr(image, key))}
    return {CALIBRATION: fields | {"axes": image.axes}} if fields else {}


def _new_array(image: LazyImage) -> Options:
    """A chunk holds one frame and one channel."""
    letters = image.axes or "X" * len(image.shape)
    frame = tuple(n if a in "ZYXS" else 1 for a, n in zip(letters, image.shape, strict=True))
    old = image.storage.levels[0].attrs if isinstance(image.storage, ZarrStorage) else {}
    attributes = {key: old[key] for key in old if key not in (cf.DIMENSIONS, CALIBRATION)}
    return {
        "shape": image.shape,
        "dtype": image.dtype,
        "chunks": grow_evenly((1,) * len(frame), frame, _CHUNK_VALUES),
        "fill_value": image.no_data.as_type(image.dtype) if image.no_data else 0,
        "attributes": cf.retyped_attributes(attributes, image.no_data, image.dtype, 3),
        "dimension_names": ngff.dimension_names(image.axes),
        "zarr_format": 3,
    }


def _array_like(array: Any, image: LazyImage) -> Options:
    metadata = array.metadata
    options = {
        "shape": array.shape,
        "dtype": array.dtype,
        "chunks": array.chunks,
        "fill_value": metadata.fill_value,
        "attributes": array.attrs.asdict(),
        "zarr_format": metadata.zarr_format,
    }
    # Filters and image codecs are set up for one type, so another gets Zarr's default codec.
    options |= _as_floats(array, image) if is_retyped(image) else _exact_codecs(array)
    if metadata.zarr_format == 2:
        keys = {"name": "v2", "separator": metadata.dimension_separator}
        return options | {"order": array.order, "chunk_key_encoding": keys}
    shards = array.shards
    if shards and box_bytes(shards, array.shape, image.dtype) > LARGEST_WRITE_BYTES:
        shards = grow_evenly(array.chunks, shards, LARGEST_WRITE_BYTES / image.dtype.itemsize)
    return options | {
        "shards": shards,
        "chunk_key_encoding": metadata.chunk_key_encoding,
        "dimension_names": metadata.dimension_names,
    }


def is_retyped(image: LazyImage) -> bool:
    """Whether an image from a store now has another type."""
    return image.dtype != cf.value_type(image.storage.levels[0])


def _as_floats(array: Any, image: LazyImage) -> Options:
    marker, metadata = image.no_data, array.metadata
    attributes = cf.retyped_attributes(array.attrs, marker, image.dtype, metadata.zarr_format)
    fill_value = marker.as_type(image.dtype) if marker else metadata.fill_value
    return {"dtype": image.dtype, "fill_value": fill_value, "attributes": attributes}


def _exact_codecs(array: Any) -> Options:
    """The array's own, unless one of them may be lossy and would add noise again."""
    codecs = {"filters": array.filters, "compressors": array.compressors}
    if array.metadata.zarr_format == 3:
        codecs["serializer"] = array.serializer
    names = (type(one).__name__ for one in (*array.filters, *array.compressors, array.serializer))
    return {} if any(map(_LOSSY_CODEC.search, names)) else codecs
