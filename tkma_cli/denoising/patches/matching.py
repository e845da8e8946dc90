"""The kernel that finds, for each reference patch, the nearest patches around it.

A position is the flat index of a patch's first pixel in a padded image. Candidates come in strips
of 16 neighbours along a row, one in each lane.
"""

import numpy as np

from tkma_cli.denoising.patches.vectors import at_most, count_bits, item, lowest_bit, zeros
from tkma_cli.runtime.compiled import inline, kernel
from tkma_cli.runtime.lanes import WIDTH, like, load, load_as, store

# The margins hold the first value, so a patch that reaches into them is beyond the second.
OUTSIDE = 1e15
_FARTHEST = np.float32(1e24)
_MOST_BISECTIONS = 30


@inline
def _measure(
    image: np.ndarray,
    reference: int,
    pixels: np.ndarray,
    strips: np.ndarray,
    penalties: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Squared distances to every candidate. Four strips at a time hide the sums' latency."""
    for s in range(0, len(strips), 4):
        at = s * WIDTH
        a, b = load(penalties, at), load(penalties, at + WIDTH)
        c, d = load(penalties, at + 2 * WIDTH), load(penalties, at + 3 * WIDTH)
        to_a, to_b = item(strips, s), item(strips, s + 1)
        to_c, to_d = item(strips, s + 2), item(strips, s + 3)
        for p in range(len(pixels)):
            pixel = reference + item(pixels, p)
            value = like(a, item(image, pixel))
            step = value - load(image, pixel + to_a)
            a += step * step
            step = value - load(image, pixel + to_b)
            b += step * step
            step = value - load(image, pixel + to_c)
            c += step * step
            step = value - load(image, pixel + to_d)
            d += step * step
        store(distances, at, a)
        store(distances, at + WIDTH, b)
        store(distances, at + 2 * WIDTH, c)
        store(distances, at + 3 * WIDTH, d)


@inline
def _within(distances: np.ndarray, at: int, limit: np.float32) -> int:
    values = load_as(distances, at, zeros(32))
    return at_most(values, like(values, limit))


@inline
def _find_limit(distances: np.ndarray, wanted: int) -> np.float32:
    """A distance with `wanted` candidates within it, by bisection, which needs no sorting."""
    low, high, limit = np.float32(1e-12), _FARTHEST, np.float32(16)
    for _ in range(_MOST_BISECTIONS):
        count = 0
        for at in range(0, len(distances), 32):
            count += count_bits(_within(distances, at, limit))
        if count == wanted:
            return limit
        if count < wanted:
            low = limit
        else:
            high = limit
        middle = np.sqrt(low) * np.sqrt(high)
        limit = min(max(middle, limit / np.float32(8)), limit * np.float32(8))
    return high


@kernel
def match_patches(
    image: np.ndarray,
    references: np.ndarray,
    pixels: np.ndarray,
    strips: np.ndarray,
    penalties: np.ndarray,
    distances: np.ndarray,
    groups: np.ndarray,
) -> None:
    """Fill each row of `groups` with its reference and the nearest others."""
    size = groups.shape[1]
    for g in range(len(references)):
        reference = references[g]
        _measure(image, reference, pixels, strips, penalties, distances)
        limit = _find_limit(distances, size - 1)
        groups[g] = reference
        count = 1
        for at in range(0, len(distances), 32):
            bits = _within(distances, at, limit)
            while bits and count < size:
                candidate = at + lowest_bit(bits)
                groups[g, count] = reference + item(strips, candidate >> 4) + (candidate & 15)
                count += 1
                bits &= bits - 1
