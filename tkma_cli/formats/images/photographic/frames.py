"""Frames of eight bits through imageio, for the formats that need no decoder of their own."""

from dataclasses import replace
from io import BytesIO
from typing import Any, cast

import imageio.v3 as imageio
import numpy as np

from tkma_cli.formats.damage import Damaged
from tkma_cli.formats.images.budget import Budget
from tkma_cli.formats.images.photographic import pillow
from tkma_cli.formats.images.picture import Animation, Metadata


class Frames:
    """An open file whose size has met the budget."""

    def __init__(self, file: bytes, budget: Budget, mode: str | None = None) -> None:
        try:
            # Named, since imageio would otherwise try every plugin that is installed.
            self._file = cast(Any, imageio.imopen(BytesIO(file), "r", plugin="pillow"))
        except OSError as error:
            raise Damaged("no valid header") from error
        self._mode = mode
        self._info = self._file.metadata(index=0)
        count, height, width, *samples = self._file.properties(index=...).shape
        self.shape = (count, height, width, len(mode) if mode else samples[0] if samples else 1)
        budget.reserve(self.shape[count == 1 : 3 + (self.shape[3] > 1)], 1)

    @property
    def metadata(self) -> Metadata:
        return replace(pillow.metadata_of(self._info), comment=self._info.get("comment", b""))

    def decode(self) -> tuple[np.ndarray, Animation | None]:
        """Frames × rows × columns × samples, each frame whole, as it is shown."""
        frames, durations = [], []
        for index, frame in enumerate(self._file.iter(mode=self._mode)):
            frames.append(frame.reshape(*frame.shape[:2], -1))
            durations.append(self._file.metadata(index=index).get("duration", 0))
        animation = Animation(tuple(durations), self._info.get("loop", -1) + 1)
        return np.stack(frames), animation if len(frames) > 1 else None
