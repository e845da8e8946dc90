"""Compiled loops over compressed rows. Importing this module imports Numba.

Row i's cells are `starts[i]` to `starts[i + 1]` of `indices` and `values`. Factors are C-ordered,
and a whole number of lanes wide. A kernel writes only to rows `first` to `last` − 1.
"""

from typing import Any

import numpy as np

from tkma_cli.runtime.compiled import inline, kernel
from tkma_cli.runtime.lanes import WIDTH, evens, like, load, maximum, odds, prefetch, store, total

# Cells taken at once, so that their dot products share one horizontal sum.
BATCH = 8
# Rows of the scratch array; the gathered factors follow them.
_START, _DESCENT, DIRECTION, GATHERED = range(4)
SCRATCH_ROWS = GATHERED + BATCH
_LEAST_CURVATURE, _LEAST_SLOPE = 1e-20, 1e-30
# Adding and subtracting this rounds a vanishing factor to zero: subnormal numbers are slow.
FLUSH = 1e-6

# The factors of a large matrix are not in cache, so they are asked for this many cells ahead.
_AHEAD = 16

Array = Any


@kernel
def compress(
    major: Array, minor: Array, data: Array, starts: Array, indices: Array, values: Array
) -> None:
    """Sort cells by their major index, in one counting pass."""
    places = starts[:-1].copy()
    for cell in range(len(major)):
        place = places[major[cell]]
        indices[place], values[place] = minor[cell], data[cell]
        places[major[cell]] = place + 1


@inline
def _fold(a: Any, b: Any) -> Any:
    return evens(a, b) + odds(a, b)


@inline
def _dots(scratch: Array, at: int, width: int) -> Any:
    """The direction's dot product with eight gathered factors, in the first eight lanes."""
    d0 = d1 = d2 = d3 = d4 = d5 = d6 = d7 = like(scratch, 0)
    for lane in range(0, width, WIDTH):
        p, here = load(scratch, DIRECTION * width + lane), at + lane
        d0 += p * load(scratch, here)
        d1 += p * load(scratch, here + width)
        d2 += p * load(scratch, here + 2 * width)
        d3 += p * load(scratch, here + 3 * width)
        d4 += p * load(scratch, here + 4 * width)
        d5 += p * load(scratch, here + 5 * width)
        d6 += p * load(scratch, here + 6 * width)
        d7 += p * load(scratch, here + 7 * width)
    halves = _fold(_fold(_fold(d0, d1), _fold(d2, d3)), _fold(_fold(d4, d5), _fold(d6, d7)))
    return _fold(halves, like(scratch, 0))


@inline
def _upcoming(indices: Array, cell: int) -> int:
    ahead: Any = np.intp(cell) + _AHEAD
    return indices[np.uintp(min(ahead, len(indices) - 1))]


@inline
def gather(
    scratch: Array, other: Array, indices: Array, begin: int, count: int, width: int
) -> None:
    """Copy a row's factors side by side, for later passes to read in order. Pad with zeros."""
    for cell in range(count):
        source, target = indices[np.uintp(begin + cell)] * width, (GATHERED + cell) * width
        upcoming = _upcoming(indices, begin + cell) * width
        for lane in range(0, width, WIDTH):
            prefetch(other, upcoming + lane)
            store(scratch, target + lane, load(other, source + lane))
    padded = (count + BATCH - 1) // BATCH * BATCH
    for at in range((GATHERED + count) * width, (GATHERED + padded) * width, WIDTH):
        store(scratch, at, like(scratch, 0))


@inline
def project(scratch: Array, out: Array, count: int, width: int) -> None:
    """out ← G·direction, where G holds the gathered factors."""
    for cell in range(0, count, BATCH):
        store(out, cell, _dots(scratch, (GATHERED + cell) * width, width))
    store(out, count, like(out, 0))


@inline
def _back_project(scratch: Array, weights: Array, count: int, width: int, lane: int) -> Any:
    """Sixteen lanes of Gᵀ·weights, and of the diagonal of GᵀG."""
    s0 = s1 = s2 = s3 = q0 = q1 = q2 = q3 = like(scratch, 0)
    for cell in range(0, count, 4):
        at = (GATHERED + cell) * width + lane
        g0, g1 = load(scratch, at), load(scratch, at + width)
        g2, g3 = load(scratch, at + 2 * width), load(scratch, at + 3 * width)
        s0 += g0 * weights[np.uintp(cell)]
        s1 += g1 * weights[np.uintp(cell + 1)]
        s2 += g2 * weights[np.uintp(cell + 2)]
        s3 += g3 * weights[np.uintp(cell + 3)]
        q0, q1, q2, q3 = q0 + g0 * g0, q1 + g1 * g1, q2 + g2 * g2, q3 + g3 * g3
    return (s0 + s1) + (s2 + s3), (q0 + q1) + (q2 + q3)


@inline
def square(vector: Array, count: int) -> Any:
    squares = like(vector, 0)
    for cell in range(0, count, WIDTH):
        squares += load(vector, cell) * load(vector, cell)
    return total(squares)


@inline
def _descend(
    scratch: Array, errors: Array, count: int, width: int, ridge: Any, own: Array, at: int
) -> Any:
    """Store the preconditioned descent direction, and return its product with the gradient."""
    slope = like(scratch, 0)
    for lane in range(0, width, WIDTH):
        pull, diagonal = _back_project(scratch, errors, count, width, lane)
        gradient = pull - ridge * load(own, at + lane)
        descent = gradient / maximum(diagonal + ridge, _LEAST_CURVATURE)
        store(scratch, _DESCENT * width + lane, descent)
        slope += descent * gradient
    return total(slope)


