"""OME-XML. A file's own is edited as text, so that all the rest of it stays as it was."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import OmeXml

from tkma_cli.formats.images.picture import Header
from tkma_cli.formats.images.tiff import units

_PIXELS = re.compile(r"(<(\w+:|)Pixels\b[^>]*)(?<!/)(>.*?</\2Pixels>)", re.DOTALL)
_PLANE_MAP = re.compile(r"(?:<(\w+:|)TiffData\b[^>]*?(?:/>|>.*?</\1TiffData>)\s*)+", re.DOTALL)
_FILE_IDENTITY = re.compile(r"""(<(?:\w+:)?OME\b[^>]*?)\sUUID=["'][^"']*["']""")
_STRUCTURE = {"Image", "Pixels", "Channel", "TiffData", "LightPath", "MetadataOnly"}
_READ_ATTRIBUTES = {"ID", "Name", "Color", "SamplesPerPixel"}


@dataclass(frozen=True)
class Image:
    """One array of a file that is being written."""

    axes: str  # of T, C and Z each at most once, then YX, YXS or SYX
    shape: tuple[int, ...]
    dtype: np.dtype
    header: Header
    planes: int


def read_headers(xml: str) -> list[tuple[dict[str, Any], list[str]]]:
    """For each image with planes in the file: a header's fields, and what else is said of it."""
    root = ElementTree.fromstring(xml)
    return [
        (_fields(pixels), list(dict.fromkeys(_unread(root, image, pixels))))
        for image in root.iterfind("{*}Image")
        for pixels in image.iterfind("{*}Pixels")
        if pixels.find("{*}TiffData") is not None
    ]


def _fields(pixels: ElementTree.Element) -> dict[str, Any]:
    sizes = {
        axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    }
    fields = units.spacing_fields(sizes)
    fields |= units.time_fields(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    channels = pixels.findall("{*}Channel")
    if any(names := tuple(channel.get("Name", "") for channel in channels)):
        fields["channel_names"] = names
    colours = [channel.get("Color", "-1") for channel in channels]  # signed RGBA; white by default
    if set(colours) - {"-1"} and all(re.fullmatch(r"-?\d+", colour) for colour in colours):
        fields["channel_colours"] = tuple(f"{int(one) % 2**32 >> 8:06X}" for one in colours)
    return fields


def _unread(
    root: ElementTree.Element, image: ElementTree.Element, pixels: ElementTree.Element
) -> Iterator[str]:
    if not re.fullmatch(r"(Image\d+)?", image.get("Name", "")):
        yield "Name"
    channels = pixels.findall("{*}Channel")
    for element in (root, image, pixels, *channels):
        names = (child.tag.rpartition("}")[2] for child in element)
        yield from (name for name in names if name not in _STRUCTURE)
    yield from (name for one in channels for name in one.attrib if name not in _READ_ATTRIBUTES)


def holds(dtype: np.dtype) -> bool:
    return dtype.itemsize in (4, 8) if dtype.kind == "f" else dtype.itemsize <= 4


def create(images: Sequence[Image]) -> str:
    document = OmeXml(Creator="tkma")
    for image in images:
        length = dict(zip(image.axes, image.shape, strict=True))
        samples = (1, length.get("S", 1)) if image.axes[-1] == "S" else (length.get("S", 1), 1)
        stored = (image.planes, samples[0], 1, length["Y"], length["X"], samples[1])
        metadata = _new_metadata(image.header, length.get("C", 1))
        document.addimage(image.dtype, image.shape, stored, axes=image.axes, **metadata)
    return document.tostring(declaration=True)


def _new_metadata(header: Header, channels: int) -> dict[str, Any]:
    metadata = _size_attributes(header)
    if header.time_step:
        metadata |= {"TimeIncrement": header.time_step}
        metadata |= {"TimeIncrementUnit": header.time_unit or "s"}
    if comment := header.metadata.comment.decode(errors="replace"):
        metadata["Description"] = re.sub(r"[\0-\x08\x0b-\x1f]", "", comment)  # XML forbids these.
    colours = [
        int.from_bytes(bytes.fromhex(colour + "FF"), signed=True)
        for colour in header.channel_colours
    ]
    listed: dict[str, Any] = {"Name": list(header.channel_names), "Color": colours}
    return metadata | {"Channel": {key: one for key, one in listed.items() if len(one) == channels}}


def _size_attributes(header: Header) -> dict[str, Any]:
    return {
        f"PhysicalSize{axis}{ending}": value
        for axis, step in header.spacing.items()
        for ending, value in (("", step), ("Unit", header.unit or units.PIXEL))
    }


def update(xml: str, images: Sequence[Image]) -> str:
    """A file's description, for a copy that holds each image's planes in order.

    The old one may name the old file, where readers would go to fetch the noisy pixels.
    """
    firsts = accumulate((image.planes for image in images), initial=0)
    waiting = zip(images, firsts, strict=False)

    def edited(match: re.Match[str]) -> str:
        start, prefix, content = match.groups()
        if not _PLANE_MAP.search(content):
            return match[0]
        image, first = next(waiting)
        plane_map = f'<{prefix}TiffData IFD="{first}" PlaneCount="{image.planes}"/>'
        return _with_attributes(start, _changes(start, image)) + _PLANE_MAP.sub(plane_map, content)

    return _FILE_IDENTITY.sub(r"\1", _PIXELS.sub(edited, xml), count=1)


def _changes(start_tag: str, image: Image) -> dict[str, Any]:
    """The attributes of a Pixels element that no longer hold."""
    old = ElementTree.Element("Pixels", dict(re.findall(r"""(\w+)=["']([^"']*)""", start_tag)))
    changes: dict[str, Any] = {}
    if image.dtype == np.float32 and old.get("Type") != "float":
        changes = {"Type": "float", "SignificantBits": 32}
    sizes = _fields(old).get("spacing", {})
    if not all(math.isclose(sizes.get(a, 0), step) for a, step in image.header.spacing.items()):
        changes |= _size_attributes(image.header)
    return changes


def _with_attributes(start_tag: str, attributes: dict[str, Any]) -> str:
    for name, value in attributes.items():
        start_tag = re.sub(rf"""\s{name}=["'][^"']*["']""", "", start_tag) + f' {name}="{value}"'
    return start_tag
