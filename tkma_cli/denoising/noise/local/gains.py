"""How the noise's power varies with brightness."""

import numpy as np

from tkma_cli.denoising.noise.local.quiet import Quiet, find_quiet
from tkma_cli.denoising.noise.local.spectrum import Patches, group_by_brightness

# Levels of brightness that get a gain of their own, and the fewest patches for one.
_MOST_LEVELS, _FEWEST_AT_LEVEL = 8, 130
# Where power falls by this factor over the finest four bands, the last two hold little of it.
_STEEP_FALL = 6.0
# Noise has less coherence than this, and more evenness.
_USUAL_COHERENCE, _USUAL_EVENNESS = 0.09, 0.59
# The spread over the bands of the log ratio between two levels' spectra, for noise alone.
_USUAL_DIFFERENCE = 0.2


def gain_curve(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Levels of brightness, and the gain at each. Three quarters of the patches have at most 1.

    Detail leaves a level's power known only within a range. The value in it that is nearest to
    the trend of the plain levels is taken.
    """
    groups = group_by_brightness(patches.brightness, _MOST_LEVELS, _FEWEST_AT_LEVEL)
    levels = np.array([patches.brightness[group].mean() for group in groups])
    quiets = [find_quiet(patches.subset(group)) for group in groups]
    spectra = np.array([quiet.power.sum(axis=0) for quiet in quiets])
    steep = (spectra[:, -4] > _STEEP_FALL * spectra[:, -1]).all()
    power = np.sqrt((spectra[:, -4:-2] if steep else spectra[:, -2:]).prod(axis=1))
    ranges = np.array([_detail_range(quiet) for quiet in quiets])
    # Noise has one spectrum at all levels, so a level with another holds detail.
    differences = np.log(spectra / spectra[ranges.argmin()])[:, 2:].std(axis=1)
    ranges *= np.exp(3 * np.maximum(differences - _USUAL_DIFFERENCE, 0))
    # Rough standard errors: 5 % for 400 plain patches.
    errors = power * (ranges - 0.9) * 10 / np.sqrt([quiet.count for quiet in quiets])
    gains = np.clip(_trend(levels, power, errors), power / ranges, power)
    return levels, gains / np.quantile(np.interp(patches.brightness, levels, gains), 0.75)


def _detail_range(quiet: Quiet) -> float:
    """The factor by which detail may have raised the finest power."""
    rise = np.average(quiet.rise, axis=0, weights=quiet.power)[-4:].mean()
    directed = max(quiet.coherence - _USUAL_COHERENCE, 0)
    uneven = max(_USUAL_EVENNESS - quiet.evenness, 0)
    return float(np.exp(rise + 8 * directed + 15 * uneven))


def _trend(levels: np.ndarray, power: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A fitted line, as photon noise follows. It stays level unless its slope is significant."""
    weights = errors**-2
    offsets = levels - np.average(levels, weights=weights)
    middle = np.average(power, weights=weights)
    moment, spread = weights @ (offsets * (power - middle)), weights @ offsets**2
    if moment**2 <= 3**2 * spread:
        return np.full_like(power, middle)
    return middle + moment / spread * offsets
