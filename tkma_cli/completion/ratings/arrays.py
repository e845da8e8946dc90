"""Saving as plain arrays. Loading checks every shape, since the kernels check no bounds."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np


class Stored:
    """A dataclass that is saved as the members in `MEMBERS`.

    Each is "type axis axis…", and a number has no axis. Axes of one name have one length.
    """

    MEMBERS: ClassVar[Mapping[str, str]]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name)) for name in self.MEMBERS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Raises ValueError or KeyError if they are damaged."""
        return cls(**cls.checked(arrays))

    @classmethod
    def checked(cls, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        lengths: dict[str, int] = {}
        members = {}
        for name, description in cls.MEMBERS.items():
            dtype, *axes = description.split()
            array = arrays[name]
            sizes = zip(axes, array.shape, strict=False)
            if array.ndim != len(axes) or any(lengths.setdefault(a, n) != n for a, n in sizes):
                raise ValueError(f"{name} has the wrong shape")
            if array.dtype.kind not in "fiub":
                raise ValueError(f"{name} has the wrong type")
            if not np.isfinite(array).all() if axes else np.isnan(array):
                raise ValueError(f"{name} is not finite")
            array = np.asarray(array, dtype, order="C")
            members[name] = array if axes else array.item()
        return members
