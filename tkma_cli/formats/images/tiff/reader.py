"""Decoding a TIFF's stacks into pictures."""

from dataclasses import replace
from typing import BinaryIO

from tifffile import TiffFile

from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.orientation import upright
from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.tiff.layout import describe, open_tiff
from tkma_cli.formats.images.tiff.samples import Stored, has_palette, to_picture
from tkma_cli.formats.images.tiff.stack import PageStack, require_whole
from tkma_cli.runtime.messages import warn

# EXIF, GPS, make, model, artist and copyright.
_EXIF_TAGS = (34665, 34853, 271, 272, 315, 33432)


def read(stream: BinaryIO, budget: Budget) -> list[Picture]:
    with open_tiff(stream, budget.name) as tiff:
        stacks = describe(tiff, budget.name)
        for stack in stacks:
            shape = (*stack.shape, 3) if has_palette(stack) else stack.shape
            budget.reserve(shape, stack.series.dtype.itemsize)
            require_whole(stack)
        stacks[0] = with_exif(stacks[0], tiff, stream, budget.name)
        return list(map(_read_stack, stacks))


def _read_stack(stack: PageStack) -> Picture:
    samples = stack.series.asarray().reshape(stack.shape)
    mask = None if stack.mask is None else stack.mask.asarray() != 0
    return upright(to_picture(Stored(stack, samples, mask)), stack.orientation)


def with_exif(stack: PageStack, tiff: TiffFile, stream: BinaryIO, name: str) -> PageStack:
    """The stack with the first page's EXIF data in its header."""
    if not any(code in tiff.pages.first.tags for code in _EXIF_TAGS):
        return stack
    from tkma_cli.formats.images.tiff import exif_directories

    try:
        metadata = replace(stack.header.metadata, exif=exif_directories.extract(tiff, stream))
    except exif_directories.DAMAGE:
        warn(f"{name}: its EXIF data cannot be read, and is left out.")
        return stack
    return replace(stack, header=replace(stack.header, metadata=metadata))
