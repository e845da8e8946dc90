"""Making the noise equally strong at every brightness and in every frame, so that one μ serves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tkma_cli.denoising.noise.frames import frame_levels
from tkma_cli.denoising.noise.kinds import Transform, find_transform
from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.options import Options
from tkma_cli.denoising.stack import Stack, float_type
from tkma_cli.denoising.stages.views import HOLE
from tkma_cli.denoising.workspace import Counts, TileTask, Workspace
from tkma_cli.runtime.messages import note

# A frame without noise is scaled as if it had this share of the noisiest frame's.
_LEAST_LEVEL = 1e-3


@dataclass(frozen=True)
class Stabiliser:
    """For one channel: a transform of its values, and then a factor for each frame."""

    transform: Transform | None = None
    factors: np.ndarray | None = None

    @property
    def is_identity(self) -> bool:
        return self.transform is None and self.factors is None

    @property
    def kind(self) -> str:
        return "gaussian" if self.transform is None else self.transform.kind

    @property
    def halo(self) -> int:
        """The margin that `inverse` needs."""
        return 0 if self.transform is None else self.transform.halo

    def forward(self, values: np.ndarray, frame: int) -> np.ndarray:
        if self.transform is not None:
            values = self.transform.forward(values)
        return values if self.factors is None else values * self.factors[frame]

    def inverse(self, denoised: np.ndarray, noisy: np.ndarray, frame: int) -> np.ndarray:
        """`noisy` is the same box before `forward`."""
        if self.factors is not None:
            denoised = denoised / self.factors[frame]
        return denoised if self.transform is None else self.transform.inverse(denoised, noisy)


def stabilise(x: Stack, options: Options, workspace: Workspace) -> tuple[Stack, list[Stabiliser]]:
    stabilisers = [_fit(x, channel, options) for channel in x.channels]
    if all(stabiliser.is_identity for stabiliser in stabilisers):
        return x, stabilisers
    out = workspace.allocate("stabilised", x, float_type(x.values.dtype))
    workspace.apply("stabilising", partial(_forward, x, stabilisers), out)
    return out, stabilisers


def without_holes(values: np.ndarray) -> np.ndarray:
    """In floats, with NaN for all that is unknown."""
    return np.where(np.isinf(values), np.nan, values.astype(float_type(values.dtype), copy=False))


def _fit(x: Stack, channel: int, options: Options) -> Stabiliser:
    frames = x.frames(channel)
    place = f"Channel {channel + 1}: " if len(x.channels) > 1 else ""
    if options.may_transform:
        transform = find_transform(sample_tiles(frames, options.seed), options.noise)
        if transform.kind != "gaussian":
            note(f"{place}Found {transform.describe()}. μ and the bound hold in {transform.units}.")
            return Stabiliser(transform)
    if len(frames) == 1 or not options.measures_noise:
        return Stabiliser()
    levels = frame_levels(frames)
    if levels.min() == levels.max():
        return Stabiliser()
    # No factor is under 1, so the error bound of the scaled frames holds for the true ones too.
    factors = 1 / np.maximum(levels / levels.max(), _LEAST_LEVEL)
    note(
        f"{place}The noise differs between frames, by a factor of {factors.max():.3g}. "
        "Each gets a μ in proportion to its noise; σ and μ below are the noisiest frame's."
    )
    return Stabiliser(factors=factors)


def _forward(
    x: Stack, stabilisers: Sequence[Stabiliser], task: TileTask
) -> tuple[np.ndarray, Counts]:
    values = task.read(x)
    stabilised = stabilisers[task.channel].forward(without_holes(values), task.frame)
    return np.where(values == HOLE, HOLE, stabilised), {}
