"""Reading the file of `--mask` as booleans, whole or box by box."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from tkma_cli.formats.files import input_name, is_store
from tkma_cli.formats.images import read_image
from tkma_cli.formats.large.lazy import LazyImage
from tkma_cli.outofcore.route import is_tiff_file, open_source, require_extra
from tkma_cli.runtime.boxes import Box, whole
from tkma_cli.runtime.errors import InputError


def read_mask(path: Path) -> np.ndarray:
    """True where the file is not zero, in any colour. Missing or transparent counts as zero."""
    if is_store(path):
        require_extra(path, "a Zarr store", "zarr")
        with open_mask(path) as mask:
            return mask.read(whole(mask.shape))
    picture, *others = read_image(path).pictures
    if others:
        raise InputError(f"{input_name(path)}: a mask must be one image, but this has several.")
    values = picture.pixels
    if picture.missing is not None:
        values = np.where(picture.missing, 0, values)
    return _is_set(values, picture.axes)


@contextmanager
def open_mask(path: Path) -> Iterator[LazyImage]:
    if not (is_store(path) or is_tiff_file(path)):
        mask = read_mask(path)
        yield LazyImage(mask.__getitem__, mask.shape, mask.dtype, (1,) * mask.ndim, "")
        return
    with open_source(path) as source:
        image = source.values
        kept = [at for at in range(len(image.shape)) if at != image.axes.find("S")]
        shape, chunks = (tuple(sizes[at] for at in kept) for sizes in (image.shape, image.chunks))
        yield LazyImage(partial(_read, image), shape, np.dtype(bool), chunks, "")


def _read(image: LazyImage, box: Box) -> np.ndarray:
    if (colours := image.axes.find("S")) >= 0:
        box = (*box[:colours], slice(0, image.shape[colours]), *box[colours:])
    return _is_set(image.read(box), image.axes)


def _is_set(values: np.ndarray, axes: str) -> np.ndarray:
    is_set = (values != 0) & ~np.isnan(values)
    return is_set.any(axis=axes.index("S")) if "S" in axes else is_set
