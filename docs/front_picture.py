"""Draw the picture at the top of the README: python -m docs.front_picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from tkma_cli import denoise

DOCS = Path(__file__).resolve().parent
DETAIL = np.s_[40:200, 50:210]

if __name__ == "__main__":
    noisy = np.asarray(Image.open(DOCS.parent / "sample_data" / "noisy-colour.png"))
    pictures = {
        "noisy": noisy,
        "tkma denoise": denoise(noisy, channel_axis=-1).image,
        "tkma denoise --best": denoise(noisy, channel_axis=-1, best=True).image,
    }
    figure = Figure(figsize=(9.8, 3.5))
    for at, (title, picture) in enumerate(pictures.items()):
        # At 100 dots an inch, each pixel gets two dots.
        axes = figure.add_axes((at * 3.3 / 9.8, 0, 3.2 / 9.8, 3.2 / 3.5), title=title)
        axes.imshow(picture[DETAIL].clip(0, 255) / 255, interpolation="nearest")
        axes.set_axis_off()
    figure.savefig(DOCS / "figures" / "noisy-tv-best.png", dpi=100)
