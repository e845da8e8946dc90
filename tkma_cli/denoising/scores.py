"""PSNR and SSIM of all the parts of an image together. None where there is no reference."""

from collections.abc import Sequence

import numpy as np

from tkma_cli.denoising import quality
from tkma_cli.denoising.tv.solver import Part


def psnr_of(parts: Sequence[Part], images: Sequence[np.ndarray]) -> float | None:
    """Of one image for each part."""
    cleans = [part.monitor.reference for part in parts if part.monitor.reference is not None]
    if not cleans:
        return None
    image, clean = (np.concatenate([np.ravel(one) for one in side]) for side in (images, cleans))
    return quality.psnr(image, clean, parts[0].monitor.peak)


def score_results(parts: Sequence[Part]) -> dict[str, float | None]:
    """The report's keys for what the parts' `out` holds."""
    if (psnr := psnr_of(parts, [part.out for part in parts])) is None:
        return {}
    each = (
        quality.ssim(part.out, part.monitor.reference, part.monitor.peak)
        for part in parts
        if part.monitor.reference is not None
    )
    measured = [value for value in each if value is not None]
    return {"psnr": psnr, "ssim": sum(measured) / len(measured) if measured else None}
