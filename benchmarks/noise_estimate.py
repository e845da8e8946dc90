"""How far the automatic μ falls short of the best one, on many crops, and on clean images."""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data as samples

from benchmarks import harness
from benchmarks.denoising_quality import Pair, Row, best_score, camera_pairs, read
from benchmarks.pictures import as_bytes
from tkma_cli import denoise

PAGE = "benchmarks/noise.md"
CROPS_PER_IMAGE = 4
AddNoise = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def white(sigma: float) -> AddNoise:
    return lambda clean, random: random.normal(clean, sigma)


def compressed(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(as_bytes(random.normal(clean, 15))).save(file, "JPEG", quality=80)
    return np.asarray(Image.open(file), float)


def blurred(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    grain = gaussian_filter(random.normal(size=clean.shape), 0.8, mode="wrap", axes=(0, 1))
    return clean + 10 * grain / grain.std()


def boxes(image: np.ndarray, side: int, random: np.random.Generator) -> Iterator[tuple[slice, ...]]:
    for _ in range(CROPS_PER_IMAGE):
        corner = random.integers(np.subtract(image.shape[:2], side - 1))
        yield tuple(slice(at, at + side) for at in corner)


def crop_sets(data: Path) -> Iterator[tuple[str, int, list[Pair]]]:
    random = np.random.default_rng(0)
    colour = [read(path) for path in sorted(data.glob("colour/*.png"))]
    # The first three grey images were among those that the estimate's constants were fitted on.
    images = colour + [read(path) for path in sorted(data.glob("grey/*.png"))[3:]]
    tiles = [
        image[top : top + 128, left : left + 128]
        for image in colour
        for top in range(0, image.shape[0], 128)
        for left in range(0, image.shape[1], 128)
    ]
    yield "White, σ = 10, every colour tile", 128, [Pair(t, random.normal(t, 10)) for t in tiles]
    noises = {
        "White, σ = 10": (white(10), (32, 64)),
        "White, σ = 25": (white(25), (32, 64, 128, 256)),
        "σ = 15, saved as JPEG at quality 80": (compressed, (64, 128)),
        "σ = 10, blurred by 0.8 pixels": (blurred, (128,)),
    }
    for name, (add_noise, sides) in noises.items():
        for side in sides:
            crops = [image[box] for image in images for box in boxes(image, side, random)]
            yield name, side, [Pair(crop, add_noise(crop, random)) for crop in crops]
    pairs = camera_pairs(data / "camera")
    for side in (64, 128):
        cut = [(pair, box) for pair in pairs for box in boxes(pair.clean, side, random)]
        yield "Real camera", side, [Pair(pair.clean[box], pair.noisy[box]) for pair, box in cut]


def best_of(pair: Pair, tv: str) -> float:
    solve = partial(denoise, pair.noisy, tv=tv, channel_axis=pair.channel_axis, operator="sweep")
    return best_score(pair, lambda mu: solve(mu).image)


def shortfall(pair: Pair) -> float:
    chosen = denoise(pair.noisy, channel_axis=pair.channel_axis, operator="sweep")
    return max(best_of(pair, chosen.tv) - pair.score(chosen.image), 0)


def crop_row(name: str, side: int, pairs: Sequence[Pair]) -> Row:
    losses = np.array([shortfall(pair) for pair in pairs])
    return {
        "Noise": name,
        "Side": str(side),
        "Crops": str(len(pairs)),
        "Mean": f"{losses.mean():.2f}",
        "Over 0.7 dB": str(np.count_nonzero(losses > 0.7)),
        "Worst three": ", ".join(f"{loss:.2f}" for loss in np.sort(losses)[:-4:-1]),
    }


def clean_row(name: str) -> Row:
    image = getattr(samples, name)().astype(np.float32)
    pair = Pair(image, image)
    result = denoise(image, channel_axis=pair.channel_axis)
    score = f"{pair.score(result.image):.1f}" if result.mu else "unchanged"
    return {"Image": f"`{name}`", "σ found": f"{result.sigma:.1f}", "PSNR against itself": score}


def main() -> None:
    rows = [crop_row(*crops) for crops in crop_sets(harness.shared_data())]
    harness.publish(PAGE, "noise-estimate", harness.markdown_table(rows))
    names = ("camera", "astronaut", "grass", "gravel", "immunohistochemistry", "hubble_deep_field")
    harness.publish(PAGE, "clean-images", harness.markdown_table(list(map(clean_row, names))))


if __name__ == "__main__":
    main()
