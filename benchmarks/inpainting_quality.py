"""How well holes are filled, against scikit-image's biharmonic inpainting."""

from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage.restoration import inpaint_biharmonic

from benchmarks import harness
from benchmarks.best_quality import PAGE, SIDE, colour_images, grey_images, with_noise
from benchmarks.denoising_quality import Pair
from tkma_cli import denoise

Mask = Callable[[np.random.Generator], np.ndarray]


def half(random: np.random.Generator) -> np.ndarray:
    return random.random((SIDE, SIDE)) < 0.5


def scratches(random: np.random.Generator) -> np.ndarray:
    mask = Image.new("L", (SIDE, SIDE))
    for width in (1, 2, 3, 4, 5) * 2:
        ImageDraw.Draw(mask).line(random.integers(SIDE, size=4).tolist(), 1, width)
    return np.asarray(mask) > 0


def text(random: np.random.Generator) -> np.ndarray:
    mask = Image.new("L", (SIDE, SIDE))
    lines = "\n".join("".join(map(chr, random.integers(97, 123, 24))) for _ in range(8))
    ImageDraw.Draw(mask).text((0, 0), lines, 255, ImageFont.load_default(24), spacing=10)
    return np.asarray(mask) > 64


def score(pair: Pair, holes: np.ndarray, is_noisy: bool) -> list[float]:
    """With noise, the peer's fill is followed by a plain run, so that all three remove it."""
    damaged, axis = pair.noisy.copy(), pair.channel_axis
    damaged[holes] = 0
    peer = inpaint_biharmonic(damaged, holes, channel_axis=axis)
    results = [denoise(peer, channel_axis=axis).image if is_noisy else peer]
    for best in (False, True):
        mu = None if is_noisy else 0
        results.append(denoise(damaged, mu, channel_axis=axis, mask=holes, best=best).image)
    return [pair.score(result) for result in results]


def measure(name: str, mask: Mask, images: Sequence[np.ndarray], sigma: float) -> dict[str, object]:
    random = np.random.default_rng(0)
    scores = [score(pair, mask(random), sigma > 0) for pair in with_noise(images, sigma)]
    peer, plain, best = np.transpose(scores)
    return {
        "Holes": name,
        "σ": sigma,
        "`inpaint_biharmonic`": f"{peer.mean():.2f}",
        "Plain": f"{plain.mean():.2f}",
        "`--best`": f"{best.mean():.2f}",
        "Least gain of `--best`": f"{min(best - peer):+.2f}",
    }


def main() -> None:
    folder = harness.shared_data()
    images = (grey_images(folder) + colour_images(folder))[1::2]
    masks = {"Half of the pixels": half, "Scratches": scratches, "Text": text}
    rows = [measure(*each, images, sigma) for each in masks.items() for sigma in (0, 15)]
    harness.publish(PAGE, "inpainting-quality", harness.markdown_table(rows))


if __name__ == "__main__":
    main()
