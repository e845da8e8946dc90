"""From the TV result to the output: refine it, undo the stabilising, and cast it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.stages.stabilising import Stabiliser, without_holes
from tkma_cli.denoising.stages.views import Difference, join_mosaic
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.workspace import Counts, TileFunction, TileTask, Workspace, copy_tile
from tkma_cli.runtime.messages import warn

# The share of the signal that rounding may add or remove without a warning.
_ROUNDING_SHARE = 0.02


@dataclass(frozen=True)
class Finish:
    """`noisy` is the image before stabilising, `x` what TV was given, and `guide` its result.

    `noises` has each channel's noise in x, and is empty if nothing is to be refined.
    """

    noisy: Stack
    x: Stack
    guide: Stack
    stabilisers: Sequence[Stabiliser]
    models: Sequence[RofModel]
    noises: Sequence[Noise]

    def write(self, original: Stack, out: Stack, workspace: Workspace) -> None:
        """What is missing gets its `original` value. The planes of a mosaic are joined."""
        function: TileFunction = self._tile
        name, uses_threads = ("refining", True) if self.noises else ("finishing", False)
        if self.guide.layout != out.layout:
            planes = workspace.allocate("planes", self.guide, self.guide.values.dtype)
            workspace.apply(name, function, planes, uses_threads)
            name, function = (
                "joining the planes",
                partial(copy_tile, join_mosaic(planes, out.layout)),
            )
        workspace.apply(name, partial(_keep_missing, function, original), out, uses_threads)

    def _tile(self, task: TileTask) -> tuple[np.ndarray, Counts]:
        stabiliser = self.stabilisers[task.channel]
        if self.noises and (noise := self.noises[task.channel]).sigma > 0:
            from tkma_cli.denoising.patches.refinement import halo, refine

            margin = max(stabiliser.halo, halo(len(task.box)))
            x, guide = task.read(self.x, margin), task.read(self.guide, margin)
            origin = task.origin(margin)
            values = refine(x, guide, noise, origin, workers=task.workers, advance=task.advance)
        else:
            margin = stabiliser.halo
            values = task.read(self.guide, margin)
        if not stabiliser.is_identity:
            noisy = without_holes(task.read(self.noisy, margin))
            values = stabiliser.inverse(values, noisy, task.frame)
            if self.models[task.channel].mu == 0:
                # The inverse is made for denoised values, and would shift the others.
                values = np.where(np.isnan(noisy), values, noisy)
        return task.crop(values, margin), {}


def _keep_missing(
    function: TileFunction, original: Stack, task: TileTask
) -> tuple[np.ndarray, Counts]:
    """What `function` gives, with the original values where that is NaN."""
    values, counts = function(task)
    if (missing := np.isnan(values)).any():
        values = np.where(missing, task.read(original), values)
    return values, counts


def check_rounding(noisy: Stack, rounded: Stack) -> None:
    """Warn if rounding has shifted the mean, which denoising keeps. It does so at low counts."""
    moved = replace(noisy, values=Difference(rounded.values, noisy.values))
    for channel in noisy.channels:
        values, changes = (sample_tiles(one.frames(channel)) for one in (noisy, moved))
        if not values.size:
            continue
        shift, signal = np.nanmean(changes), np.nanmean(values) - np.nanmin(values)
        chance = 4 * np.nanstd(changes) / np.sqrt(np.isfinite(changes).sum())
        # Rounding moves no value by more than a half.
        if max(_ROUNDING_SHARE * signal, chance) < abs(shift) <= 0.5 and signal > 0:
            warn(
                f"Rounding the result to integers {'removes' if shift < 0 else 'adds'} "
                f"{100 * abs(shift) / signal:.0f} % of the signal. "
                "Pass --dtype float32 to avoid that."
            )
            return
