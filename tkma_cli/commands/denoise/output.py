"""From the pipeline's arrays to the output file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tkma_cli.commands.common.batch import Job
from tkma_cli.commands.denoise.input import Scene
from tkma_cli.formats import images
from tkma_cli.formats.files import check_writable
from tkma_cli.formats.images import ImageFile
from tkma_cli.outofcore.route import wants_store
from tkma_cli.runtime.rounding import round_to


def check_output(image: ImageFile, job: Job, quality: int | None) -> None:
    """Find, before any solving, what would make `write_output` fail."""
    if wants_store(job.source, job.target):
        from tkma_cli.formats.large.zarr_pictures import check_store_output

        check_store_output(image, job.target, job.source)
    else:
        check_writable(job.target, binary=True)
        images.check_output(image, job.target, quality)


def write_output(
    image: ImageFile, results: Sequence[np.ndarray], job: Job, quality: int | None
) -> None:
    if wants_store(job.source, job.target):
        from tkma_cli.formats.large.zarr_pictures import write_store

        write_store(replace(image.pictures[0], pixels=results[0]), job.target)
    else:
        images.write_image(image, results, job.target, quality)


def blank_result(scene: Scene) -> np.ndarray:
    """An array for the result, holding the missing values already. Scores need it unrounded."""
    original = scene.picture.pixels
    if scene.reference is not None:
        return np.full(original.shape, np.nan)
    if scene.pixels.dtype.kind == "f":
        return np.array(original)
    return np.empty(original.shape, original.dtype)


def in_file_type(scene: Scene, result: np.ndarray) -> np.ndarray:
    original = scene.picture.pixels
    return result if scene.reference is None else round_to(result, original.dtype, original)
