"""An image with any axes, in memory or on disk, seen as the frames of its channels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tkma_cli.denoising.axes import Layout, file_layout
from tkma_cli.denoising.options import Options
from tkma_cli.runtime.boxes import Box
from tkma_cli.runtime.messages import note


@dataclass(frozen=True)
class Stack:
    """`values` is an array, or anything else with a `dtype` that gives one for `values[box]`."""

    values: Any
    layout: Layout
    axis_weights: tuple[float, ...]

    @property
    def channels(self) -> range:
        return range(self.layout.length("C"))

    def frame(self, channel: int, number: int) -> Any:
        """(colours, *space): a view of an array, or else a `LazyFrame`."""
        index = self.layout.index(channel, number)
        if isinstance(self.values, np.ndarray):
            return self.layout.arrange(self.values[index])
        return LazyFrame(self.values, self.layout, index)

    def frames(self, channel: int) -> list[Any]:
        return [self.frame(channel, number) for number in range(self.layout.frame_count)]


@dataclass(frozen=True)
class LazyFrame:
    """A frame (colours, *space) that reads only what is sliced from it."""

    values: Any
    layout: Layout
    index: tuple[int | slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.frame_shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, key: Box) -> np.ndarray:
        colours, *space = (slice(*part.indices(n)) for part, n in zip(key, self.shape, strict=True))
        spans = dict(zip(self.layout.space, space, strict=True))
        spans["S"] = slice(0, self.shape[0])
        box = tuple(
            slice(at, at + 1) if isinstance(at, int) else slice(spans[axis].start, spans[axis].stop)
            for axis, at in zip(self.layout.axes, self.index, strict=True)
        )
        frame = self.values[box][tuple(0 if isinstance(at, int) else at for at in self.index)]
        return self.layout.arrange(frame)[colours, *(slice(None, None, s.step) for s in space)]


def float_type(dtype: np.dtype) -> np.dtype:
    """The type in which values of `dtype` pass between stages: float32, unless that loses some."""
    return np.result_type(dtype, np.float32)


def file_stack(values: Any, labelled: str, spacing: Mapping[str, float], options: Options) -> Stack:
    """With the axes and spacing of the options, or else those of the file. Says what it took."""
    layout = file_layout(values.shape, labelled, options.axes)
    if options.spacing is not None:
        spacing = layout.name_spacing(options.spacing)
    elif "Z" not in layout.space or "Z" not in spacing:
        # A flat image's resolution is as often a print setting as a pixel size.
        spacing = {}
    if layout.axes not in ("YX", "YXS") or (not labelled and len(layout.shape) > 2):
        steps = ", ".join(f"{axis} {spacing[axis]:g}" for axis in layout.space if axis in spacing)
        guessed = options.axes is None and (not labelled or "Q" in labelled)
        note(
            f"Read as {layout.describe()}."
            + (f" Spacing: {steps}." if steps else "")
            + (" The file does not say; --axes sets another reading." if guessed else "")
        )
    return Stack(values, layout, layout.axis_weights(spacing))
