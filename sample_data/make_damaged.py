"""Rebuild the scratched sample and its mask, from a picture that scikit-image ships."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from skimage import data

HERE = Path(__file__).parent
SIDE = 256


def draw_scratches() -> Image.Image:
    random = np.random.default_rng(3)
    mask = Image.new("1", (SIDE, SIDE))
    pen = ImageDraw.Draw(mask)
    for width in (1, 2, 2, 3, 3, 4):
        angle = random.uniform(0, np.pi) + random.normal(0, 0.08, 30).cumsum()
        path = 7 * np.column_stack([np.cos(angle), np.sin(angle)]).cumsum(axis=0)
        path += random.uniform(50, SIDE - 50, 2) - path.mean(axis=0)
        pen.line(path.ravel().tolist(), 1, width, "curve")
    pen.text((130, 215), "1998-07-14", 1, font_size=22)
    return mask


def main() -> None:
    picture, mask = Image.fromarray(data.astronaut()[20:276, 100:356]), draw_scratches()
    picture.paste("white", mask=mask)
    picture.save(HERE / "scratched.png", optimize=True)
    mask.save(HERE / "scratches.png", optimize=True)


if __name__ == "__main__":
    main()
