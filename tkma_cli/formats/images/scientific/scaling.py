"""Integers that stand for other values, as value = offset + slope · stored."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.runtime.rounding import round_to


@dataclass(frozen=True)
class Scaling:
    dtype: np.dtype  # as stored
    slope: float = 1.0
    offset: float = 0.0

    @property
    def is_plain(self) -> bool:
        return (self.slope, self.offset) == (1, 0)

    @property
    def value_type(self) -> np.dtype:
        """Scaled values are float64, which holds every one of them."""
        return self.dtype.newbyteorder("=") if self.is_plain else np.dtype(np.float64)

    def to_values(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(self.value_type, copy=False)
        return values if self.is_plain else values * self.slope + self.offset

    def for_result(self, values: np.ndarray) -> "Scaling":
        """A result of another type than was read, as --dtype gives, is stored as it is."""
        return self if values.dtype == self.value_type else Scaling(values.dtype)

    def to_stored(self, values: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return values
        stored = (values - self.offset) / self.slope
        blank = np.full(values.shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)
        return round_to(stored, self.dtype, blank)
