"""A coarser level of a pyramid, as the means of boxes of the level before it."""

import math
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from tkma_cli.formats.images.no_data import NoData
from tkma_cli.runtime.boxes import Box, Grid, Shape, grow_evenly, lengths, within
from tkma_cli.runtime.rounding import write_known

# Values of the finer level that are averaged at a time, in float64.
_FINE_VALUES = 2**21


def level_factors(
    fine: Shape, coarse: Shape, fine_scale: list[float] | None, coarse_scale: list[float] | None
) -> tuple[float, ...]:
    """For each axis, the whole factor that turns one length into the other, or else their ratio."""
    stated: Any = repeat(None)
    if fine_scale and coarse_scale:
        stated = (b / a if a else None for a, b in zip(fine_scale, coarse_scale, strict=True))
    factors = []
    for long, short, ratio in zip(fine, coarse, stated, strict=False):
        wholes = (max(round(guess), 1) for guess in (ratio, long / short) if guess)
        fitting = (whole for whole in wholes if short in (long // whole, -(-long // whole)))
        factors.append(next(fitting, long / short))
    return tuple(factors)


@dataclass(frozen=True)
class Coarsened:
    """Reads boxes of the coarse level. A mean leaves out what is missing."""

    fine: Any
    factors: tuple[float, ...]
    no_data: NoData | None = None

    def __call__(self, box: Box) -> np.ndarray:
        values = np.zeros(lengths(box), self.fine.dtype.newbyteorder("="))
        if self.no_data:
            values.fill(self.no_data.as_type(values.dtype))
        elif values.dtype.kind == "f":
            values.fill(np.nan)
        parts = Grid.regular(values.shape, self._part_size(values.shape))
        for number in range(len(parts)):
            part = tuple(
                slice(outer.start + inner.start, outer.start + inner.stop)
                for outer, inner in zip(box, parts[number], strict=True)
            )
            write_known(self._means(part), values[within(part, box)])
        return values

    def _part_size(self, shape: Shape) -> Shape:
        """Whole chunks of the finer level, if they fit, so that each is decoded once."""
        most = _FINE_VALUES / math.prod(self.factors)
        chunk = (max(int(n / f), 1) for n, f in zip(self.fine.chunks, self.factors, strict=True))
        return grow_evenly(grow_evenly((1,) * len(shape), tuple(chunk), most), shape, most)

    def _means(self, box: Box) -> np.ndarray:
        edges = [
            np.minimum((np.arange(part.start, part.stop + 1) * factor + 1e-6).astype(int), length)
            for part, factor, length in zip(box, self.factors, self.fine.shape, strict=True)
        ]
        fine = self.fine[tuple(slice(at[0], max(at[-1], at[-2] + 1)) for at in edges)]
        known = np.isfinite(fine)
        if self.no_data:
            known &= ~self.no_data.marks(fine)
        sums, counts = np.where(known, fine, 0), known
        for axis in reversed(range(len(box))):
            if self.factors[axis] != 1:
                starts = edges[axis][:-1] - edges[axis][0]
                sums = np.add.reduceat(sums, starts, axis, np.float64)
                counts = np.add.reduceat(counts, starts, axis, np.int32)
        with np.errstate(invalid="ignore"):
            return sums / counts
