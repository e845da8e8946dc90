"""Writing TIFF: a TIFF's own picture as it was stored, and any other plainly."""

from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from tifffile import TiffWriter

from tkma_cli.formats.images.orientation import turn_back
from tkma_cli.formats.images.picture import Metadata, Picture
from tkma_cli.formats.images.samples import full_scale, photograph_axes, rescale, with_alpha
from tkma_cli.formats.images.tiff import tags
from tkma_cli.formats.images.tiff.samples import Stored, axes_without_alpha, has_palette, to_samples
from tkma_cli.runtime.messages import warn

# An array, and the keywords that `TiffWriter.write` takes with it.
Part = tuple[np.ndarray, dict[str, Any]]

# Classic TIFF addresses 4 GiB. The margin is for tags, and for LZW's growth on noise.
_MOST_CLASSIC_BYTES = 2**32 - 2**26
_WORST_GROWTH = 1.5
_BYTE = 1
_NOT_FOR_COLOURS = (tags.NO_DATA, 280, 281, 340, 341)  # in terms of palette indices


def write(pictures: Sequence[Picture], stream: BinaryIO, suffix: str, quality: int | None) -> None:
    parts = [part for picture in pictures for part in _parts(picture)]
    stored = pictures[0].storage if isinstance(pictures[0].storage, Stored) else None
    source = stored.stack.page.parent if stored else None
    exif = stored.exif if stored else pictures[0].metadata.exif
    exif_tags = _exif_tags(exif, with_text=not stored) if exif else []
    samples, options = parts[0]
    if options.get("description"):
        exif_tags = [tag for tag in exif_tags if tag[0] != tags.DESCRIPTION]
    parts[0] = samples, options | {"extratags": [*options["extratags"], *exif_tags]}

    is_big = bool(source and source.is_bigtiff) or suffix in (".btf", ".tf8") or _is_big(parts)
    with TiffWriter(stream, bigtiff=is_big, byteorder=source.byteorder if source else None) as tiff:
        for samples, options in parts:
            tiff.write(samples, **options)
    if exif_tags:
        from tkma_cli.formats.images.tiff import exif_directories

        exif_directories.append(exif, stream)


def _is_big(parts: Sequence[Part]) -> bool:
    sizes = (
        samples.nbytes * (_WORST_GROWTH if options.get("compression", 1) > 1 else 1)
        for samples, options in parts
    )
    return sum(sizes) > _MOST_CLASSIC_BYTES


def _exif_tags(exif: bytes, *, with_text: bool) -> list[tags.Tag]:
    from tkma_cli.formats.images.tiff import exif_directories

    try:
        return exif_directories.pointer_tags(exif) + (
            exif_directories.text_tags(exif) if with_text else []
        )
    except exif_directories.DAMAGE:
        warn("The EXIF data is damaged, and is left out of the TIFF.")
        return []


def _parts(picture: Picture) -> Iterator[Part]:
    if not isinstance(picture.storage, Stored):
        yield _plain_part(picture)
        return
    stored, stack = picture.storage, picture.storage.stack
    axes = axes_without_alpha(stack)
    if has_palette(stack):
        samples = picture.pixels if picture.alpha is None else with_alpha(picture)
        samples = turn_back(samples, axes, stack.orientation)
        pages = samples.reshape(-1, *samples.shape[-3:])
        every = [_as_colours(one, pages) for one in stack.page_options or [stack.options]]
    else:
        pixels = turn_back(picture.pixels, axes, stack.orientation)
        pages = to_samples(stored, pixels).reshape(stack.shape_of_pages)
        every = list(stack.page_options or [stack.options])
    if len(every) == len(pages):
        yield from zip(pages, every, strict=True)
    else:
        yield pages, every[0]
    if stored.mask is not None:
        options = {"subfiletype": 4, "compression": 8, "metadata": None, "software": False}
        yield stored.mask, options


def _as_colours(options: dict[str, Any], pages: np.ndarray) -> dict[str, Any]:
    """A palette page's options, for the colours that it has been expanded to."""
    kept = [
        tag
        for tag in options["extratags"]
        if tag[0] not in _NOT_FOR_COLOURS
        and not (tag[0] == tags.DESCRIPTION and tags.SHAPE_NOTE.match(tag[3]))
    ]
    return options | {
        "photometric": "rgb",
        "planarconfig": "contig",
        "extrasamples": ["unassalpha"] if pages.shape[-1] == 4 else None,
        "colormap": None,
        "bitspersample": None,
        "extratags": kept,
    }


def _plain_part(picture: Picture) -> Part:
    axes, samples = photograph_axes(picture), np.atleast_2d(picture.pixels)
    colours = samples.shape[axes.index("S")] if "S" in axes else 1
    if picture.alpha is not None:
        samples, axes = with_alpha(picture), axes.removesuffix("S") + "S"
    if picture.white == 1 and samples.ndim == 2:
        samples = samples.astype(bool)
    else:
        samples = rescale(samples, picture.white, full_scale(samples.dtype))
    options = _metadata_options(picture.metadata) | {"photometric": "minisblack"}
    if colours in (3, 4) and axes.endswith(("YXS", "SYX")):
        options["photometric"] = "separated" if picture.colour_space == "CMYK" else "rgb"
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if picture.alpha is not None:
        options |= {"extrasamples": ["unassalpha"], "planarconfig": "contig"}
    if samples.ndim > 2 and axes != "YXS":
        options["metadata"] = {"axes": axes} if picture.axes else {}
    return samples, options


def _metadata_options(metadata: Metadata) -> dict[str, Any]:
    xmp = metadata.xmp
    return {
        "iccprofile": metadata.icc or None,
        "resolution": metadata.dpi,
        "description": metadata.comment or None,
        "extratags": [(tags.XMP, _BYTE, len(xmp), xmp, True)] if xmp else [],
        "metadata": None,
        "software": False,
    }
