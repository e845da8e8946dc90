"""The quietest patches of a sample, which hold its noise and the least of its detail."""

from dataclasses import dataclass

import numpy as np

from tkma_cli.denoising.noise.local.spectrum import Patches

# The shares of the patches that are the quietest, and that end the next quietest.
_QUIET_SHARE, _NEXT_SHARE = 0.1, 0.35
# A small sample gets up to twice its share, to have this many.
_FEWEST_QUIET = 120


@dataclass(frozen=True)
class Quiet:
    """The quietest patches, of `count` in all. `Patches` explains the three shape statistics.

    `power` is (channels, bands), and `rise` the logarithm of the next quietest patches' power over
    it. `coupling` is the correlation, over patches, of coarse power with fine power. For noise the
    last two are near 0.
    """

    count: int
    evenness: float
    coherence: float
    skewness: float
    power: np.ndarray
    rise: np.ndarray
    coupling: float


def find_quiet(patches: Patches) -> Quiet:
    power, count = patches.power, len(patches)
    scores = (power / np.quantile(power, 0.25, axis=0)).sum(axis=1) * np.sqrt(patches.bands.sizes)
    total = scores.sum(axis=1)
    first = max(int(_QUIET_SHARE * count), min(_FEWEST_QUIET, count // 5))
    last = max(int(_NEXT_SHARE * count), 2 * first)
    # Each band is measured in patches ranked by the other bands, to avoid selection bias.
    by_band = np.argsort(total[:, None] - scores, axis=0)[:last]
    in_order = np.take_along_axis(power, by_band[:, None], axis=0)
    quietest, following = in_order[:first].mean(axis=0), in_order[first:].mean(axis=0)
    order = np.argsort(total)[:last]
    logarithms = np.log(power[order, 0])
    return Quiet(
        count=count,
        evenness=float(np.median(patches.evenness[order[: 2 * first]])),
        coherence=float(patches.coherence[order[: 2 * first]].mean()),
        skewness=float(patches.skewness[order].mean()),
        power=quietest,
        rise=np.log(following / quietest).clip(min=0),
        coupling=_correlation(logarithms[:, 1:4].mean(axis=1), logarithms[:, 4:].mean(axis=1)),
    )


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean((x - x.mean()) * (y - y.mean())) / (x.std() * y.std() + 1e-9))