@inline
def _conjugate(scratch: Array, keep: Any, width: int) -> Any:
    """direction ← descent + keep·direction. Returns its squared norm."""
    squares = like(scratch, 0)
    for lane in range(0, width, WIDTH):
        at = DIRECTION * width + lane
        direction = load(scratch, _DESCENT * width + lane) + keep * load(scratch, at)
        store(scratch, at, direction)
        squares += direction * direction
    return total(squares)


@inline
def _move(scratch: Array, length: Any, width: int, own: Array, at: int) -> None:
    for lane in range(0, width, WIDTH):
        direction = load(scratch, DIRECTION * width + lane)
        store(own, at + lane, load(own, at + lane) + length * direction)


@inline
def _begin(cells: Any, row: int, own: Array, other: Array, work: Any) -> int:
    """Gather a row's factors and find its errors. Returns its number of cells."""
    starts, indices, values = cells
    scratch, errors, first_errors, _ = work
    begin, count, width = starts[row], starts[row + 1] - starts[row], own.shape[1]
    gather(scratch, other, indices, begin, count, width)
    for lane in range(0, width, WIDTH):
        start = load(own, row * width + lane)
        store(scratch, _START * width + lane, start)
        store(scratch, DIRECTION * width + lane, start)
    project(scratch, errors, count, width)
    for cell in range(0, count, WIDTH):
        error = load(values, begin + cell) - load(errors, cell)
        store(errors, cell, error)
        store(first_errors, cell, error)
    store(errors, count, like(errors, 0))
    store(first_errors, count, like(errors, 0))
    return count


@inline
def conjugate_gradients(
    count: int, row: int, own: Array, ridge: float, steps: int, work: Any
) -> None:
    scratch, errors, _, moves = work
    width, before = own.shape[1], np.inf
    for _ in range(steps):
        slope = _descend(scratch, errors, count, width, like(own, ridge), own, row * width)
        if not slope > _LEAST_SLOPE:
            break
        curvature = ridge * _conjugate(scratch, slope / before, width)
        project(scratch, moves, count, width)
        curvature += square(moves, count)
        length = like(own, slope / curvature if curvature > 0 else 0.0)
        _move(scratch, length, width, own, row * width)
        for cell in range(0, count, WIDTH):
            store(errors, cell, load(errors, cell) - length * load(moves, cell))
        before = slope


@inline
def _over_relax(count: int, row: int, own: Array, omega: float, work: Any) -> Any:
    """Multiply the row's whole step by ω. Returns the row's squared error after it."""
    scratch, errors, first_errors, _ = work
    width, squares = own.shape[1], like(own, 0)
    for lane in range(0, width, WIDTH):
        start, at = load(scratch, _START * width + lane), row * width + lane
        store(own, at, (start + omega * (load(own, at) - start) + FLUSH) - FLUSH)
    for cell in range(0, count, WIDTH):
        error = load(first_errors, cell) + omega * (load(errors, cell) - load(first_errors, cell))
        squares += error * error
    return total(squares)


@kernel
def improve_rows(
    cells: Any, first: int, last: int, own: Array, other: Array, rule: Any, work: Any
) -> float:
    """Jacobi-preconditioned conjugate-gradient steps on each row. Returns ‖R‖² after them.

    `work` is scratch for the longest row's factors, and three vectors a little longer than it.
    """
    ridge, steps, omega = rule
    squared = 0.0
    for row in range(first, last):
        count = _begin(cells, row, own, other, work)
        conjugate_gradients(count, row, own, ridge, steps, work)
        squared += _over_relax(count, row, own, omega, work)
    return squared


@inline
def _prefetch_doubles(array: Array, at: int) -> None:
    """Sixteen of them fill two cache lines."""
    prefetch(array, at)
    prefetch(array, at + WIDTH // 2)


@kernel
def residuals(
    starts: Array,
    indices: Array,
    values: Array,
    first: int,
    last: int,
    own: Array,
    other: Array,
    out: Array,
) -> Any:
    """out ← R = P(A − own·otherᵀ). Returns ‖R‖² and ⟨R, own·otherᵀ⟩."""
    width = own.shape[1]
    squared = alignment = 0.0
    for row in range(first, last):
        for cell in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            at, products = indices[cell] * width, like(own, 0)
            upcoming = _upcoming(indices, cell) * width
            for lane in range(0, width, WIDTH):
                _prefetch_doubles(other, upcoming + lane)
                products += load(own, row * width + lane) * load(other, at + lane)
            fitted = total(products)
            out[cell] = error = values[cell] - fitted
            squared += error * error
            alignment += error * fitted
    return squared, alignment


@kernel
def multiply(
    starts: Array, indices: Array, values: Array, first: int, last: int, block: Array, out: Array
) -> None:
    """out ← the sparse matrix × block."""
    width = block.shape[1]
    for row in range(first, last):
        for lane in range(0, width, WIDTH):
            sums = like(block, 0)
            for cell in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                _prefetch_doubles(block, _upcoming(indices, cell) * width + lane)
                sums += load(block, indices[cell] * width + lane) * values[cell]
            store(out, row * width + lane, sums)
