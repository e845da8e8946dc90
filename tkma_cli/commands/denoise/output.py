"""From the pipeline's arrays to the output file."""

from dataclasses import replace

import numpy as np

from tkma_cli.commands.common.batch import Job
from tkma_cli.commands.common.scene import Scene
from tkma_cli.denoising.options import Options
from tkma_cli.denoising.stages.finishing import check_rounding
from tkma_cli.denoising.stages.views import Mask
from tkma_cli.formats import images
from tkma_cli.formats.files import check_writable
from tkma_cli.formats.images import ImageFile, Picture
from tkma_cli.outofcore.route import wants_store
from tkma_cli.runtime.boxes import whole
from tkma_cli.runtime.rounding import write_known


def check_output(image: ImageFile, job: Job, quality: int | None) -> None:
    """Find, before any solving, what would make `write_output` fail."""
    if wants_store(job.source, job.target):
        from tkma_cli.formats.large.zarr_pictures import check_store_output

        check_store_output(image, job.target, job.source)
    else:
        check_writable(job.target, binary=True)
        images.check_output(image, job.target, quality)


def write_output(image: ImageFile, job: Job, quality: int | None) -> None:
    if wants_store(job.source, job.target):
        from tkma_cli.formats.large.zarr_pictures import write_store

        write_store(image.pictures[0], job.target)
    else:
        images.write_image(image, [one.pixels for one in image.pictures], job.target, quality)


def output_picture(scene: Scene, options: Options, mask: np.ndarray | None) -> Picture:
    """The picture to be written. So far, its pixels hold only the values that are missing."""
    picture, missing = scene.picture, None if options.fill_missing else scene.picture.missing
    dtype = np.float32 if options.dtype == "float32" else picture.pixels.dtype
    if scene.pixels.dtype.kind == "f":
        with np.errstate(over="ignore"):
            pixels = np.array(picture.pixels, dtype)
    else:
        pixels = np.empty(picture.pixels.shape, dtype)
    if mask is not None and missing is not None:
        missing = missing & ~Mask.fit(mask, scene.layout)[whole(pixels.shape)]
    return replace(picture, pixels=pixels, missing=missing)


def round_into(picture: Picture, result: np.ndarray, scene: Scene) -> None:
    """For a result that was kept unrounded, to be scored."""
    write_known(result, picture.pixels)
    if picture.pixels.dtype.kind in "iu":
        check_rounding(scene.stack(scene.pixels), scene.stack(picture.pixels))
