"""The kernel that shrinks each group of patches and adds it back to the image.

A group is a matrix with a patch in each row. With C the covariance of the guide's group and N the
noise's, R = (C + N)⁻¹N picks out the noise, and the noisy group Y becomes Y − (Y − mean)·R.
Patches are moved in runs of up to 8 pixels along a row: `runs` holds each one's offset in the image
and in the patch.
"""

import numpy as np

from tkma_cli.denoising.patches.matrices import gram, invert, multiply, routine
from tkma_cli.denoising.patches.vectors import item, zeros
from tkma_cli.runtime.compiled import inline, kernel
from tkma_cli.runtime.lanes import load_as, store, total

# This share of the trace is added to C's diagonal, so that float32 can invert it at any contrast.
RIDGE = 1e-6

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


@routine
def _gather(
    image: np.ndarray,
    group: np.ndarray,
    runs: np.ndarray,
    used: np.ndarray,
    rows: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Copy the patches into `rows`, and find their mean. A run overwrites the last one's excess."""
    count, width = len(group), rows.shape[1]
    for k in range(count):
        position = item(group, k)
        for r in range(len(runs)):
            run = load_as(image, position + item(runs, 2 * r), zeros(8))
            store(rows, k * width + item(runs, 2 * r + 1), run)
    for j in range(0, width, 8):
        sums = zeros(8)
        for k in range(count):
            sums += load_as(rows, k * width + j, sums)
        store(mean, j, sums * load_as(used, j, sums) / np.float32(count))


@routine
def _centre(rows: np.ndarray, count: int, mean: np.ndarray, used: np.ndarray) -> float:
    """Subtract the mean and clear the padding. Returns the sum of squares that is left."""
    width = rows.shape[1]
    squares = zeros(8)
    for k in range(count):
        of_row = zeros(8)
        for j in range(0, width, 8):
            values = load_as(rows, k * width + j, of_row) * load_as(used, j, of_row)
            values -= load_as(mean, j, of_row)
            store(rows, k * width + j, values)
            of_row += values * values
        squares += of_row
    return total(squares)


@routine
def _combine(out: np.ndarray, x: np.ndarray, a: float, y: np.ndarray, b: float) -> None:
    """out = ax + by."""
    for at in range(0, out.size, 8):
        store(out, at, load_as(x, at, zeros(8)) * a + load_as(y, at, zeros(8)) * b)


@inline
def _find_noise_filter(
    rows: np.ndarray,
    count: int,
    ridge: float,
    noise: np.ndarray,
    level: float,
    white: bool,
    sharpenings: int,
    squares: np.ndarray,
) -> None:
    """Put R in `squares[0]`, for the guide's centred `rows` and a noise of `level`·`noise`."""
    R, second, third = squares[0], squares[1], squares[2]
    size = len(R)
    inverse = R if white else third
    gram(rows, count, inverse)
    _combine(inverse, inverse, 1 / (count * level), noise, 1.0)
    for i in range(size):
        inverse[i, i] += ridge / level
    invert(inverse, second)
    if not white:
        multiply(inverse, noise, size, R)
    for _ in range(sharpenings):
        # 3R² − 2R³ moves each eigenvalue towards 0 or 1, with no need to find any.
        multiply(R, R, size, second)
        multiply(second, R, size, third)
        _combine(R, second, 3.0, third, -2.0)


@inline
def _scatter(
    sums: np.ndarray,
    group: np.ndarray,
    runs: np.ndarray,
    window: np.ndarray,
    weight: float,
    mean: np.ndarray,
    rows: np.ndarray,
    flat: bool,
) -> None:
    """Add mean + rows to the image, under the window. Its zeros cancel each run's excess."""
    width = rows.shape[1]
    for k in range(len(group)):
        position = item(group, k)
        for r in range(len(runs)):
            at, column = position + item(runs, 2 * r), item(runs, 2 * r + 1)
            values = load_as(mean, column, zeros(8))
            if not flat:
                values += load_as(rows, k * width + column, values)
            weights = load_as(window, 8 * r, values) * weight
            store(sums, at, load_as(sums, at, values) + values * weights)


@kernel
def filter_groups(
    images: Arrays,
    groups: np.ndarray,
    patch: Arrays,
    covariance: tuple[np.ndarray, bool],
    shrinkage: tuple[float, int, float, float],
    scratch: Arrays,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add the filtered patches to `sums`, and each one's weight to `weights` at its position.

    `levels` multiplies the noise at each position. `used` is 1 in the columns that hold pixels.
    """
    noisy, guide, levels = images
    runs, window, used = patch
    noise, white = covariance
    factor, sharpenings, flat_below, guide_share = shrinkage
    stacks, squares, means = scratch
    rows, filtered, R = stacks[0], stacks[1], squares[0]
    mean, guide_mean = means[0], means[1]
    pixels = used.sum()
    count = groups.shape[1]
    for g in range(len(groups)):
        group, level = groups[g], np.float32(0)
        for position in group:
            level += item(levels, position) / np.float32(count)
        _gather(guide, group, runs, used, rows, guide_mean)
        trace = _centre(rows, count, guide_mean, used) / count
        flat = trace < flat_below * level * pixels
        _gather(noisy, group, runs, used, filtered, mean)
        _combine(mean, mean, 1 - guide_share, guide_mean, guide_share)
        kept = 0.0
        if not flat:
            ridge, level = RIDGE * trace, np.float32(factor * level)
            _find_noise_filter(rows, count, ridge, noise, level, white, sharpenings, squares)
            _centre(filtered, count, mean, used)
            multiply(filtered, R, count, rows)
            _combine(filtered, filtered, 1.0, rows, -1.0)
            for i in range(len(R)):
                kept += (1 - R[i, i]) * used[i]
        # A group counts for less, the more noise it keeps.
        weight = np.float32(1 / (max(kept, 0.0) / pixels + 1 / count))
        _scatter(sums, group, runs, window, weight, mean, filtered, flat)
        for position in group:
            weights[position] += weight
