"""How good the picture is with no options: against tkma's own best μ, and scikit-image's."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from PIL import Image
from scipy.optimize import minimize_scalar
from skimage.data import binary_blobs
from skimage.restoration import denoise_tv_chambolle

from benchmarks import harness
from tkma_cli import denoise
from tkma_cli.denoising.metrics import psnr

WHITE = 255.0
Row = dict[str, str]


@dataclass(frozen=True)
class Pair:
    clean: np.ndarray
    noisy: np.ndarray

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.clean.ndim == 3 else None

    @property
    def sigma(self) -> float:
        return float(np.std(self.noisy - self.clean))

    def score(self, image: np.ndarray) -> float:
        return psnr(image, self.clean, WHITE)


@dataclass(frozen=True)
class Scores:
    """PSNR in dB of each image of a set."""

    noisy: np.ndarray
    automatic: np.ndarray
    best: np.ndarray
    scikit_image: np.ndarray


def read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image, float)


def with_noise(folder: Path, sigma: float) -> list[Pair]:
    """White Gaussian noise, neither rounded nor clipped."""
    random = np.random.default_rng(sigma.as_integer_ratio())
    images = map(read, sorted(folder.glob("*.png")))
    return [Pair(clean, random.normal(clean, sigma)) for clean in images]


def camera_pairs(folder: Path) -> list[Pair]:
    means, exposures = (sorted(folder.glob(f"*_{kind}.png")) for kind in ("mean", "real"))
    return [Pair(read(clean), read(noisy)) for clean, noisy in zip(means, exposures, strict=True)]


def best_score(pair: Pair, denoised: Callable[[float], np.ndarray]) -> float:
    """The highest PSNR over weights from σ/8 to 4σ, with the weight found to about 3 %."""
    found = minimize_scalar(
        lambda log_weight: -pair.score(denoised(math.exp(log_weight))),
        bounds=(math.log(pair.sigma / 8), math.log(pair.sigma * 4)),
        options={"xatol": 0.05},
    )
    return -found.fun


def score_pair(pair: Pair) -> tuple[float, float, float, float]:
    noisy, axis = pair.noisy, pair.channel_axis
    chosen = denoise(noisy, channel_axis=axis)
    automatic = pair.score(chosen.image)
    best = best_score(pair, lambda mu: denoise(noisy, mu, tv=chosen.tv, channel_axis=axis).image)
    peer = best_score(pair, lambda weight: denoise_tv_chambolle(noisy, weight, channel_axis=axis))
    return pair.score(noisy), automatic, max(best, automatic), peer


def score_set(pairs: Sequence[Pair]) -> Scores:
    return Scores(*np.transpose([score_pair(pair) for pair in pairs]))


def noisy_sets(data: Path) -> Iterator[tuple[str, list[Pair]]]:
    for sigma in (10.0, 25.0, 50.0):
        yield f"grey, σ = {sigma:g}", with_noise(data / "grey", sigma)
    yield "colour, σ = 25", with_noise(data / "colour", 25.0)
    yield "camera", camera_pairs(data / "camera")


def noisy_row(name: str, pairs: Sequence[Pair]) -> Row:
    scores = score_set(pairs)
    return {
        "Images": f"{len(pairs)} {name}",
        "Noisy": f"{scores.noisy.mean():.2f}",
        "tkma": f"{scores.automatic.mean():.2f}",
        "tkma, best μ": f"{scores.best.mean():.2f}",
        "Largest gap to best μ": f"{(scores.best - scores.automatic).max():.2f}",
        "scikit-image, best weight": f"{scores.scikit_image.mean():.2f}",
    }


def clean_row(data: Path) -> Row:
    paths = [*data.glob("grey/*.png"), *data.glob("colour/*.png"), *data.glob("camera/*_mean.png")]
    pairs = [Pair(image, image) for image in map(read, paths)]
    scores = [
        pair.score(denoise(pair.noisy, channel_axis=pair.channel_axis).image) for pair in pairs
    ]
    return {
        "Images": f"{len(pairs)} clean, against themselves",
        # An image that comes back unchanged would make a mean infinite.
        "tkma": f"{median(scores):.2f} (median), {min(scores):.2f} (worst)",
    }


def volume_row() -> Row:
    blobs = binary_blobs(96, blob_size_fraction=0.15, n_dim=3, volume_fraction=0.3, rng=0)
    clean = 60 + 130.0 * blobs
    pair = Pair(clean, np.random.default_rng(0).normal(clean, 25))
    whole, sliced = (pair.score(denoise(pair.noisy, axes=axes).image) for axes in ("ZYX", "TYX"))
    return {
        "Images": "96³ volume of blobs, σ = 25",
        "Noisy": f"{pair.score(pair.noisy):.2f}",
        "tkma": f"{whole:.2f} ({sliced:.2f} slice by slice)",
    }


def main() -> None:
    data = harness.shared_data()
    rows = [noisy_row(name, pairs) for name, pairs in noisy_sets(data)]
    table = harness.markdown_table([*rows, clean_row(data), volume_row()])
    harness.publish("benchmarks/noise.md", "denoising-quality", table)


if __name__ == "__main__":
    main()
