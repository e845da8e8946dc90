"""Photon noise, speckle and outliers: against the standard recipes, which are told the truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from benchmarks import harness
from benchmarks.denoising_quality import Row, read
from tkma_cli import denoise
from tkma_cli.denoising.metrics import psnr

PAGE, SIDE = "benchmarks/noise.md", 256
# The simulated camera. Its read noise is in photons.
GAIN, OFFSET, READ_NOISE = 2.7, 100.0, 0.2
APERTURE = 6


@dataclass(frozen=True)
class Field:
    """Spots on a dim background, scaled to a peak of 1. `apertures` cover the brightest."""

    clean: np.ndarray
    background: float
    apertures: list[np.ndarray]


def spots(seed: int) -> Field:
    random, background = np.random.default_rng(seed), 0.04
    rows, columns = np.indices((SIDE, SIDE))
    clean, apertures = np.full((SIDE, SIDE), background), []
    for cell in np.ndindex(SIDE // 28, SIDE // 28):
        y, x = 28 * np.add(cell, 0.5) + random.uniform(-6, 6, 2)
        height, width = random.uniform(0.1, 1 - background), random.uniform(1, 2.2)
        distance = np.hypot(rows - y, columns - x)
        clean += height * np.exp(-((distance / width) ** 2) / 2)
        if height > 0.7 and width > 1.5:
            apertures.append(distance <= APERTURE)
    return Field(clean, background, apertures)


def photographs(data: Path) -> list[np.ndarray]:
    """The middle of each grey image, on a scale of 0 to 1."""
    images = [read(path) / 255 for path in sorted(data.glob("grey/*.png"))]
    return [
        image[*(slice((n - SIDE) // 2, (n + SIDE) // 2) for n in image.shape)] for image in images
    ]


def expose(photons: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(0)
    return random.normal(random.poisson(photons), READ_NOISE) * GAIN + OFFSET


def anscombe_bm3d(recorded: np.ndarray) -> np.ndarray:
    """With Mäkitalo and Foi's closed form of the unbiased inverse."""
    from bm3d import bm3d

    shifted = (recorded - OFFSET) / GAIN + READ_NOISE**2
    d = np.maximum(bm3d(2 * np.sqrt(np.maximum(shifted + 3 / 8, 0)), 1.0), np.sqrt(1.5))
    counts = d**2 / 4 + np.sqrt(1.5) * (1 / (4 * d) + 5 / (8 * d**3)) - 11 / (8 * d**2) - 1 / 8
    return (counts - READ_NOISE**2) * GAIN + OFFSET


