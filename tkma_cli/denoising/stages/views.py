"""Images that are computed box by box from another, so that they take no memory.

Between stages, NaN marks a value that is missing and stays so, and `HOLE` one that is to be filled.
Neither is finite, so measuring and solving pass over both.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.stack import Stack, float_type
from tkma_cli.runtime.boxes import Box, lengths, whole
from tkma_cli.runtime.errors import InputError

HOLE = np.inf


class View:
    """The solver cannot work on one until it is stored."""


@dataclass(frozen=True)
class Mask:
    """Booleans along some `axes` of an image, which hold for every index of the others."""

    values: Any
    axes: tuple[int, ...]

    @classmethod
    def fit(cls, values: Any, layout: Layout) -> "Mask":
        """It may be one plane or volume, or lack the image's colours or channels."""
        shapes = []
        for lacking in ("SCTZ", "SCT", "SC", "ST", "S", ""):
            axes = tuple(at for at, axis in enumerate(layout.axes) if axis not in lacking)
            shapes.append(tuple(layout.shape[at] for at in axes))
            if shapes[-1] == values.shape:
                return cls(values, axes)
        fitting = " or ".join(map(str, dict.fromkeys((shapes[0], shapes[-1]))))
        raise InputError(
            f"--mask has the shape {values.shape}, but the image needs {fitting}. "
            "Draw it at the image's size."
        )

    def __getitem__(self, box: Box) -> np.ndarray:
        """It broadcasts to the box."""
        values = self.values[tuple(box[at] for at in self.axes)]
        return np.expand_dims(values, [at for at in range(len(box)) if at not in self.axes])


@dataclass(frozen=True)
class Marked(View):
    """The image in floats, with its missing values and holes marked."""

    image: Any
    smallest_fill: float | None
    mask: Mask | None
    fill_missing: bool

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.image.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        values = self.image[box].astype(self.dtype)
        is_known = abs(values) < (self.smallest_fill or np.inf)
        values[~is_known] = HOLE if self.fill_missing else np.nan
        if self.mask is not None:
            np.copyto(values, HOLE, where=self.mask[box])
        return values


def split_mosaic(mosaic: Stack) -> Stack:
    """The four planes of a Bayer mosaic, as the colours of an image of half the size."""
    axes, shape = mosaic.layout.axes, mosaic.layout.shape
    halved = (-(-n // 2) if axis in "YX" else n for axis, n in zip(axes, shape, strict=True))
    planes = _Planes(mosaic.values, mosaic.layout)
    return replace(mosaic, values=planes, layout=Layout(axes + "S", (*halved, 4)))


def join_mosaic(planes: Stack, layout: Layout) -> Stack:
    return replace(planes, values=_Mosaic(planes.values, layout.axes), layout=layout)


@dataclass(frozen=True)
class _Planes(View):
    mosaic: Any
    layout: Layout

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.mosaic.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        axes, shape = self.layout.axes, self.layout.shape
        doubled = tuple(
            slice(2 * part.start, min(2 * part.stop, n)) if axis in "YX" else part
            for axis, part, n in zip(axes, box, shape, strict=False)
        )
        values = self.mosaic[doubled]
        # At an odd length, two of the planes end a pixel early.
        planes = np.full((*lengths(box[:-1]), 4), np.nan, self.dtype)
        for number, sites in enumerate(_sites(axes)):
            plane = values[sites]
            planes[..., number][whole(plane.shape)] = plane
        return planes[..., box[-1]]


@dataclass(frozen=True)
class _Mosaic(View):
    planes: Any
    axes: str

    @property
    def dtype(self) -> np.dtype:
        return self.planes.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        steps = [2 if axis in "YX" else 1 for axis in self.axes]
        spans = list(zip(box, steps, strict=True))
        halved = tuple(slice(part.start // step, -(-part.stop // step)) for part, step in spans)
        planes = self.planes[(*halved, slice(0, 4))]
        values = np.empty(np.multiply(planes.shape[:-1], steps), self.dtype)
        for number, sites in enumerate(_sites(self.axes)):
            values[sites] = planes[..., number]
        starts = [part.start % step for part, step in spans]
        return values[tuple(slice(at, at + n) for at, n in zip(starts, lengths(box), strict=True))]


def _sites(axes: str) -> list[Box]:
    """The pixels of each plane."""
    halves = [slice(0, None, 2), slice(1, None, 2)]
    return list(product(*(halves if axis in "YX" else [slice(None)] for axis in axes)))


@dataclass(frozen=True)
class Difference(View):
    after: Any
    before: Any
    dtype = np.dtype(float)

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.subtract(self.after[box], self.before[box], dtype=float)
