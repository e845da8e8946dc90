"""What the solver asks of either operator."""

from typing import Protocol

import numpy as np

from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.engine.operator import Operator
from tkma_cli.runtime.boxes import Box


class Problem(Operator[np.ndarray], Protocol):
    """An operator on one image's duals. Only an output of T is sure to be inside the constraint."""

    start: np.ndarray

    def estimate(self, y: np.ndarray) -> Certificate:
        """The certificate in the working precision: enough to steer by."""

    def conclude(self, y: np.ndarray) -> tuple[np.ndarray, Certificate]:
        """The image, NaN where missing, and its certificate summed in float64."""

    def dual(self, y: np.ndarray) -> np.ndarray:
        """y as a dual in the unit ball, from which another problem can start."""


def crop(array: np.ndarray, box: Box) -> np.ndarray:
    """The view of a box in the last axes."""
    return array[(slice(None),) * (array.ndim - len(box)) + box]


def inner_radius(dtype: np.dtype) -> float:
    """A ball so much smaller than the unit ball that a rounded projection stays inside that."""
    return 1 - 8 * float(np.finfo(dtype).eps)