def tkma(**options: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda noisy: denoise(noisy, **options).image


def mean_psnr(images: list[np.ndarray], cleans: list[np.ndarray], peak: float) -> str:
    return f"{np.mean([psnr(a, b, peak) for a, b in zip(images, cleans, strict=True)]):.2f}"


def photon_rows(photos: list[np.ndarray]) -> tuple[list[Row], list[Row]]:
    """The rows of PSNR, and those of photometry."""
    methods = {
        "No options": tkma(),
        "`--noise photon`": tkma(noise="photon"),
        "`--best`": tkma(best=True),
        "Anscombe and BM3D": anscombe_bm3d,
    }
    fields, quality, photometry = [spots(seed) for seed in (1, 2)], [], []
    sets = {"photographs": photos, "fields of spots": [field.clean for field in fields]}
    for name, images in sets.items():
        for peak in (30, 4) if images is photos else (30, 4, 1):
            cleans, label = [peak * image for image in images], f"{len(images)} {name}, peak {peak}"
            recorded = [expose(clean) for clean in cleans]
            noisy = [(image - OFFSET) / GAIN for image in recorded]
            results = {
                heading: [(method(image) - OFFSET) / GAIN for image in recorded]
                for heading, method in methods.items()
            }
            scores = {heading: mean_psnr(found, cleans, peak) for heading, found in results.items()}
            quality.append({"Images": label, "Noisy": mean_psnr(noisy, cleans, peak)} | scores)
            means = {key: mean_error(found, noisy) for key, found in results.items()}
            photometry.append({"Change in": f"Mean: {label}"} | means)
            if images is not photos:
                fluxes = {
                    key: flux_error(found, noisy, fields, peak) for key, found in results.items()
                }
                photometry.append({"Change in": f"Bright spots' flux, peak {peak}"} | fluxes)
    return quality, photometry


def mean_error(images: list[np.ndarray], noisy: list[np.ndarray]) -> str:
    errors = [image.mean() / given.mean() - 1 for image, given in zip(images, noisy, strict=True)]
    return f"{100 * max(errors, key=abs):+.1f} %"


def flux_error(
    images: list[np.ndarray], noisy: list[np.ndarray], fields: list[Field], peak: float
) -> str:
    def fluxes(frames: list[np.ndarray]) -> Iterator[float]:
        for frame, field in zip(frames, fields, strict=True):
            yield from ((frame[mask] - peak * field.background).sum() for mask in field.apertures)

    errors = 100 * (np.divide(list(fluxes(images)), list(fluxes(noisy))) - 1)
    return f"{errors.mean():+.1f} ± {errors.std():.1f} %"


def salted(image: np.ndarray, share: float) -> np.ndarray:
    draws = np.random.default_rng(1).random(image.shape)
    return np.where(draws < share, 255.0 * (draws < share / 2), image)


def with_hot_pixels(image: np.ndarray, share: float) -> np.ndarray:
    random = np.random.default_rng(1)
    return image + (random.random(image.shape) < share) * random.uniform(50, 500, image.shape)


def outlier_rows(photos: list[np.ndarray]) -> Iterator[Row]:
    cleans = [255 * photo for photo in photos]
    noisy = [np.random.default_rng(0).normal(clean, 10).round().clip(0, 255) for clean in cleans]
    methods = {
        "No options": tkma(),
        "`--outliers`": tkma(outliers=True),
        "`--best`": tkma(best=True),
        "3×3 median": lambda image: median_filter(image, 3),
    }
    sets = {
        "None": noisy,
        "1 % salt and pepper": [salted(image, 0.01) for image in noisy],
        "10 % salt and pepper": [salted(image, 0.1) for image in noisy],
        "1 % hot pixels": [with_hot_pixels(image, 0.01) for image in noisy],
    }
    for name, images in sets.items():
        yield {"Outliers": name} | {
            heading: mean_psnr(list(map(method, images)), cleans, 255)
            for heading, method in methods.items()
        }


def other_rows(photos: list[np.ndarray]) -> Iterator[Row]:
    random = np.random.default_rng(0)
    sets = {
        "Gaussian, σ = 25": ("gaussian", [random.normal(p, 25 / 255) for p in photos]),
        "Speckle, 1 look": ("speckle", [p * random.gamma(1, 1, p.shape) for p in photos]),
        "Speckle, 4 looks": ("speckle", [p * random.gamma(4, 1 / 4, p.shape) for p in photos]),
    }
    for name, (kind, images) in sets.items():
        methods = {
            "No options": tkma(),
            "`--noise` given": tkma(noise=kind),
            "`--best`, told the kind and no outliers": tkma(best=True, noise=kind, outliers=False),
            "`--best`": tkma(best=True),
        }
        yield {"Noise": name, "Noisy": mean_psnr(images, photos, 1)} | {
            heading: mean_psnr(list(map(method, images)), photos, 1)
            for heading, method in methods.items()
        }


def main() -> None:
    photos = photographs(harness.shared_data())
    quality, photometry = photon_rows(photos)
    harness.publish(PAGE, "photon-noise", harness.markdown_table(quality))
    harness.publish(PAGE, "photometry", harness.markdown_table(photometry))
    harness.publish(PAGE, "outliers", harness.markdown_table(list(outlier_rows(photos))))
    harness.publish(PAGE, "other-kinds", harness.markdown_table(list(other_rows(photos))))


if __name__ == "__main__":
    main()
