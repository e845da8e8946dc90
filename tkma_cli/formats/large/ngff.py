"""What Zarr's dimension names and OME-Zarr's attributes say of an image."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from tkma_cli.formats.images.tiff.spacing import ome_spacing

Attributes = Mapping[str, Any]

_NAMES = {
    "T": ("t", "time", "frame"),
    "C": ("c", "channel", "band"),
    "Z": ("z", "depth"),
    "Y": ("y", "row", "lat", "latitude"),
    "X": ("x", "column", "lon", "longitude"),
    "S": ("s", "rgb"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_SYMBOLS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "inch": "in",
}
_UNITS = {symbol: name for name, symbol in _SYMBOLS.items()}


def axis_letters(names: Sequence[str | None] | None) -> str:
    """Q for a name that is not known, and no letters at all unless Y and X are among them."""
    letters = "".join(_LETTERS.get(str(name).lower(), "Q") for name in names or ())
    single = letters.replace("Q", "").replace("T", "")
    return letters if {"Y", "X"} <= set(single) and len(set(single)) == len(single) else ""


def dimension_names(axes: str) -> list[str | None] | None:
    names = [a.lower() if a != "Q" and axes.count(a) == 1 else None for a in axes]
    return names or None


def multiscales(attributes: Attributes) -> list[Any]:
    """Version 0.5 keeps them under `ome`, and earlier ones at the top."""
    return attributes.get("ome", attributes).get("multiscales") or []


def level_paths(attributes: Attributes) -> list[str]:
    return [dataset["path"] for dataset in multiscales(attributes)[0]["datasets"]]


def level_scales(attributes: Attributes) -> list[list[float] | None]:
    return [_scale(dataset) for dataset in multiscales(attributes)[0]["datasets"]]


def geometry(attributes: Attributes) -> tuple[str, dict[str, float], str | None]:
    """The axes, the spacing and its unit."""
    image = multiscales(attributes)[0]
    # Before 0.4, axes were bare names, and before 0.3 always these five.
    axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", "tczyx")]
    letters = axis_letters([_usual_name(axis, axes) for axis in axes])
    first, shared = _scale(image["datasets"][0]), _scale(image)
    if first is None or not letters:
        return letters, {}, None
    sizes: dict[str, Any] = {}
    for letter, axis, step, factor in zip(
        letters, axes, first, shared or [1] * len(axes), strict=True
    ):
        sizes[f"PhysicalSize{letter}"] = step * factor
        if "unit" in axis:
            sizes[f"PhysicalSize{letter}Unit"] = _SYMBOLS.get(axis["unit"], axis["unit"])
    return letters, ome_spacing(sizes, letters), unit_symbol(sizes.get("PhysicalSizeXUnit"))


def unit_symbol(unit: object) -> str | None:
    if unit in ("um", "μm", r"\u00B5m", "micron", "microns"):
        return "µm"
    return _SYMBOLS.get(str(unit), str(unit) if unit in _UNITS else None)


def after_rebuilding(attributes: Attributes) -> dict[str, Any]:
    """The attributes of a copy whose first pyramid is made of means, and that has no other."""
    copy = deepcopy(dict(attributes))
    images = multiscales(copy)
    del images[1:]
    if len(images[0]["datasets"]) > 1:
        images[0]["type"] = "mean"
        images[0].pop("metadata", None)
    return copy


def can_describe(axes: str) -> bool:
    return axes.endswith("YX") and axes == "".join(a for a in "TCZYX" if a in axes)


def describe(axes: str, spacing: Mapping[str, float], unit: str | None) -> dict[str, Any]:
    """The attributes, in version 0.5, of an image with the single level `0`."""
    described = [
        {"name": letter.lower(), "type": _TYPES[letter]}
        | ({"unit": _UNITS[unit]} if unit and letter in spacing else {})
        for letter in axes
    ]
    scale = {"type": "scale", "scale": [float(spacing.get(letter, 1)) for letter in axes]}
    image = {"axes": described, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    return {"ome": {"version": "0.5", "multiscales": [image]}}


def _usual_name(axis: Attributes, axes: Sequence[Attributes]) -> str:
    """Names are free in OME-Zarr, so an unusual one gives way to the axis's type and place."""
    if axis["name"].lower() in _LETTERS:
        return axis["name"]
    if axis.get("type") != "space":
        return axis.get("type", "")
    space = [other for other in axes if other.get("type") == "space"]
    return "zyx"[space.index(axis) - len(space)]


def _scale(holder: Attributes) -> list[float] | None:
    steps = holder.get("coordinateTransformations") or []
    return next((step["scale"] for step in steps if "scale" in step), None)
