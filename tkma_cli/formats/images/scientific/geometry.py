"""A picture's axes and spacing, as a format with fixed axes and units takes them."""

import numpy as np

from tkma_cli.formats.images.picture import Picture
from tkma_cli.formats.images.samples import photograph_axes

METRES = {"Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}


def converted_spacing(picture: Picture, unit: str) -> dict[str, float]:
    """The spacing in `unit`. One that has no known unit stays as it is."""
    factor = METRES.get(picture.unit or "", METRES[unit]) / METRES[unit]
    return {axis: step * factor for axis, step in picture.spacing.items()}


def in_order(picture: Picture, wanted: str) -> np.ndarray:
    """The pixels with exactly the axes `wanted`. Any other axis takes a free one's place."""
    axes = photograph_axes(picture).replace("S", "C")
    long = [at for at, length in enumerate(picture.shape) if length > 1]
    places = {wanted.index(axes[at]): at for at in long if axes[at] in wanted}
    free = [place for place in range(len(wanted) - 2) if place not in places]
    for at in reversed([at for at in long if at not in places.values()]):
        places[free.pop()] = at
    order = [places[place] for place in sorted(places)]
    order += [at for at in range(len(axes)) if at not in order]
    shape = [picture.shape[places[at]] if at in places else 1 for at in range(len(wanted))]
    return picture.pixels.transpose(order).reshape(shape)
