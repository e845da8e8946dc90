"""What a file holds, in terms that every format shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

INCHES_PER_METRE = 1 / 0.0254


class Unreadable(Exception):
    """A format's reason for refusing a file. `read_image` puts the file's name before it."""


@dataclass(frozen=True)
class Metadata:
    """What can pass from one format to another, and the names of what cannot."""

    icc: bytes = b""
    exif: bytes = b""  # from its TIFF header on
    xmp: bytes = b""
    comment: bytes = b""
    dpi: tuple[float, float] | None = None  # across, down
    native: tuple[str, ...] = ()  # kept only in the file's own format


@dataclass(frozen=True)
class Animation:
    durations: tuple[float, ...]  # milliseconds
    plays: int  # 0 is for ever


@dataclass(frozen=True)
class Picture:
    """One array of values to denoise: upright, without alpha, a palette expanded to its colours.

    `axes` has a letter for each dimension: Y and X; Z, depth; T, time or unrelated frames;
    C, channels or bands; S, the colour samples of a photograph; Q where the file does not say.
    T and Q may repeat. A bare array has no letters. `pixels` may be read-only.
    """

    pixels: np.ndarray
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)  # by axis, all in one unit
    missing: np.ndarray | None = None  # no data or fully transparent; broadcasts to `pixels`
    white: float | None = None  # full scale; None for floats

    alpha: np.ndarray | None = None  # on the scale of `pixels`, and broadcasts to them
    colour_space: str = "RGB"  # of the S axis
    lossy: bool = False
    animation: Animation | None = None
    metadata: Metadata = Metadata()
    storage: Any = None  # what the format that read it needs to write it back alike


@dataclass(frozen=True)
class ImageFile:
    pictures: Sequence[Picture]
    suffix: str  # the usual extension of the format, which is found from the content
