"""What an image would lose in a format."""

from tkma_cli.formats.images.catalogue import BY_SUFFIX, FORMATS, JPEG, NPY, WEBP, Format
from tkma_cli.formats.images.picture import ImageFile, Picture
from tkma_cli.formats.images.samples import as_frames, is_grey_profile, is_translucent

_METADATA_NAMES = {
    "icc": "ICC profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "comment": "comment",
    "dpi": "resolution",
}
# In JPEG each of these must fit in one segment of 65,533 bytes, with its label.
JPEG_ROOM = {"exif": 65527, "xmp": 65504, "comment": 65533}


def obstacle(image: ImageFile, suffix: str) -> str | None:
    """The part of the image itself that such a file cannot hold."""
    kind = BY_SUFFIX[suffix]
    if len(image.pictures) > 1 and not kind.pages:
        return f"{len(image.pictures)} separate pages"
    for picture in image.pictures:
        if not kind.alpha and is_translucent(picture):
            return "transparency (alpha)"
        if kind is not NPY and picture.pixels.itemsize > 8:
            return "values of extended precision"
        if kind.bits and (found := _depth_obstacle(picture, kind.bits)):
            return found
        if kind.bits and (found := _layout_obstacle(picture, suffix)):
            return found
    return None


def _depth_obstacle(picture: Picture, bits: int) -> str | None:
    dtype = picture.pixels.dtype
    if dtype.kind == "u" and 8 * dtype.itemsize <= bits:
        return None
    sort = {"u": "", "i": " signed", "f": " floating-point"}[dtype.kind]
    return f"{8 * dtype.itemsize}-bit{sort} values"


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
    able = [kind.suffixes[0] for kind in FORMATS if not obstacle(image, kind.suffixes[0])]
    return " or ".join(filter(None, [", ".join(able[:-1]), able[-1]]))


def losses(image: ImageFile, kind: Format) -> list[str]:
    """Names of what the format has no place for, though it can show the image."""
    lost: list[str] = []
    for picture in image.pictures:
        is_converted = image.suffix not in kind.suffixes
        if is_converted and picture.missing is not None and picture.alpha is None:
            lost.append("marking of pixels without data")
        if kind is NPY:
            continue  # Whoever asks for a bare array does not expect metadata in it.
        lost += [name for field, name in _METADATA_NAMES.items() if _is_lost(picture, field, kind)]
        if is_converted:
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
