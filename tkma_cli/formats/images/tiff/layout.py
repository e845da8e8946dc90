"""What a TIFF file holds, found from its tags without decoding a pixel."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from tifffile import TiffFile, TiffPage, TiffPageSeries

from tkma_cli.formats.images.picture import Unreadable
from tkma_cli.formats.images.tiff import tags
from tkma_cli.formats.images.tiff.spacing import imagej_spacing, ome_spacing
from tkma_cli.formats.images.tiff.stack import Stack, require_supported
from tkma_cli.runtime.messages import warn

_BROKEN_CHAIN = re.compile("invalid page offset|invalid offset to|corrupted tag list of page")


@contextmanager
def open_tiff(file: Path | BinaryIO, name: str) -> Iterator[TiffFile]:
    """tifffile only logs a broken chain of pages, and goes on with those it has. This refuses."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        # Micro-Manager's files are OME or ImageJ files too, and can be written back as such.
        with TiffFile(file, is_mmstack=False) as tiff:
            if not len(tiff.pages) or any(map(_BROKEN_CHAIN.search, complaints)):
                raise EOFError("pages are missing")
            if tiff.series and any("ImageJ series metadata invalid" in one for one in complaints):
                warn(f"{name}: has fewer pages than its ImageJ description says. Is it truncated?")
            yield tiff
    finally:
        logger.removeFilter(collect)


def describe(tiff: TiffFile, name: str) -> list[Stack]:
    """The arrays in a file, in order. Raises Unreadable for kinds that are not supported."""
    first = tiff.pages.first
    if first.is_dng or (first.is_reduced and first.subifds):
        raise Unreadable("is a camera's raw file. Develop it, and save it as TIFF or PNG.")
    series = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
    if any(one.is_multifile or (one.dataoffset is None and None in one.pages) for one in series):
        warn(f"{name}: is part of a data set of several files. Only its own pages are read.")
        stacks, has_previews = _page_stacks(tiff)
    elif _is_unlabelled(series) or _miscounts_pages(tiff):
        stacks, has_previews = _page_stacks(tiff)
    else:
        stacks = _series_stacks(tiff, series, name)
        has_previews = len(series) < len(tiff.series) or any(one.is_pyramidal for one in series)
    if has_previews:
        warn(f"{name}: its thumbnails or pyramid levels are left out, as they show the noise.")
    if tags.PHOTOSHOP_LAYERS in first.tags:
        warn(f"{name}: its Photoshop layers are left out. The flattened image is read.")
    return stacks


def _is_unlabelled(series: Sequence[TiffPageSeries]) -> bool:
    """Plain pages, or single pages that tifffile appended one by one."""
    if series[0].kind == "shaped" and len(series) > 1:
        return all(one.axes == one.keyframe.axes for one in series)
    return series[0].kind in ("generic", "uniform")


def _miscounts_pages(tiff: TiffFile) -> bool:
    """Whether another program changed the pages and kept the description."""
    kind, count = tiff.series[0].kind, len(tiff.pages)
    described = sum(
        level.size // level.keyframe.size for one in tiff.series for level in one.levels
    )
    # A large ImageJ stack has tags for its first page only.
    return 1 < count != described if kind == "imagej" else kind == "shaped" and described < count


def _every_page(tiff: TiffFile) -> list[TiffPage]:
    return [cast(TiffPage, tiff.pages.get(index, aspage=True)) for index in range(len(tiff.pages))]


def _page_stacks(tiff: TiffFile) -> tuple[list[Stack], bool]:
    """Runs of like pages, and whether there were previews.

    tifffile would reorder pages by size, and take any half-sized one for a preview.
    """
    every = _every_page(tiff)
    pages = [page for page in every if not page.is_reduced] or every
    runs: list[list[TiffPage]] = []
    masks: dict[int, TiffPage] = {}
    for page in pages:
        alone = runs and len(runs[-1]) == 1 and len(runs) - 1 not in masks
        if page.is_mask and alone and page.shape == runs[-1][0].shaped[2:4]:
            masks[len(runs) - 1] = page
        elif runs and len(runs) - 1 not in masks and _likeness(page) == _likeness(runs[-1][0]):
            runs[-1].append(page)
        else:
            runs.append([page])
    stacks = [_run_stack(run, masks.get(index)) for index, run in enumerate(runs)]
    return stacks, len(pages) < len(every)


