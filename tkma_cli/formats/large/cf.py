"""Missing values in a Zarr array, as xarray, GDAL and the CF conventions mark them."""

import base64
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from tkma_cli.formats.images.no_data import NoData

DIMENSIONS = "_ARRAY_DIMENSIONS"  # xarray's names of the dimensions, in Zarr 2
_FILL, _UNSIGNED = "_FillValue", "_Unsigned"
_MARKERS = (_FILL, "missing_value", "nodata", "_NoData")
READ_KEYS = {DIMENSIONS, _UNSIGNED, *_MARKERS}


def value_type(array: Any) -> np.dtype:
    """Data from netCDF 3, which has no unsigned types, says so in an attribute."""
    dtype = array.dtype.newbyteorder("=")
    is_unsigned = dtype.kind == "i" and str(array.attrs.get(_UNSIGNED)).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype


def no_data(array: Any, *, is_image_level: bool) -> NoData | None:
    """In Zarr 2, xarray keeps `_FillValue` as the array's own fill value.

    In an OME-Zarr image that is plain black, even where xarray's names are there too.
    """
    attributes, dtype = array.attrs.asdict(), value_type(array)
    stated = [number for key in _MARKERS for number in _numbers(attributes.get(key))]
    if array.metadata.zarr_format == 2 and DIMENSIONS in attributes and not is_image_level:
        stated = _numbers(array.metadata.fill_value) + stated
    markers = [one for number in stated for one in _as_value(number, array.dtype, dtype)]
    if not markers:
        return None
    first, *others = dict.fromkeys(markers)
    return NoData(first, tuple(others), _valid_range(attributes, array.dtype, dtype))


def _valid_range(attributes: Mapping[str, Any], stored: np.dtype, dtype: np.dtype) -> Any:
    """Packed data may give it in unpacked units instead, as floats, and is then taken as valid."""
    ends = _numbers(attributes.get("valid_range")) or [
        *(_numbers(attributes.get("valid_min")) or [-math.inf]),
        *(_numbers(attributes.get("valid_max")) or [math.inf]),
    ]
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    if len(ends) != 2 or (
        is_packed and any(math.isfinite(e) and isinstance(e, float) for e in ends)
    ):
        return NoData.valid
    low, high = (next(iter(_as_value(end, stored, dtype)), end) for end in ends)
    return (low, high) if low < high else NoData.valid


def _numbers(attribute: Any) -> list[Any]:
    """xarray writes a float `_FillValue` in Zarr 3 as its eight bytes in base 64."""
    if isinstance(attribute, list):
        return [number for item in attribute for number in _numbers(item)]
    if isinstance(attribute, np.generic):
        return [attribute.item()]
    if not isinstance(attribute, str):
        return [attribute] if isinstance(attribute, int | float) else []
    try:
        if attribute.endswith("="):
            return list(struct.unpack("<d", base64.b64decode(attribute)))
        return [float(attribute)]
    except (ValueError, struct.error):
        return []


def _as_value(number: float, stored: np.dtype, dtype: np.dtype) -> list[Any]:
    """The number as a value of the array, or nothing if no value can equal it."""
    if dtype.kind == "f":
        return [] if math.isnan(number) else [number]
    if number < 0 and stored.kind != dtype.kind:
        number += 2 ** (8 * dtype.itemsize)
    limits = np.iinfo(dtype)
    return [int(number)] if limits.min <= number <= limits.max and number % 1 == 0 else []


def retyped_attributes(
    attributes: Mapping[str, Any], marker: NoData | None, dtype: np.dtype, zarr_format: int
) -> dict[str, Any]:
    """An array's attributes for values of this type, whose missing ones all hold one marker."""
    kept = {key: value for key, value in attributes.items() if key != _UNSIGNED}
    if marker is None:
        return kept
    value = marker.as_type(dtype).item()
    kept |= {key: value for key in _MARKERS if key in kept}
    if "valid_range" in kept and marker.valid != NoData.valid:
        kept["valid_range"] = list(marker.valid)
    if zarr_format == 3 and dtype.kind == "f":
        kept[_FILL] = base64.b64encode(struct.pack("<d", value)).decode()
    elif zarr_format == 3:
        kept[_FILL] = value
    return kept
