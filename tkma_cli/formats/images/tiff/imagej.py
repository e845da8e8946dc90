"""ImageJ's description. Its keys also serve in the JSON description that tifffile reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tifffile import TiffPage, imagej_description

from tkma_cli.formats.images.picture import Header
from tkma_cli.formats.images.tiff import tags, units

ORDER = "TZCYXS"
_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "order", "shape", "axes"}
_CALIBRATION_KEYS = {"spacing", "unit", "yunit", "zunit", "finterval", "tunit"}
# How a window plays the stack, which says nothing about the image.
_VIEWER_KEYS = {"hyperstack", "mode", "loop", "fps", "SCIFIO", "truncated"}


def read_header(
    settings: Mapping[str, Any], page: TiffPage, axes: str, shape: Sequence[int]
) -> tuple[dict[str, Any], list[str]]:
    """A header's fields, and the settings that have no place among them."""
    fields = units.time_fields(settings.get("finterval"), settings.get("tunit", "s"))
    read = _LAYOUT_KEYS | _CALIBRATION_KEYS | _VIEWER_KEYS
    if "spacing" in settings or "unit" in settings:
        across, down = tags.resolution(page) or (1, 1)
        unit = settings.get("unit")
        sizes = {"Y": (1 / down, settings.get("yunit", unit)), "X": (1 / across, unit)}
        if "Z" in axes or "spacing" in settings:  # ImageJ leaves out a spacing of one unit.
            sizes = {"Z": (settings.get("spacing", 1), settings.get("zunit", unit))} | sizes
        fields |= units.spacing_fields(sizes)
        if units.symbol(unit) is None:
            read.remove("unit")
    labels = settings.get("Labels", ())
    labels = [labels] if isinstance(labels, str) else list(labels)
    count = shape[axes.index("C")] if "C" in axes else 1
    # Each plane has a label, and the channel changes fastest.
    if labels and labels == labels[:count] * (len(labels) // count):
        fields["channel_names"] = tuple(str(label).split("\n")[0] for label in labels[:count])
        read.add("Labels")
    tables = np.reshape(settings["LUTs"], (-1, 3, 256)) if "LUTs" in settings else ()
    if len(tables) == count and all(map(_is_one_colour, tables)):
        fields["channel_colours"] = tuple(bytes(one[:, -1]).hex().upper() for one in tables)
        read.add("LUTs")
    return fields, [key for key in settings if key not in read]


def _is_one_colour(table: np.ndarray) -> bool:
    return bool(abs(table - np.outer(table[:, -1], np.linspace(0, 1, 256))).max() <= 1)


def is_composite(settings: Mapping[str, Any], page: TiffPage, axes: str) -> bool:
    """ImageJ stores three 16-bit channels as the samples of an RGB page."""
    samples = page.samplesperpixel
    channels = settings.get("channels", samples if settings.get("mode") == "composite" else 1)
    return "C" not in axes and channels == samples > 1


def calibration(header: Header) -> dict[str, Any]:
    """The settings that go with `resolution_options`."""
    settings: dict[str, Any] = {}
    if header.spacing:
        settings["unit"] = _ascii(header.unit or units.PIXEL)
    if "Z" in header.spacing:
        settings["spacing"] = float(header.spacing["Z"])
    if header.time_step:
        settings["finterval"] = float(header.time_step)
    if header.time_unit not in (None, "s"):
        settings["tunit"] = _ascii(str(header.time_unit))
    return settings


def resolution_options(header: Header) -> dict[str, Any]:
    if "X" not in header.spacing:
        return {}
    width = header.spacing["X"]
    return {"resolution": (1 / width, 1 / header.spacing.get("Y", width)), "resolutionunit": 1}


def description(old: Mapping[str, Any], header: Header, axes: str, shape: Sequence[int]) -> str:
    """The old settings, for an array with other axes or another spacing."""
    kept = {
        key: value
        for key, value in old.items()
        if key.islower() and key not in _LAYOUT_KEYS | _CALIBRATION_KEYS
    }
    if "C" in axes:
        kept.setdefault("mode", "composite")
    return imagej_description(shape, axes, rgb="S" in axes, **kept | calibration(header))


def _ascii(unit: str) -> str:
    return unit.replace("µ", "u").replace("Å", r"\u00C5")
