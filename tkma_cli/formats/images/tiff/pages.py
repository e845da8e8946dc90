"""How an array is cut into the pages of a TIFF, and the tags that each page gets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC

from tkma_cli.formats.images.picture import Header
from tkma_cli.formats.images.tiff import tags
from tkma_cli.formats.images.tiff.samples import has_palette
from tkma_cli.formats.images.tiff.stack import PageStack
from tkma_cli.runtime.messages import note, warn

Options = dict[str, Any]

# The least and largest sample, and the no-data value: they hold only for the old samples.
_ABOUT_SAMPLES = (280, 281, 340, 341, tags.NO_DATA)


@dataclass(frozen=True)
class Content:
    """An array to write, with any alpha as the last sample of its S axis."""

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    header: Header
    stack: PageStack | None = None  # where it came from, if that is a TIFF
    has_alpha: bool = False
    colour_space: str = "RGB"

    @property
    def has_new_spacing(self) -> bool:
        return self.header.spacing != (self.stack.header.spacing if self.stack else {})


@dataclass(frozen=True)
class Pages:
    """An array, transposed by `order`, is cut into pages of shape `page`."""

    content: Content
    order: tuple[int, ...]
    page: tuple[int, ...]
    page_axes: str  # YX, with S for samples and Z for depth
    options: Sequence[Options]  # for TiffWriter.write: one for all pages, or one for each

    @property
    def axes(self) -> str:
        return "".join(self.content.axes[axis] for axis in self.order)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.content.shape[axis] for axis in self.order)

    @property
    def count(self) -> int:
        return math.prod(self.shape) // math.prod(self.page)


def pages_as_stored(content: Content) -> Pages:
    stack = content.stack
    assert stack is not None
    order = tuple(range(len(content.shape)))
    if has_palette(stack):
        return cut_pages(content, order, "YXS" if content.axes.endswith("S") else "YX")
    return Pages(content, order, stack.page.shape, stack.page.axes, _own_options(content, stack))


def cut_pages(content: Content, order: tuple[int, ...], page_axes: str) -> Pages:
    """Pages that are made of the last axes in this order."""
    page = tuple(content.shape[axis] for axis in order[-len(page_axes) :])
    if "S" in page_axes and page[page_axes.index("S")] == 1:
        page = tuple(n for n, axis in zip(page, page_axes, strict=True) if axis != "S")
        page_axes = "YX"
    pages, stack = Pages(content, order, page, page_axes, ()), content.stack
    is_reordered = order != tuple(sorted(order))
    if is_reordered:
        note(f"The output's axes are in the order {pages.axes}.")
    if stack is None:
        return replace(pages, options=[_new_options(content) | _sample_options(pages)])
    every = _own_options(content, stack)
    if is_reordered or pages.count != stack.shape_of_pages[0]:
        if stack.has_frame_tags:
            warn(f"{stack.name}: its per-frame tags are left out, as the output has other pages.")
        every = every[:1]
    if is_reordered or page != stack.page.shape or has_palette(stack):
        tile = every[0]["tile"] and every[0]["tile"][-2:]
        changes = _sample_options(pages) | {"volumetric": False, "tile": tile}
        every = [options | changes for options in every]
    return replace(pages, options=every)


def _sample_options(pages: Pages) -> Options:
    content, axes = pages.content, pages.page_axes
    samples = pages.page[axes.index("S")] if "S" in axes else 1
    has_alpha = content.has_alpha and samples > 1
    photometric, colours = "minisblack", 1
    if "S" in content.axes and samples - has_alpha in (3, 4):
        spaces = {"CMYK": ("separated", 4), "Lab": ("cielab", 3)}
        photometric, colours = spaces.get(content.colour_space, ("rgb", 3))
        has_alpha |= samples > colours  # The fourth sample of a bare array
    extras = [EXTRASAMPLE.UNSPECIFIED] * (samples - colours - has_alpha)
    return {
        "photometric": photometric,
        "planarconfig": {"YXS": "contig", "SYX": "separate"}.get(axes),
        "extrasamples": extras + [EXTRASAMPLE.UNASSALPHA] * has_alpha or None,
        "colormap": None,
    }


def _new_options(content: Content) -> Options:
    header, xmp = content.header, content.header.metadata.xmp
    extras: list[tags.Tag] = [(tags.XMP, DATATYPE.BYTE, len(xmp), xmp, True)] if xmp else []
    if header.no_data:
        extras.append(tags.no_data_tag(header.no_data, content.dtype))
    return {
        "iccprofile": header.metadata.icc or None,
        "resolution": header.metadata.dpi,
        "extratags": extras,
        "metadata": None,
        "software": False,
    }


def _own_options(content: Content, stack: PageStack) -> list[Options]:
    """The stack's options, for its samples as they now are."""
    if has_palette(stack):
        every = [tags.without_tags(options, _ABOUT_SAMPLES) for options in stack.options]
        if stack.style != "imagej":  # ImageJ's description holds for any colours.
            every = list(map(tags.without_layout, every))
        return [options | {"bitspersample": None} for options in every]
    if content.dtype != stack.series.dtype.newbyteorder("="):
        return [_for_floats(options, content) for options in stack.options]
    return list(stack.options)


def _for_floats(options: Options, content: Content) -> Options:
    assert content.stack is not None
    options = tags.without_tags(options, _ABOUT_SAMPLES) | {"bitspersample": None}
    if no_data := content.stack.header.no_data:
        options["extratags"].append(tags.no_data_tag(no_data, content.dtype))
    if content.stack.series.dtype.kind == "f":
        return options
    if options["photometric"] in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    table, options["colormap"] = options["colormap"], None
    if table is not None and table.shape == (3, 256):  # ImageJ tints floats by this tag too.
        options["extratags"].append((tags.COLOUR_MAP, DATATYPE.SHORT, 768, table.ravel(), True))
    if extras := options["extrasamples"]:
        options["extrasamples"] = [kind and EXTRASAMPLE.UNASSALPHA for kind in extras]
    return options
