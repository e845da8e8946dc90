"""Where the pipeline keeps its images and does its work: here in memory, in `outofcore` on disk."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from tkma_cli.denoising.metrics import Reference
from tkma_cli.denoising.stack import Stack, float_type
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.monitor import Monitor, Table
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.problem import crop
from tkma_cli.denoising.tv.solver import Solution, Subproblem, minimise
from tkma_cli.denoising.tv.tiling.tiles import cut, grow, tile_size
from tkma_cli.runtime.boxes import Box, lengths
from tkma_cli.runtime.progress import Advance, progress
from tkma_cli.runtime.rounding import write_known
from tkma_cli.runtime.threads import SERIAL, Workers

# The pixels in a tile of a function that uses threads itself: enough to dwarf its halo.
_LARGE_TILE = 2**20
# Frames of fewer pixels than this are too small to share between threads.
_SMALL_FRAME = 2**16


@dataclass(frozen=True)
class TileTask:
    """A box in the space of one frame. `advance` takes shares of the tile's work."""

    channel: int
    frame: int
    box: Box
    workers: Workers = SERIAL
    advance: Advance | None = None

    def read(self, image: Stack, margin: int = 0) -> np.ndarray:
        """(colours, *space), with as much of a margin as the frame has. Not to be changed."""
        window = grow(self.box, margin, margin, image.layout.frame_shape[1:])
        return image.frame(self.channel, self.frame)[(slice(None), *window)]

    def origin(self, margin: int) -> tuple[int, ...]:
        return tuple(max(part.start - margin, 0) for part in self.box)

    def crop(self, window: np.ndarray, margin: int) -> np.ndarray:
        """The tile within an array that was read with this margin."""
        spans = zip(self.box, self.origin(margin), strict=True)
        return crop(window, tuple(slice(part.start - at, part.stop - at) for part, at in spans))


Counts = Mapping[str, int]
# Gives a tile's values and what it counted. It must survive pickling, to reach a cluster.
TileFunction = Callable[[TileTask], tuple[np.ndarray, Counts]]


class Workspace(Protocol):
    """A `name` is used only once in a run, and labels its progress bar."""

    def allocate(self, name: str, like: Stack, dtype: np.dtype) -> Stack:
        """A new image. If it is of floats, values that are never written are NaN."""

    def scan(self, name: str, function: Callable[[np.ndarray], list], values: Any) -> list:
        """Join the lists that `function` gives for parts of an input."""

    def apply(
        self, name: str, function: TileFunction, out: Stack, uses_threads: bool = False
    ) -> Counter[str]:
        """Write every tile to `out`, in its type, and add up the counts."""

    def minimise(
        self, x: Stack, models: Sequence[RofModel], options: SolverOptions, out: Stack
    ) -> Solution:
        """Solve each channel's model, and write the result to `out`, in its type."""


def copy_tile(x: Stack, task: TileTask) -> tuple[np.ndarray, Counts]:
    return task.read(x), {}


def store(name: str, view: Stack, workspace: Workspace) -> Stack:
    stored = workspace.allocate(name, view, view.values.dtype)
    workspace.apply(name, partial(copy_tile, view), stored)
    return stored


def blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan, dtype) if dtype.kind == "f" else np.empty(shape, dtype)


def write_tile(values: np.ndarray, out: np.ndarray) -> None:
    """`values` may be a view of another image, which must not be rounded in place."""
    write_known(values.astype(float_type(values.dtype)), out)


@dataclass(frozen=True)
class InMemory:
    """`table` shows the solver's statistics, and its PSNR while it writes to a scored output."""

    threads: int | None = None
    table: Table | None = None
    reference: Reference | None = None
    output: Stack | None = None

    def allocate(self, name: str, like: Stack, dtype: np.dtype) -> Stack:
        return replace(like, values=blank(like.layout.shape, dtype))

    def scan(self, name: str, function: Callable[[np.ndarray], list], values: Any) -> list:
        return function(values)

    def apply(
        self, name: str, function: TileFunction, out: Stack, uses_threads: bool = False
    ) -> Counter[str]:
        colours, *space = shape = out.layout.frame_shape
        size = tile_size(shape, colours * _LARGE_TILE if uses_threads else None)
        places = product(out.channels, range(out.layout.frame_count), cut(tuple(space), size))
        tasks = [TileTask(*place) for place in places]
        one_by_one = uses_threads and (len(tasks) == 1 or math.prod(space) >= _SMALL_FRAME)
        pixels = math.prod(out.layout.shape) // colours
        counts: Counter[str] = Counter()
        with Workers(self.threads) as workers, progress(name.capitalize(), pixels) as advance:

            def work(task: TileTask) -> Counts:
                size, done = math.prod(lengths(task.box)), 0.0

                def advance_tile(share: float) -> None:
                    nonlocal done
                    done += share
                    advance(share * size)

                inner = workers if one_by_one else SERIAL
                values, counted = function(replace(task, workers=inner, advance=advance_tile))
                write_tile(values, task.read(out))
                advance_tile(1 - done)
                return counted

            for counted in (SERIAL if one_by_one else workers).each(work, tasks):
                counts.update(counted)
        return counts

    def minimise(
        self, x: Stack, models: Sequence[RofModel], options: SolverOptions, out: Stack
    ) -> Solution:
        return minimise(self.subproblems(x, models, out), options)

    def subproblems(self, x: Stack, models: Sequence[RofModel], out: Stack) -> list[Subproblem]:
        """One for each frame of each channel."""
        subproblems, frames = [], x.layout.frame_count
        for channel, frame in product(x.channels, range(frames)):
            places = (("channel", channel, len(models)), ("frame", frame, frames))
            label = ", ".join(f"{name} {at + 1} of {n}" for name, at, n in places if n > 1)
            monitor = Monitor(self.table, label)
            if self.reference is not None and out is self.output:
                clean = replace(x, values=self.reference.pixels).frame(channel, frame)
                monitor = Monitor(self.table, label, clean, self.reference.peak)
            given, target = x.frame(channel, frame), out.frame(channel, frame)
            subproblems.append(Subproblem(given, models[channel], target, monitor))
        return subproblems