def _likeness(page: TiffPage) -> tuple:
    colours = None if page.colormap is None else page.colormap.tobytes()
    return page.hash, colours, page.tags.valueof(274), page.tags.valueof(tags.NO_DATA)


def _run_stack(pages: Sequence[TiffPage], mask: TiffPage | None) -> Stack:
    page = pages[0]
    require_supported(page)
    shape, axes = page.shape, page.axes
    if len(pages) > 1:
        shape, axes = (len(pages), *shape), "Q" + axes
    series = TiffPageSeries(pages, shape, page.dtype, axes, kind="generic")
    stale = [tags.DESCRIPTION] if page.parent.is_ome or page.parent.is_imagej else []
    options = [tags.write_options(one, without=stale) for one in pages]
    return Stack(series, shape, axes, options[0], page_options=options, mask=mask)


def _series_stacks(tiff: TiffFile, series: Sequence[TiffPageSeries], name: str) -> list[Stack]:
    kind = series[0].kind
    if kind == "ome" and (stacks := _ome_stacks(tiff, series)):
        return stacks
    if kind not in ("imagej", "shaped"):
        warn(f"{name}: the output keeps its axes, but not the rest of its {kind.upper()} metadata.")
    stacks = []
    for index, one in enumerate(series):
        shape, axes = _shape_and_axes(one)
        options = tags.write_options(one.keyframe) | {"truncate": one.is_truncated}
        spacing = {}
        if kind == "imagej":
            spacing = imagej_spacing(tiff.imagej_metadata or {}, one.keyframe, axes)
        elif kind == "shaped":
            settings = (tiff.shaped_metadata or ())[index]
            spacing = imagej_spacing(settings, one.keyframe, axes) if "spacing" in settings else {}
        else:
            options = _described_anew(one.keyframe, json.dumps({"shape": shape, "axes": axes}))
        stacks.append(Stack(_relocated(tiff, one), shape, axes, options, spacing))
    return stacks


def _relocated(tiff: TiffFile, series: TiffPageSeries) -> TiffPageSeries:
    """tifffile trusts ImageJ's description that the planes form one block.

    Another program may have kept the description, and put tags between the planes.
    """
    start, page = series.dataoffset, series.keyframe
    if series.kind != "imagej" or start is None:
        return series
    if tiff.pages[-1].dataoffsets[0] == start + (len(tiff.pages) - 1) * page.nbytes:
        return series
    return TiffPageSeries(_every_page(tiff), series.shape, series.dtype, series.axes, kind="imagej")


def _ome_stacks(tiff: TiffFile, series: Sequence[TiffPageSeries]) -> list[Stack]:
    """Empty if the description's images are not these series."""
    from tkma_cli.formats.images.tiff import ome

    xml = tiff.ome_metadata or ""
    images = ome.pixels_attributes(xml)
    if len(images) != len(series):
        return []
    xml = ome.for_new_file(xml, [one.size // one.keyframe.size for one in series])
    stacks: list[Stack] = []
    for one, pixels in zip(series, images, strict=True):
        shape, axes = _shape_and_axes(one)
        options = _described_anew(one.keyframe, "" if stacks else xml)
        stacks.append(Stack(one, shape, axes, options, ome_spacing(pixels, axes)))
    return stacks


def _described_anew(page: TiffPage, description: str) -> dict[str, Any]:
    options = tags.write_options(page, without=[tags.DESCRIPTION], private=False)
    return options | {"description": description.encode() or None, "software": False}


def _shape_and_axes(series: TiffPageSeries) -> tuple[tuple[int, ...], str]:
    page, shape, axes = series.keyframe, series.shape, series.axes
    require_supported(page)
    hides_samples = page.samplesperpixel > 1 and shape[-page.ndim :] != page.shape
    if hides_samples or "Y" not in axes or "X" not in axes:
        count = series.size // page.size
        shape, axes = (
            ((count, *page.shape), "Q" + page.axes) if count > 1 else (page.shape, page.axes)
        )
    return shape, axes
