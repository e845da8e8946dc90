"""Decoding a TIFF's stacks into pictures, with the metadata that other formats can hold."""

from dataclasses import replace
from typing import BinaryIO

from tifffile import TiffFile

from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.orientation import upright
from tkma_cli.formats.images.picture import Metadata, Picture
from tkma_cli.formats.images.tiff import tags
from tkma_cli.formats.images.tiff.layout import describe, open_tiff
from tkma_cli.formats.images.tiff.samples import Stored, has_palette, to_picture
from tkma_cli.formats.images.tiff.spacing import resolution
from tkma_cli.formats.images.tiff.stack import Stack, require_whole
from tkma_cli.runtime.messages import warn

_UNITS_PER_INCH = {2: 1, 3: 2.54}
# EXIF, GPS, make, model, artist and copyright.
_EXIF_TAGS = (34665, 34853, 271, 272, 315, 33432)
_NATIVE_TAGS = {
    33723: "IPTC data",
    33922: "GeoTIFF tags",
    34264: "GeoTIFF tags",
    34735: "GeoTIFF tags",
}
_NATIVE_KINDS = {"imagej": "ImageJ settings", "ome": "OME description"}


def read(stream: BinaryIO, budget: Budget) -> list[Picture]:
    with open_tiff(stream, budget.name) as tiff:
        stacks = describe(tiff, budget.name)
        for stack in stacks:
            shape = (*stack.shape, 3) if has_palette(stack) else stack.shape
            budget.reserve(shape, stack.series.dtype.itemsize)
            require_whole(stack)
        has_exif = any(code in tiff.pages.first.tags for code in _EXIF_TAGS)
        exif = _read_exif(tiff, stream, budget.name) if has_exif else b""
        return [_read_stack(stack, b"" if index else exif) for index, stack in enumerate(stacks)]


def _read_stack(stack: Stack, exif: bytes) -> Picture:
    samples = stack.series.asarray().reshape(stack.shape)
    mask = None if stack.mask is None else stack.mask.asarray() != 0
    stored = Stored(stack, samples, mask, exif)
    picture = replace(to_picture(stored), metadata=_metadata(stack, exif), storage=stored)
    return upright(picture, stack.orientation)


def _read_exif(tiff: TiffFile, stream: BinaryIO, name: str) -> bytes:
    from tkma_cli.formats.images.tiff import exif_directories

    try:
        return exif_directories.extract(tiff, stream)
    except exif_directories.DAMAGE:
        warn(f"{name}: its EXIF data cannot be read, and is left out.")
        return b""


def _metadata(stack: Stack, exif: bytes) -> Metadata:
    page, kind = stack.page, stack.series.kind
    native = [name for code, name in _NATIVE_TAGS.items() if code in page.tags]
    if kind in _NATIVE_KINDS:
        native.append(_NATIVE_KINDS[kind])
    description = tags.raw_text(page, tags.DESCRIPTION)
    is_comment = kind == "generic" and not tags.SHAPE_NOTE.match(description)
    dots, per_inch = resolution(page), _UNITS_PER_INCH.get(page.resolutionunit)
    return Metadata(
        icc=page.iccprofile or b"",
        exif=exif,
        xmp=tags.raw_text(page, tags.XMP),
        comment=description if is_comment else b"",
        dpi=(dots[0] * per_inch, dots[1] * per_inch) if dots and per_inch else None,
        native=tuple(native),
    )
