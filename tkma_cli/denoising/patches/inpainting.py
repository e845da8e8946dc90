"""Fill the holes of an image."""

from collections.abc import Sequence

import numpy as np

from tkma_cli.denoising.patches.smooth import FINE, ROUGH, fill_smoothly
from tkma_cli.runtime.progress import Advance
from tkma_cli.runtime.threads import SERIAL, Workers


def inpaint(
    image: np.ndarray,
    holes: np.ndarray,
    *,
    best: bool = False,
    sigma: float = 0.0,
    origin: Sequence[int] | None = None,
    workers: Workers = SERIAL,
    advance: Advance | None = None,
) -> np.ndarray:
    """The image (colours, *space) with a smooth fill in `holes`, or the `best` one from patches.

    `sigma` is the noise in the known pixels, and `origin` is where a tile lies in its image. Pixels
    outside the holes stay as they are. A channel with no known pixel has NaN in its holes.
    """
    advance = advance or (lambda _: None)
    unknown = holes | ~np.isfinite(image)
    filled = fill_smoothly(image, unknown, workers, ROUGH if best else FINE)
    if best and holes.any() and np.isfinite(filled).all():
        from tkma_cli.denoising.patches.completion import complete_groups

        filled = complete_groups(filled, unknown, sigma, origin, workers, advance)
    else:
        advance(1)
    np.copyto(filled, image, where=~holes)
    return filled
