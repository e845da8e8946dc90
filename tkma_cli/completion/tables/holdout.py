"""Cells to hold out that look like the real holes: their pattern, rolled down the table.

Cells chosen one by one would have their neighbours and the rest of their row to lean on, and so
flatter a model whose real task is a long gap or a half-empty row.
"""

import math

import numpy as np

_HELD_SHARE, _MOST_HELD, _MOST_COLUMN_SHARE = 0.1, 200_000, 0.3
_LEAST_CELLS = 6
# Folds are added until this many gaps are held out, within a limit that falls with the size.
_ENOUGH_GAPS = 2000
_TINY, _MOST_TINY_FOLDS, _MOST_FOLDS, _MOST_FITTED_CELLS = 300, 10, 5, 500_000
# A fold keeps at least this many of the real gaps, and holds this many cells of each column.
_LEAST_GAPS, _LEAST_PER_COLUMN = 20, 20
# Holes come row by row if their count in a row varies this many times more than by chance.
_CLUSTERED = 2.0


def hold_out(holes: np.ndarray, is_ordered: bool, random: np.random.Generator) -> list[np.ndarray]:
    """For each fold, a mask of observed cells. Ordered rows must come in their series' order."""
    cells = holes.size - int(np.count_nonzero(holes))
    if cells < _LEAST_CELLS:
        return []
    share = min(_HELD_SHARE, _MOST_HELD / cells)
    # Nothing can fill an empty column, or an empty row with no neighbours, so neither is copied.
    pattern = holes & ~holes.all(axis=0) & (is_ordered | ~holes.all(axis=1, keepdims=True))
    edges = np.diff(pattern.T, axis=1, prepend=False, append=False)
    columns, rows = np.nonzero(edges)
    gaps = columns[::2], rows[::2], rows[1::2] - rows[::2]
    length = gaps[2].mean() if is_ordered and len(rows) else 1.0
    most = _MOST_TINY_FOLDS if cells < _TINY else min(_MOST_FOLDS, _MOST_FITTED_CELLS // cells)
    folds = []
    for _ in range(max(min(math.ceil(_ENOUGH_GAPS * length / (share * cells)), most), 1)):
        held = (
            _roll(pattern, gaps, share, random) if len(rows) else random.random(holes.shape) < share
        )
        folds.append(_balance(held & ~holes, holes, random))
    return [held for held in folds if held.any()]


def _roll(
    pattern: np.ndarray, gaps: tuple[np.ndarray, ...], share: float, random: np.random.Generator
) -> np.ndarray:
    """Copies of the gaps, moved down and thinned until they cover `share` of their columns."""
    height, width = pattern.shape
    columns, starts, lengths = gaps
    rates = pattern.mean(axis=0)
    wanted = share / rates[rates > 0].mean()
    copies = math.ceil(wanted)
    # Gaps that begin together stay together, unless they do so by chance.
    is_clustered = pattern.sum(axis=1).var() > _CLUSTERED * np.sum(rates * (1 - rates))
    units = np.unique(starts, return_inverse=True)[1] if is_clustered else np.arange(len(starts))
    count = units.max() + 1
    kept = random.random((copies, count)) < max(wanted, _LEAST_GAPS / count) / copies
    copy, gap = np.nonzero(kept[:, units])
    begins = starts[gap] + random.integers(1, max(height, 2), copies)[copy]
    lengths = lengths[gap]
    offsets = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    held = np.zeros((height, width), bool)
    held[(np.repeat(begins, lengths) + offsets) % height, np.repeat(columns[gap], lengths)] = True
    return held


def _balance(held: np.ndarray, holes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Leave each column most of its cells, and test it even if it has few holes or none."""
    observed = len(holes) - holes.sum(axis=0)
    counts = held.sum(axis=0)
    most = np.where(observed > 2, np.ceil(_MOST_COLUMN_SHARE * observed), 0).astype(int)
    least = np.minimum(_HELD_SHARE * observed, _LEAST_PER_COLUMN)
    # Beside a copy of a real hole, an added cell would make that harder to fill than the hole is.
    is_free = ~held.any(axis=1)
    is_free |= is_free.mean() < 0.5
    for j in np.flatnonzero(counts < least / 2):
        is_open = is_free & ~holes[:, j]
        held[:, j] |= is_open & (random.random(len(held)) * is_open.sum() < least[j])
    for j in np.flatnonzero(held.sum(axis=0) > most):
        rows = np.flatnonzero(held[:, j])
        held[np.roll(rows, random.integers(len(rows)))[most[j] :], j] = False
    return held
