"""The formats: how each is recognised, and what it can hold."""

import re
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from tkma_cli.formats.images.picture import Unreadable

SIGNATURE_BYTES = 512


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern
    keeps: tuple[str, ...] = ()  # fields of Metadata
    bits: int | None = None  # of unsigned samples; None is any array of any type
    alpha: bool = False
    cmyk: bool = False
    animation: bool = False
    pages: bool = False
    lossy: bool = False
    longest_side: int = 2**31 - 1

    @property
    def codec(self) -> ModuleType:
        """Has `read(stream, budget)` and `write(pictures, stream, suffix, quality)`."""
        return import_module(f"{__package__}.{self.module}")


_ALL = ("icc", "exif", "xmp", "comment", "dpi")
PNG = Format(
    "PNG", "png", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", _ALL, 16, alpha=True, animation=True
)
JPEG = Format(
    "JPEG",
    "jpeg",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    rb"\xff\xd8\xff",
    _ALL,
    8,
    cmyk=True,
    lossy=True,
    longest_side=65500,
)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff", ".btf", ".tf8"),
    rb"II[*+]\0(?!.{4}CR\x02)|MM\0[*+]",
    _ALL,
    alpha=True,
    pages=True,
)
WEBP = Format(
    "WebP",
    "webp",
    (".webp",),
    rb"RIFF....WEBP",
    ("icc", "exif", "xmp"),
    8,
    alpha=True,
    animation=True,
    lossy=True,
    longest_side=16383,
)
BMP = Format("BMP", "bmp", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", ("icc", "dpi"), 8, alpha=True)
PNM = Format(
    "PNM", "pnm", (".pnm", ".pgm", ".ppm", ".pbm"), rb"P[1-6]\s+[#\d]", ("comment",), 16, pages=True
)
NPY = Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", alpha=True)

FORMATS = (PNG, JPEG, TIFF, WEBP, BMP, PNM, NPY)
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
IMAGE_SUFFIXES = frozenset(BY_SUFFIX)

_CONVERT = "Convert it to PNG or TIFF."
_UNPACK = "Unpack it first."
_READABLE = f"The formats read are {', '.join(kind.name for kind in FORMATS)}."
_OTHER_FILES = (
    (rb"GIF8[79]a", "a GIF image", _CONVERT),
    (rb"....ftypavi[fs]", "an AVIF image", _CONVERT),
    (rb"....ftyp(hei|hev|m[is]f1)", "a HEIC image", _CONVERT),
    (rb"II\*\0....CR|....ftypcrx|FUJIFILM|IIRO|IIU\0", "a camera's raw file", _CONVERT),
    (rb"....ftyp|RIFF....AVI|\x1aE\xdf\xa3", "a video", "Save its frames as PNG or TIFF."),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "a JPEG 2000 image", _CONVERT),
    (rb"\0\0\0\x0cJXL |\xff\x0a", "a JPEG XL image", _CONVERT),
    (rb"8BPS", "a Photoshop document", _CONVERT),
    (rb"v/1\x01", "an OpenEXR image", _CONVERT),
    (rb"P[7Ff]\n", "a PAM or PFM image", _CONVERT),
    (rb".{128}DICM", "a DICOM file", _CONVERT),
    (rb"SIMPLE  =", "a FITS file", _CONVERT),
    (rb"\x89HDF", "an HDF5 file", "Save the array as .npy or TIFF."),
    (rb"%PDF", "a PDF document", _CONVERT),
    (rb".*<svg", "an SVG drawing", _CONVERT),
    (rb"PK\x03\x04", "a ZIP archive (such as .npz or .xlsx)", _UNPACK),
    (rb"\x1f\x8b", "a gzip archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the image with git lfs pull."),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the image itself."),
    (rb"[^\0-\x08\x0e-\x1f]+\Z", "text", "For a table, use tkma complete."),
)


def identify(start: bytes) -> Format:
    """The format of a file that starts so. Any other file is refused as what it seems to be."""
    for kind in FORMATS:
        if re.match(kind.signature, start, re.DOTALL):
            return kind
    for signature, what, way_out in _OTHER_FILES:
        if re.match(signature, start, re.DOTALL):
            raise Unreadable(f"cannot be read as an image: it seems to be {what}. {way_out}")
    raise Unreadable(f"is not an image of a known kind. {_READABLE}")
