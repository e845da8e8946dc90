"""The size of a voxel, from ImageJ's and OME's descriptions."""

import math
from collections.abc import Mapping
from typing import Any

from tifffile import TiffPage

_MICROMETRES = {
    "pm": 1e-6,
    "å": 1e-4,
    "nm": 1e-3,
    "um": 1,
    "µm": 1,
    "μm": 1,
    r"\u00b5m": 1,
    "micron": 1,
    "microns": 1,
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
    "in": 25400,
    "inch": 25400,
}


def resolution(page: TiffPage) -> tuple[float, float] | None:
    """Pixels to the unit, across and down."""
    try:
        across, down = (top / bottom for top, bottom in map(page.tags.valueof, (282, 283)))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return (across, down) if across > 0 and down > 0 else None


def imagej_spacing(settings: Mapping[str, Any], page: TiffPage, axes: str) -> dict[str, float]:
    """ImageJ leaves out the spacing of slices when it is one unit."""
    if "spacing" not in settings and "unit" not in settings:
        return {}
    across, down = resolution(page) or (1, 1)
    unit = settings.get("unit")
    sizes = {
        "Z": (settings.get("spacing", 1), settings.get("zunit", unit)),
        "Y": (1 / down, settings.get("yunit", unit)),
        "X": (1 / across, unit),
    }
    return _in_one_unit(sizes, axes)


def ome_spacing(pixels: Mapping[str, str], axes: str) -> dict[str, float]:
    """From the attributes of a Pixels element."""
    sizes = {
        axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    }
    return _in_one_unit(sizes, axes)


def _in_one_unit(sizes: Mapping[str, tuple[Any, Any]], axes: str) -> dict[str, float]:
    """In the unit of X. Empty unless the size along every spatial axis is known."""
    common = str(sizes["X"][1]).lower()
    spacing = {}
    for axis, (size, unit) in sizes.items():
        unit = str(unit).lower()
        try:
            factor = 1 if unit == common else _MICROMETRES[unit] / _MICROMETRES[common]
            value = abs(float(size)) * factor
        except (KeyError, TypeError, ValueError):
            continue
        if 0 < value < math.inf:
            spacing[axis] = value
    return spacing if all(axis in spacing for axis in axes if axis in sizes) else {}
