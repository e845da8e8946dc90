"""What an image would lose in a format."""

import numpy as np

from tkma_cli.formats.images.catalogue import (
    BY_SUFFIX,
    FORMATS,
    GIF,
    JPEG,
    JPEG_2000,
    NPY,
    WEBP,
    Format,
)
from tkma_cli.formats.images.picture import ImageFile, Picture
from tkma_cli.formats.images.samples import (
    as_frames,
    is_grey_profile,
    is_translucent,
    photograph_axes,
)

_METADATA_NAMES = {
    "icc": "ICC profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "comment": "comment",
    "dpi": "resolution",
}
_HEADER_NAMES = {
    "spacing": "voxel size",
    "time_step": "time step",
    "channel_names": "channel names",
}
# In JPEG each of these must fit in one segment of 65,533 bytes, with its label.
JPEG_ROOM = {"exif": 65527, "xmp": 65504, "comment": 65533}


def obstacle(image: ImageFile, suffix: str) -> str | None:
    """The part of the image itself that such a file cannot hold."""
    kind = BY_SUFFIX[suffix]
    is_own = image.suffix in kind.suffixes
    if len(image.pictures) > 1 and not kind.pages:
        return f"{len(image.pictures)} separate pages"
    for picture in image.pictures:
        dtype = picture.pixels.dtype
        if not kind.alpha and is_translucent(picture):
            return "transparency (alpha)"
        if (
            kind is GIF
            and is_translucent(picture)
            and not np.isin(np.asarray(picture.alpha), (0, picture.white or 0)).all()
        ):
            return "partial transparency (alpha)"
        if kind is not NPY and dtype.itemsize > 8:
            return "values of extended precision"
        if not (_holds(kind, dtype) or (is_own and kind.keeps_own_depth and dtype.kind != "f")):
            sort = {"u": "", "i": " signed", "f": " floating-point"}[dtype.kind]
            return f"{8 * dtype.itemsize}-bit{sort} values"
        if not is_own and _long_axes(picture) > kind.most_axes:
            return f"more than {kind.most_axes} axes"
        is_bands = is_own and kind.bands and picture.axes == "YXC"
        if kind.bits and not is_bands and (found := _layout_obstacle(picture, suffix)):
            return found
    return None


def _holds(kind: Format, dtype: np.dtype) -> bool:
    if kind.bits:
        return dtype.kind == "u" and 8 * dtype.itemsize <= kind.bits
    return kind.types is None or f"{dtype.kind}{dtype.itemsize}" in kind.types.split()


def _long_axes(picture: Picture) -> int:
    """Rows and columns count even if there is just one."""
    axes = zip(photograph_axes(picture), picture.shape, strict=True)
    return 2 + sum(length > 1 for axis, length in axes if axis not in "YX")


def _layout_obstacle(picture: Picture, suffix: str) -> str | None:
    kind = BY_SUFFIX[suffix]
    frames = as_frames(picture)
    if picture.animation and not kind.animation:
        return f"an animation of {len(picture.pixels)} frames"
    if frames is None:
        shape = "×".join(map(str, picture.pixels.shape))
        return f"the pages or channels of this {shape} {picture.axes or 'array'}"
    if picture.colour_space != "RGB" and not (picture.colour_space == "CMYK" and kind.cmyk):
        return f"{picture.colour_space} colours"
    if picture.colour_space == "RGB" and frames.shape[-1] == 4 and not kind.alpha:
        return "a fourth channel (alpha)"
    if max(frames.shape[1:3]) > kind.longest_side:
        return f"a side longer than {kind.longest_side:,} pixels"
    if suffix in (".pgm", ".pbm") and frames.shape[-1] > 1:
        return "colour"
    if suffix == ".pbm" and picture.white != 1:
        return "shades of grey"
    return None


def able_suffixes(image: ImageFile) -> str:
    able = [
        kind.suffixes[0]
        for kind in FORMATS
        if not (kind.library or obstacle(image, kind.suffixes[0]))
    ]
    return " or ".join(filter(None, [", ".join(able[:-1]), able[-1]]))


def losses(image: ImageFile, kind: Format) -> list[str]:
    """Names of what the format has no place for, though it can show the image."""
    lost: list[str] = []
    for picture in image.pictures:
        is_converted = image.suffix not in kind.suffixes
        keeps_marking = picture.no_data is not None and "no_data" in kind.keeps
        if (
            is_converted
            and picture.missing is not None
            and picture.alpha is None
            and not keeps_marking
        ):
            lost.append("marking of pixels without data")
        if kind is NPY:
            continue  # Whoever asks for a bare array does not expect metadata in it.
        if is_converted or kind is not JPEG_2000:  # That one copies its own boxes.
            lost += [name for key, name in _METADATA_NAMES.items() if _is_lost(picture, key, kind)]
        if is_converted:
            unkept = [key for key in _HEADER_NAMES if key not in kind.keeps]
            lost += [_HEADER_NAMES[key] for key in unkept if getattr(picture, key)]
            lost += picture.metadata.native
        if picture.alpha is not None and not kind.alpha:
            lost.append("alpha channel (which is opaque throughout)")
        if picture.animation and not kind.animation:
            lost.append("frame timing")
    return list(dict.fromkeys(lost))


def _is_lost(picture: Picture, field: str, kind: Format) -> bool:
    value = getattr(picture.metadata, field)
    if not value:
        return False
    if field not in kind.keeps:
        return True
    if field == "icc":
        return kind is WEBP and is_grey_profile(value)
    return kind is JPEG and field in JPEG_ROOM and len(value) > JPEG_ROOM[field]
