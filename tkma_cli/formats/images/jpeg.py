"""JPEG: grey, RGB and CMYK."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from PIL import JpegImagePlugin

from tkma_cli.formats.images import pillow
from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.capacity import JPEG_SEGMENT_BYTES
from tkma_cli.formats.images.orientation import exif_orientation, upright
from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.samples import from_frames, interleave
from tkma_cli.runtime.messages import warn

_MP_ENTRIES = 0xB002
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
    if further := _further_pictures(image):
        warn(
            f"{budget.name}: only the main picture is kept, not the {further} stored behind it "
            "(such as a depth map, an HDR gain map or a second view)."
        )
    return [upright(picture, exif_orientation(metadata.exif))]


def _dpi(image: JpegImagePlugin.JpegImageFile) -> tuple[float, float] | None:
    """Pillow makes up 72 dpi for EXIF that states none."""
    stated = image.info.get("jfif_unit") in (1, 2) or 282 in image.getexif()
    across, down = map(float, image.info.get("dpi", (0, 0)))
    return (across, down) if stated and across > 0 and down > 0 else None


def _further_pictures(image: JpegImagePlugin.JpegImageFile) -> int:
    """How many pictures other than previews follow the main one in a multi-picture file."""
    with suppress(SyntaxError, TypeError, KeyError, IndexError):
        index: Any = image._getmp()
        return sum("Thumbnail" not in one["Attribute"]["MPType"] for one in index[_MP_ENTRIES][1:])
    return 0


def write(pictures: Sequence[Picture], stream: BinaryIO, suffix: str, quality: int | None) -> None:
    (picture,) = pictures
    metadata = picture.metadata
    exif, xmp, comment = (
        data if len(data) <= JPEG_SEGMENT_BYTES else b""
        for data in (metadata.exif, metadata.xmp, metadata.comment)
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
