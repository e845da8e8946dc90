"""Looking at parts of an image on disk, to make the choices that hold for the whole."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.tiling import Tiling, frame_shape
from tkma_cli.runtime.boxes import Box


@dataclass(frozen=True)
class LazyFrame:
    """A frame (colours, *space) that reads only what is sliced from it."""

    array: ScratchArray
    tiling: Tiling
    index: tuple[int | slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return frame_shape(self.tiling.layout)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: Box) -> np.ndarray:
        colours, *space = (
            slice(*part.indices(length)) for part, length in zip(key, self.shape, strict=True)
        )
        frame = tuple(
            slice(at, at + 1) if isinstance(at, int) else slice(0, length)
            for at, length in zip(self.index, self.array.shape, strict=True)
        )
        values = self.tiling.arrange(self.array.read(self.tiling.with_space(frame, tuple(space))))
        return values[colours, *(slice(None, None, part.step) for part in space)]


def lazy_frames(array: ScratchArray, tiling: Tiling, channel: int) -> list[LazyFrame]:
    return [LazyFrame(array, tiling, index) for index in tiling.layout.indices(channel)]
