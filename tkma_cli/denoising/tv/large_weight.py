"""A μ above the range of the image's values, which usually means that it is in the wrong units.

The minimiser is then a few flat regions, each about as wide as the image, or a single one.
"""

import numpy as np

from tkma_cli.denoising.tv.model import RofModel


def extremes(values: np.ndarray) -> list[float]:
    """The least and the greatest value, or nothing if all are missing."""
    known = np.isfinite(values) if values.dtype.kind == "f" else True
    if not np.any(known):
        return []
    some = values.flat[np.argmax(known)]
    return [float(end(where=known, initial=some)) for end in (values.min, values.max)]


def sampled_extremes(x: np.ndarray) -> list[float]:
    """Of a frame, on a coarse grid."""
    return extremes(np.asarray(x[:, *(slice(None, None, n // 48 + 1) for n in x.shape[1:])]))


def exceeds_range(mu: float, values: list[float]) -> bool:
    return mu > max(values, default=0) - min(values, default=0)


def constant_start(x: np.ndarray, model: RofModel) -> np.ndarray | None:
    """A dual under which each channel is its mean. If it is feasible, that is the minimiser.

    Along each axis in turn, running sums carry a line's values to the line's mean.
    """
    rest = np.empty(x.shape)
    model.normalise(x, rest)
    if np.isnan(rest).any():
        return None
    rest /= np.reshape(model.channel_weights(len(x)), (-1,) + (1,) * (x.ndim - 1))
    dual = np.zeros((x.ndim - 1, *x.shape))
    for axis, weight in enumerate(model.axis_weights, start=1):
        means = rest.mean(axis, keepdims=True)
        sums = np.cumsum(means - rest, axis) / weight
        np.moveaxis(dual[axis - 1], axis, 0)[1:] = np.moveaxis(sums, axis, 0)[:-1]
        rest = means
    over = {"anisotropic": (), "isotropic": (0,), "colour": (0, 1)}[model.tv]
    with np.errstate(over="ignore"):
        return dual if np.square(dual).sum(over).max() < 1 else None
