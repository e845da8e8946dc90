"""The values by which a file marks pixels that hold no data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# No measurement comes near a marker this large, so one with rounded digits is matched loosely.
_HUGE = 1e15


@dataclass(frozen=True)
class NoData:
    """GDAL's no-data value, or the CF conventions' fill values and valid range."""

    value: float
    others: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)

    def marks(self, values: np.ndarray) -> np.ndarray:
        """Where the values stand for no data."""
        with np.errstate(over="ignore"):
            marked = (values < self.valid[0]) | (values > self.valid[1])
            for marker in (self.value, *self.others):
                marked |= _matches(values, marker)
        return marked

    def as_type(self, dtype: np.dtype) -> Any:
        """The marker as a value of this type."""
        if dtype.kind != "f" or not math.isfinite(self.value):
            return dtype.type(self.value)
        largest = float(np.finfo(dtype).max)
        return dtype.type(min(max(self.value, -largest), largest))

    def unified(self, values: np.ndarray) -> np.ndarray:
        """The values with one exact marker, for a file that is given no more than that."""
        return np.where(self.marks(values), self.as_type(values.dtype), values)

    def encoded(
        self, values: np.ndarray, missing: np.ndarray | None, original: np.ndarray | None = None
    ) -> np.ndarray:
        """A result as it must be stored, so that only its missing pixels read as missing.

        Data that lands on a marker moves off it by the least step, towards its original value.
        """
        values = np.array(values)
        clashes = self.marks(values)
        if missing is not None:
            clashes &= ~missing
            values[missing & ~np.isfinite(values)] = self.as_type(values.dtype)
        if clashes.any():
            towards = np.where(values[clashes] > 0, 0, 1)
            if original is not None:
                towards = np.where(self.marks(original[clashes]), towards, original[clashes])
            values[clashes] = self._moved_off(values[clashes], towards)
        return values

    def _moved_off(self, values: np.ndarray, towards: np.ndarray) -> np.ndarray:
        if self.valid != NoData.valid:
            values = np.clip(values, *self.valid).astype(values.dtype)
        if values.dtype.kind == "f":
            moved = np.nextafter(values, towards.astype(values.dtype))
        else:
            moved = values + (towards > values) - (towards < values)
        return np.where(self.marks(values), moved, values)


def _matches(values: np.ndarray, marker: float) -> np.ndarray:
    if values.dtype.kind != "f":
        return values == marker
    if abs(marker) >= _HUGE:
        least = 0.9 * min(abs(marker), float(np.finfo(values.dtype).max))
        return values >= least if marker > 0 else values <= -least
    # Values that were widened from float32 hold the marker as float32 rounds it.
    return (values == marker) | (values == np.float32(marker))
