"""What a problem's size decides: its operator, its storage, and whether it fits in memory."""

import numpy as np

from tkma_cli.completion.nuclear.cells import Cells, DenseCells
from tkma_cli.completion.nuclear.thresholding import stays_dense
from tkma_cli.completion.observed import Observed
from tkma_cli.completion.options import Options
from tkma_cli.runtime.memory import require_memory
from tkma_cli.runtime.threads import Workers

# Up to this size, NumPy finishes sooner than Numba can be imported.
_DENSE_CELLS = 150_000
# rows × columns × the shorter side: up to here, an SVD takes milliseconds.
_CHEAP_SVD = 10_000_000
# For each entry of the factors: a method's iterates, and their SVD in double precision.
_BYTES_PER_ENTRY = 64
_LEAST_WIDTH = 16


def choose_operator(observed: Observed, options: Options) -> str:
    if options.operator != "auto":
        return options.operator
    if options.radius is not None or options.step is not None:
        return "gradient"
    height, width = observed.shape
    is_cheap = height * width * min(height, width) <= _CHEAP_SVD and stays_dense(observed)
    return "gradient" if is_cheap and not options.is_automatic else "sweep"


def rank_cap(shape: tuple[int, int], max_rank: int | None) -> int:
    return min(max_rank or min(shape), *shape)


def require_room(shape: tuple[int, int], rank: int) -> None:
    require_memory(
        _BYTES_PER_ENTRY * sum(shape) * max(rank, min(_LEAST_WIDTH, *shape)),
        f"A {shape[0]:,}×{shape[1]:,} matrix at rank {rank}",
        "Lower --max-rank, raise --penalty, or leave out rows and columns.",
    )


def is_small(observed: Observed) -> bool:
    return observed.shape[0] * observed.shape[1] <= _DENSE_CELLS


def load_kernels(observed: Observed, dtype: type[np.floating]) -> None:
    """Load the compiled code that `make_cells` will need, so that loading is never timed."""
    if not is_small(observed):
        from tkma_cli.completion.nuclear.sparse_cells import warm_up

        warm_up(dtype)


def make_cells(observed: Observed, dtype: type[np.floating], workers: Workers) -> Cells:
    """The cells, in at least the precision `dtype`."""
    if is_small(observed):
        return DenseCells(observed)
    from tkma_cli.completion.nuclear.sparse_cells import SparseCells

    return SparseCells(observed, dtype, workers)
