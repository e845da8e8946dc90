"""An uncompressed array in a folder, written by blocks and read by any box.

Each block is one file, which appears only when it is whole. So no two tasks share a file, and a
task may run twice. A file is a sequence of pieces, cut where the readers' boxes end, so that a
thin halo is read without the rest of its block. A chunked format cannot do that, and a memory
map would count as resident memory.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tkma_cli.runtime.boxes import Box, Grid, lengths, shared, within
from tkma_cli.runtime.errors import InputError


class _Span(NamedTuple):
    """Along one axis: a piece's place in its block, and the part that it shares with a box."""

    start: int
    length: int
    in_piece: slice
    in_box: slice


@dataclass(frozen=True)
class ScratchArray:
    """A piece is stored with its axis `lead` first, so any range along that axis is one read."""

    folder: Path
    dtype: np.dtype
    blocks: Grid
    pieces: Grid
    lead: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blocks.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.empty(lengths(box), self.dtype)
        target = np.moveaxis(values, self.lead, 0)
        for block in self.blocks.touching(box):
            with self._path(block).open("rb") as file:
                for offset, shape, in_piece, in_box in self._locate(block, box):
                    piece = np.empty(shape, self.dtype)
                    self._fill(piece, file, offset)
                    target[in_box] = piece[in_piece]
        return values

    @contextmanager
    def writing(self, block: Box) -> Iterator[Callable[[Box, np.ndarray], None]]:
        """Yields the function that stores a box of the block. Boxes must end where pieces do."""
        path = self._path(block)
        draft = path.with_name(f"{path.name}.{os.urandom(6).hex()}.part")

        def write(box: Box, values: np.ndarray) -> None:
            source = np.moveaxis(values, self.lead, 0)
            for offset, _, _, in_box in self._locate(block, box):
                file.seek(offset)
                file.write(np.ascontiguousarray(source[in_box], self.dtype).data)

        # Without parents=True: a worker that cannot see the work folder must fail.
        self.folder.mkdir(exist_ok=True)
        try:
            with draft.open("xb") as file:
                yield write
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, block: Box) -> Path:
        return self.folder / "-".join(str(part.start) for part in block)

    def _fill(self, piece: Any, file: Any, offset: int) -> None:
        file.seek(offset)
        if file.readinto(piece) != piece.nbytes:
            raise InputError(f"{file.name}: is cut short. Delete {self.folder.parent}, and rerun.")

    def _locate(self, block: Box, box: Box) -> Iterator[tuple[int, list[int], Box, Box]]:
        """For each piece in the box: the offset and shape to transfer, and what goes where."""
        order = [self.lead, *(axis for axis in range(len(box)) if axis != self.lead)]
        size = [lengths(block)[axis] for axis in order]
        strides = [math.prod(size[done + 1 :]) for done in range(len(size))]
        for spans in product(*(self._spans(axis, block[axis], box[axis]) for axis in order)):
            offset, earlier = 0, 1
            for span, stride in zip(spans, strides, strict=True):
                offset += earlier * span.start * stride
                earlier *= span.length
            _, shape, in_piece, in_box = zip(*spans, strict=True)
            rows = in_piece[0]
            offset += rows.start * earlier // shape[0]
            yield (
                offset * self.dtype.itemsize,
                [rows.stop - rows.start, *shape[1:]],
                (slice(None), *in_piece[1:]),
                in_box,
            )

    def _spans(self, axis: int, block: slice, box: slice) -> list[_Span]:
        spans = []
        for uncut in self.pieces.along(axis, shared(block, box)):
            piece = shared(uncut, block)
            part = shared(piece, box)
            in_piece, in_box = within((part, part), (piece, box))
            spans.append(
                _Span(piece.start - block.start, piece.stop - piece.start, in_piece, in_box)
            )
        return spans
