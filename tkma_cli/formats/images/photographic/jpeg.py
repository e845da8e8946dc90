"""JPEG: grey, RGB and CMYK. Pillow knows only 8 bits, so libjpeg does the deeper kinds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
from PIL import JpegImagePlugin

from tkma_cli.formats.damage import Damaged
from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.capacity import JPEG_ROOM
from tkma_cli.formats.images.orientation import exif_orientation, upright
from tkma_cli.formats.images.photographic import jpeg_segments, pillow
from tkma_cli.formats.images.photographic.jpeg_segments import END, Frame
from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.samples import from_frames, interleave
from tkma_cli.runtime.messages import warn

_MP_ENTRIES = 0xB002
_ATTACHMENT = re.compile(rb"MotionPhoto=.1|MicroVideo=.1|HasExtendedXMP")
_MOST_DPI = 65535


@dataclass(frozen=True)
class _Storage:
    segments: bytes  # Photoshop's, with the IPTC caption and credits
    frame: Frame


def read(stream: BinaryIO, budget: Budget) -> list[Picture]:
    file = stream.read()
    frame = jpeg_segments.read_frame(file)
    budget.reserve(frame.shape[: 2 + (frame.shape[2] > 1)], 1 + (frame.bits > 8))
    # Told that a deeper file has 8 bits, Pillow still reads its metadata.
    bits_at = frame.start + 4
    shallow = file if frame.bits == 8 else file[:bits_at] + b"\x08" + file[bits_at + 1 :]
    image = JpegImagePlugin.JpegImageFile(BytesIO(shallow))
    segments = b"".join(
        b"\xff\xed" + (len(data) + 2).to_bytes(2) + data
        for marker, data in image.applist
        if marker == "APP13"
    )
    metadata = pillow.metadata_of(
        image.info,
        comment=image.info.get("comment", b""),
        dpi=_dpi(image),
        native=("IPTC data",) if segments else (),
    )
    picture = from_frames(
        _decode_whole(file, frame),
        has_alpha=False,
        white=2**frame.bits - 1,
        colour_space="CMYK" if image.mode == "CMYK" else "RGB",
        lossy=frame.process != jpeg_segments.LOSSLESS,
        metadata=metadata,
        storage=_Storage(segments, frame),
    )
    if _has_further_pictures(image) or _ATTACHMENT.search(metadata.xmp):
        warn(
            f"{budget.name}: only the main picture is kept, not what is stored behind it "
            "(such as a depth map, an HDR gain map, a second view or a video)."
        )
    return [upright(picture, exif_orientation(metadata.exif))]


def _decode(file: bytes, frame: Frame) -> np.ndarray:
    if frame.bits == 8:
        return pillow.decode(JpegImagePlugin.JpegImageFile(BytesIO(file)))
    from imagecodecs import jpeg8_decode

    return jpeg8_decode(file).reshape(1, *frame.shape)


def _decode_whole(file: bytes, frame: Frame) -> np.ndarray:
    """libjpeg makes up the blocks that its data does not reach, and reports no error."""
    values, end = _decode(file, frame), file.find(END, frame.scan_start)
    if end < 0 and frame.bits != 8:
        raise Damaged("it ends too soon")
    ends_grey = (abs(values[0, -1, -1].astype(int) - 2 ** (frame.bits - 1)) <= 1).all()
    is_doubtful = ends_grey or frame.process == jpeg_segments.PROGRESSIVE
    if end > 0 and is_doubtful and frame.process in jpeg_segments.HUFFMAN_CODED:
        # Further bytes before the end marker change the picture only if the decoder wanted more.
        padded = file[:end] + bytes(range(1, 255)) + END
        if not np.array_equal(values, _decode(padded, frame)):
            raise Damaged("part of its picture is missing")
    return values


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
    storage = picture.storage if isinstance(picture.storage, _Storage) else None
    deep = storage.frame if storage and storage.frame.bits > 8 else None
    samples = interleave(picture, alpha=False, white=picture.white if deep else None)[0]
    quality = quality or pillow.LOSSY_QUALITY
    # For a deep picture, this file only carries the metadata.
    file = pillow.encode(
        pillow.to_image(samples[:1, :1].astype(np.uint8) if deep else samples, mode),
        ".jpg",
        quality=quality,
        subsampling="4:4:4",
        icc_profile=metadata.icc,
        exif=exif and pillow.EXIF_LABEL + exif,
        xmp=xmp,
        comment=comment,
        dpi=[min(dots, _MOST_DPI) for dots in metadata.dpi or (0, 0)],
        extra=storage.segments if storage else b"",
    )
    if deep:
        from imagecodecs import jpeg8_encode

        is_lossless = deep.process == jpeg_segments.LOSSLESS
        samples = np.ascontiguousarray(samples)
        coded = jpeg8_encode(
            samples, quality, lossless=is_lossless, bitspersample=deep.bits, subsampling="444"
        )
        file = bytes(coded[:2]) + jpeg_segments.metadata_segments(file) + coded[2:]
    stream.write(file)
