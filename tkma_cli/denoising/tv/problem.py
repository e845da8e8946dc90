"""The dual of the ROF problem, as a fixed-point operator T. See `gradient` and `sweep`."""

from typing import Protocol

import numpy as np

from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.engine.operator import Operator
from tkma_cli.runtime.boxes import Box


class DualProblem(Operator[np.ndarray], Protocol):
    """The y that these methods take must be an output of T: other iterates may be infeasible."""

    start: np.ndarray

    def estimate(self, y: np.ndarray) -> Certificate:
        """The certificate in the working precision, which is enough to decide when to stop."""

    def finish(self, y: np.ndarray) -> tuple[np.ndarray, Certificate]:
        """The image, NaN where missing, and its certificate summed in float64."""

    def dual(self, y: np.ndarray) -> np.ndarray:
        """y as a dual in the unit ball, from which another problem can start."""


def crop(array: np.ndarray, box: Box) -> np.ndarray:
    """The view of a box in the last axes."""
    return array[(slice(None),) * (array.ndim - len(box)) + box]


def inner_radius(dtype: np.dtype) -> float:
    """Just under 1, so that a projection stays in the unit ball despite rounding."""
    return 1 - 8 * float(np.finfo(dtype).eps)
