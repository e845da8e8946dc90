"""Which description an output TIFF gets (OME, ImageJ or JSON), and the pages that go with it."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tkma_cli.formats.images.picture import Header
from tkma_cli.formats.images.tiff import imagej, ome, tags
from tkma_cli.formats.images.tiff.pages import Content, Pages, cut_pages, pages_as_stored
from tkma_cli.formats.images.tiff.stack import PageStack
from tkma_cli.runtime.messages import warn


def plan_file(contents: Sequence[Content], is_named_ome: bool) -> list[Pages]:
    """A TIFF's own arrays keep their description where it still fits. Others get a new one."""
    first, stack = contents[0], contents[0].stack
    has_new_spacing = any(one.has_new_spacing for one in contents)
    if stack and stack.style == "ome":
        if _fits_own_ome(contents, xml := stack.page.parent.ome_metadata or ""):
            every = list(map(pages_as_stored, contents))
            return [_described(every[0], ome.update(xml, list(map(_ome_image, every)))), *every[1:]]
        return _in_new_ome(contents)
    if is_named_ome:
        return _in_new_ome(contents)
    if stack and stack.style == "imagej":
        if first.dtype.kind == "f" and stack.series.dtype.kind != "f":
            _warn_of_value_calibration(stack)
        has_float_samples = first.dtype.kind == "f" and "S" in pages_as_stored(first).page_axes
        if (has_new_spacing or has_float_samples) and (pages := _in_new_imagej(first, stack)):
            return [pages]
    if stack and not has_new_spacing:
        return list(map(pages_as_stored, contents))
    if any(_is_calibrated(one.header) for one in contents) and all(map(_suits_ome, contents)):
        return _in_new_ome(contents)
    return list(map(_in_json, contents))


def _fits_own_ome(contents: Sequence[Content], xml: str) -> bool:
    return len(ome.read_headers(xml)) == len(contents) and not any(
        one.has_new_spacing and one.stack and one.axes != one.stack.axes for one in contents
    )


def _is_calibrated(header: Header) -> bool:
    return bool(header.spacing or header.time_step or header.channel_names)


def _suits_ome(content: Content) -> bool:
    """Whether OME-TIFF holds the array just as it is."""
    axes = content.axes
    is_in_order = len(set(axes)) == len(axes) and re.fullmatch("[TCZ]*YXS?", axes)
    has_mask = content.stack is not None and content.stack.mask is not None
    return bool(is_in_order) and ome.holds(content.dtype) and not has_mask


def _in_new_ome(contents: Sequence[Content]) -> list[Pages]:
    every = []
    for content in contents:
        if not ome.holds(content.dtype):
            wider = np.dtype(np.float32 if content.dtype.itemsize < 4 else np.float64)
            warn(f"OME-TIFF has no {content.dtype.name}, so the values are written as {wider}.")
            content = replace(content, dtype=wider)
        page_axes = "YXS" if "S" in content.axes else "YX"
        if content.axes.endswith("SYX"):
            page_axes = "SYX"
        outer = [at for at, axis in enumerate(content.axes) if axis not in page_axes]
        if sum(map(content.axes.count, "TQ")) > 1:
            warn("OME-TIFF has one axis of time, so all the axes of frames are joined into it.")
            outer.sort(key=lambda at: content.axes[at] not in "TQ")
        order = (*outer, *map(content.axes.index, page_axes))
        every.append(_without_old_description(cut_pages(content, order, page_axes), "OME-TIFF"))
    return [_described(every[0], ome.create(list(map(_ome_image, every)))), *every[1:]]


def _ome_image(pages: Pages) -> ome.Image:
    lengths: dict[str, int] = {}
    for axis, length in zip(pages.axes.replace("Q", "T"), pages.shape, strict=True):
        lengths[axis] = lengths.get(axis, 1) * length
    content = pages.content
    shape = tuple(lengths.values())
    return ome.Image("".join(lengths), shape, content.dtype, content.header, pages.count)


def _in_new_imagej(content: Content, stack: PageStack) -> Pages | None:
    """None if ImageJ has no such axes. It reads floats only as planes, one for each colour."""
    axes = content.axes.replace("S", "C") if content.dtype.kind == "f" else content.axes
    axes = axes.replace("Q", "T")
    if len(set(axes)) < len(axes):
        return None
    order = tuple(axes.index(axis) for axis in imagej.ORDER if axis in axes)
    pages = cut_pages(replace(content, axes=axes), order, "YXS" if "S" in axes else "YX")
    old = stack.page.parent.imagej_metadata or {}
    text = imagej.description(old, content.header, pages.axes, pages.shape)
    return _described(_with_resolution(pages), text)


def _warn_of_value_calibration(stack: PageStack) -> None:
    if "cf" in (stack.page.parent.imagej_metadata or {}):
        warn(f"{stack.name}: ImageJ will not apply its calibration of values to floats.")


def _in_json(content: Content) -> Pages:
    """Any array in the order that it has, with the description that tifffile reads."""
    axes, shape, header = content.axes, content.shape, content.header
    page_axes = "SYX" if axes.endswith("SYX") else "YX"
    if axes.endswith(("YXS", "YXC")):
        page_axes = "YXS"
    pages = cut_pages(content, tuple(range(len(shape))), page_axes)
    needs_no_layout = len(pages.page) == len(shape) and axes in ("YX", "YXS")
    if needs_no_layout and content.stack is None and not _is_calibrated(header):
        return _described(pages, header.metadata.comment)
    settings = {"shape": shape, "axes": axes} | imagej.calibration(header)
    if header.channel_names:
        settings["Labels"] = header.channel_names
    if header.metadata.comment:
        settings["Info"] = header.metadata.comment.decode(errors="replace")
    pages = _with_resolution(_without_old_description(pages, "a TIFF with a new spacing"))
    return _described(pages, json.dumps(settings))


def _without_old_description(pages: Pages, kind: str) -> Pages:
    stack = pages.content.stack
    if stack is None:
        return pages
    if stack.unread:
        warn(f"{stack.name}: its {stack.unread[0]} has no place in {kind}, and is left out.")
    changes = {"description": None, "truncate": False}
    first, *later = (tags.without_tags(one, tags.IMAGEJ) | changes for one in pages.options)
    return replace(pages, options=[tags.without_tags(first, [tags.DESCRIPTION]), *later])


def _with_resolution(pages: Pages) -> Pages:
    changes = imagej.resolution_options(pages.content.header)
    return replace(pages, options=[options | changes for options in pages.options])


def _described(pages: Pages, description: str | bytes) -> Pages:
    text = description.encode() if isinstance(description, str) else description
    first = tags.without_layout(pages.options[0]) | {"description": text or None}
    return replace(pages, options=[first, *pages.options[1:]])
