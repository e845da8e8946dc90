"""OME-XML, edited as text so that all the rest of it stays as it was."""

import re
from collections.abc import Sequence
from itertools import accumulate
from xml.etree import ElementTree

_PLANE_MAP = re.compile(r"(?:<(\w+:|)TiffData\b[^>]*?(?:/>|>.*?</\1TiffData>)\s*)+", re.DOTALL)
_FILE_IDENTITY = re.compile(r"""(<(?:\w+:)?OME\b[^>]*?)\sUUID=["'][^"']*["']""")


def pixels_attributes(xml: str) -> list[dict[str, str]]:
    """Of each image whose planes are TIFF pages."""
    found = ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")
    return [pixels.attrib for pixels in found if pixels.find("{*}TiffData") is not None]


def for_new_file(xml: str, plane_counts: Sequence[int]) -> str:
    """The description of a file that holds each image's planes in order.

    The old one may name the old file, where readers would go to fetch the noisy pixels.
    """
    runs = zip(accumulate(plane_counts, initial=0), plane_counts, strict=False)

    def plane_map(match: re.Match[str]) -> str:
        first, count = next(runs)
        return f'<{match[1]}TiffData IFD="{first}" PlaneCount="{count}"/>'

    return _FILE_IDENTITY.sub(r"\1", _PLANE_MAP.sub(plane_map, xml), count=1)
