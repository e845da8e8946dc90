"""TIFF."""

from collections.abc import Sequence
from typing import BinaryIO

import tifffile

from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.samples import full_scale, photograph_axes


def read(stream: BinaryIO, budget: Budget) -> list[Picture]:
    with tifffile.TiffFile(stream) as tiff:
        for series in tiff.series:
            budget.reserve(series.shape, series.dtype.itemsize)
        return [
            Picture(one.asarray(), one.axes.replace("I", "Q"), white=full_scale(one.dtype))
            for one in tiff.series
        ]


def write(pictures: Sequence[Picture], stream: BinaryIO, suffix: str, quality: int | None) -> None:
    with tifffile.TiffWriter(stream) as writer:
        for picture in pictures:
            axes = photograph_axes(picture)
            photometric = "rgb" if "S" in axes else "minisblack"
            writer.write(picture.pixels, photometric=photometric, metadata={"axes": axes})
