"""A smooth fill: the values in the holes that bend the image least."""

import numpy as np
from scipy import sparse
from scipy.ndimage import binary_dilation
from scipy.sparse.linalg import LinearOperator, cg

from tkma_cli.runtime.threads import SERIAL, Workers

# The weight of slopes beside curvature. It keeps a fill from overshooting in a wide hole.
TENSION = 0.1
_STEPS = 40
# Relative residuals: for a final fill, and for one that is only a start.
FINE, ROUGH = 1e-5, 3e-4


def fill_smoothly(
    image: np.ndarray, holes: np.ndarray, workers: Workers = SERIAL, tolerance: float = FINE
) -> np.ndarray:
    """Minimise ‖Δu‖² + TENSION·‖∇u‖² over the holes, in each channel of (colours, *space).

    Other missing pixels are filled too. A channel with no known pixel becomes NaN.
    """
    filled = image.astype(np.result_type(image, np.float32))
    unknowns = holes | ~np.isfinite(filled)

    def fill_channel(at: int) -> None:
        channel, unknown = filled[at], unknowns[at]
        if unknown.all():
            channel[...] = np.nan
        elif unknown.any():
            known = channel[~unknown]
            low, high = known.min(), known.max()
            half_range = high / 2 - low / 2 or 1
            scaled = np.where(unknown, 0, (channel / 2 - low / 2) / half_range).astype(np.float32)
            fill = _solve(scaled, unknown, tolerance)[unknown].clip(0, 1).astype(filled.dtype)
            channel[unknown] = low * (1 - fill) + high * fill

    workers.map(fill_channel, range(len(filled)))
    return filled


def _solve(image: np.ndarray, unknown: np.ndarray, tolerance: float) -> np.ndarray:
    """By conjugate gradients, from the answer at half the size. The image is 0 where unknown."""
    if not unknown.any():
        return image
    counts = _halve((~unknown).astype(np.float32))
    coarse = _solve(_halve(image) / np.maximum(counts, 1), counts == 0, tolerance)
    start = coarse[tuple(place // 2 for place in np.nonzero(unknown))]

    near = binary_dilation(unknown)
    laplacian = _laplacian(near)
    of_holes, own_rows = laplacian[:, np.flatnonzero(unknown)], np.flatnonzero(unknown[near])
    transposed = of_holes.T

    def gradient(curvature: np.ndarray) -> np.ndarray:
        return transposed @ curvature + np.float32(TENSION) * curvature[own_rows]

    normal = LinearOperator((len(start),) * 2, lambda u: gradient(of_holes @ u), dtype=np.float32)
    target = -gradient(laplacian @ image.ravel())
    image[unknown] = cg(normal, target, start, rtol=tolerance, maxiter=_STEPS)[0]
    return image


def _halve(image: np.ndarray) -> np.ndarray:
    """The sums of pairs along every axis."""
    for axis, length in enumerate(image.shape):
        image = np.add.reduceat(image, np.arange(0, length, 2), axis)
    return image


def _laplacian(rows: np.ndarray) -> sparse.csr_array:
    """−Δ at the pixels of a mask. Beyond an edge, a pixel is its own neighbour."""
    pixels = np.flatnonzero(rows)
    columns, stride = [pixels], rows.size
    for place, length in zip(np.nonzero(rows), rows.shape, strict=True):
        stride //= length
        columns += [pixels - stride * (place > 0), pixels + stride * (place < length - 1)]
    stencil = np.array([2 * rows.ndim] + [-1] * (2 * rows.ndim), np.float32)
    starts = np.arange(len(pixels) + 1) * len(stencil)
    entries = np.tile(stencil, len(pixels)), np.column_stack(columns).ravel(), starts
    return sparse.csr_array(entries, (len(pixels), rows.size))
