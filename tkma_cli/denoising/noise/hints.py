"""Signs, in a plain run, of noise that an option would handle better."""

import numpy as np

from tkma_cli.denoising.noise.kinds import find_transform
from tkma_cli.denoising.noise.outliers import fit_outliers

_TESTED_VALUES = 2**16
# Fewer outliers than this share, or this number, are not worth a hint.
_OUTLIER_SHARE, _FEWEST_OUTLIERS = 0.0003, 3


def find_hints(tiles: np.ndarray) -> list[str]:
    """A sentence for each sign in a sample, naming the option."""
    tiles = tiles[:: max(tiles.size // _TESTED_VALUES, 1)]
    outliers, hints = fit_outliers(tiles).find(tiles), []
    if outliers.sum() >= max(_OUTLIER_SHARE * tiles.size, _FEWEST_OUTLIERS):
        hints.append(
            f"About {100 * outliers.mean():.2g} % of the values look like hot pixels or salt and "
            "pepper. --outliers replaces them."
        )
    kind = find_transform(np.where(outliers, np.nan, tiles)).kind
    if kind != "gaussian":
        hints.append(f"The noise grows with brightness. --noise {kind} allows for that.")
    return hints
