"""JPEG: grey, RGB and CMYK."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from PIL import JpegImagePlugin

from tkma_cli.formats.images import pillow
from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.capacity import JPEG_ROOM
from tkma_cli.formats.images.orientation import exif_orientation, upright
from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.samples import from_frames, interleave
from tkma_cli.runtime.messages import warn

_MP_ENTRIES = 0xB002
_ATTACHMENT = re.compile(rb"MotionPhoto=.1|MicroVideo=.1|HasExtendedXMP")
_MOST_DPI = 65535


@dataclass(frozen=True)
class _Storage:
    segments: bytes  # Photoshop's, with the IPTC caption and credits


def read(stream: BinaryIO, budget: Budget) -> list[Picture]:
    image = JpegImagePlugin.JpegImageFile(stream)
    pillow.reserve(image, budget)
    segments = b"".join(
        b"\xff\xed" + (len(data) + 2).to_bytes(2) + data
        for marker, data in image.applist
        if marker == "APP13"
    )
    metadata = pillow.metadata_of(
        image,
        comment=image.info.get("comment", b""),
        dpi=_dpi(image),
        native=("IPTC data",) if segments else (),
    )
    picture = from_frames(
        pillow.decode(image),
        has_alpha=False,
        colour_space="CMYK" if image.mode == "CMYK" else "RGB",
        lossy=True,
        metadata=metadata,
        storage=_Storage(segments),
    )
    if _has_further_pictures(image) or _ATTACHMENT.search(metadata.xmp):
        warn(
            f"{budget.name}: only the main picture is kept, not what is stored behind it "
            "(such as a depth map, an HDR gain map, a second view or a video)."
        )
    return [upright(picture, exif_orientation(metadata.exif))]


def _dpi(image: JpegImagePlugin.JpegImageFile) -> tuple[float, float] | None:
    """Pillow makes up 72 dpi for EXIF that states none."""
    stated = image.info.get("jfif_unit") in (1, 2) or 282 in image.getexif()
    across, down = map(float, image.info.get("dpi", (0, 0)))
    return (across, down) if stated and across > 0 and down > 0 else None


def _has_further_pictures(image: JpegImagePlugin.JpegImageFile) -> bool:
    """Whether pictures other than previews follow the main one in a multi-picture file."""
    with suppress(SyntaxError, TypeError, KeyError, IndexError):
        index: Any = image._getmp()
        return any("Thumbnail" not in one["Attribute"]["MPType"] for one in index[_MP_ENTRIES][1:])
    return False


def write(pictures: Sequence[Picture], stream: BinaryIO, suffix: str, quality: int | None) -> None:
    (picture,) = pictures
    metadata = picture.metadata
    exif, xmp, comment = (
        data if len(data := getattr(metadata, field)) <= JPEG_ROOM[field] else b""
        for field in ("exif", "xmp", "comment")
    )
    mode = "CMYK" if picture.colour_space == "CMYK" else None
    file = pillow.encode(
        pillow.to_image(interleave(picture, alpha=False)[0], mode),
        ".jpg",
        quality=quality or pillow.LOSSY_QUALITY,
        subsampling="4:4:4",
        icc_profile=metadata.icc,
        exif=exif and pillow.EXIF_LABEL + exif,
        xmp=xmp,
        comment=comment,
        dpi=[min(dots, _MOST_DPI) for dots in metadata.dpi or (0, 0)],
        extra=picture.storage.segments if isinstance(picture.storage, _Storage) else b"",
    )
    stream.write(file)
