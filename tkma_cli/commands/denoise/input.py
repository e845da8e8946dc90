"""From a file and the options to the arrays that the solver takes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tkma_cli.commands.common.scene import Scene
from tkma_cli.commands.denoise.options import ImageOptions, parse_numbers
from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.metrics import Reference, joint_psnr, mean_ssim, peak_of
from tkma_cli.denoising.options import Options
from tkma_cli.denoising.pipeline import mark_unknown
from tkma_cli.denoising.stack import file_stack, float_type
from tkma_cli.denoising.workspace import InMemory
from tkma_cli.formats.files import input_name
from tkma_cli.formats.images import ImageFile, Picture, read_image
from tkma_cli.runtime.boxes import whole
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note


def make_options(given: ImageOptions, seed: int, **others: Any) -> Options:
    mu, sigma = parse_numbers("--mu", given.mu), parse_numbers("--sigma", given.sigma)
    spacing = parse_numbers("--spacing", given.spacing)
    return Options(
        mu=mu,
        tv=given.tv,
        sigma=sigma,
        strength=given.strength,
        seed=seed,
        axes=given.axes,
        spacing=spacing,
        **others,
    )


def read_scenes(path: Path, image: ImageFile, options: ImageOptions, seed: int) -> list[Scene]:
    """A scene for each picture of `image`, which was read from `path`."""
    cleans: Sequence[Picture | None] = [None] * len(image.pictures)
    if options.reference is not None:
        cleans = _read_reference(options.reference, path, image)
    elif options.add_noise is not None:
        cleans = image.pictures
    scenes = []
    geometry = Options(axes=options.axes, spacing=parse_numbers("--spacing", options.spacing))
    for picture, clean in zip(image.pictures, cleans, strict=True):
        pixels = _with_nan(picture)
        if options.add_noise:
            pixels = pixels + np.random.default_rng(seed).normal(0, options.add_noise, pixels.shape)
        stack = file_stack(pixels, picture.axes, picture.spacing, geometry)
        # Marked here as well as in the pipeline, so that scores and figures pass over them.
        if (marked := mark_unknown(stack, None, False, InMemory())) is not stack:
            pixels = marked.values[whole(pixels.shape)]
        if picture.alpha is not None and picture.axes.endswith("SYX"):
            _check_alpha_plane(path, stack.layout)
        reference = None if clean is None else _as_reference(clean, picture)
        picture = picture.relabelled(stack.layout.axes, stack.layout.name_spacing(geometry.spacing))
        scenes.append(Scene(picture, pixels, stack.layout, stack.axis_weights, reference))
    return scenes


def score(
    scenes: Sequence[Scene], results: Sequence[np.ndarray], with_ssim: bool = True
) -> dict[str, float | None]:
    """The report's `psnr` and `ssim` of all the results together, if there is a reference."""
    references = [scene.reference for scene in scenes if scene.reference is not None]
    if not references:
        return {}
    cleans, peak = [reference.pixels for reference in references], references[0].peak
    scores: dict[str, float | None] = {"psnr": joint_psnr(results, cleans, peak)}
    if with_ssim:
        scores["ssim"] = mean_ssim(_frames(scenes, results), _frames(scenes, cleans), peak)
    return scores


def _frames(scenes: Sequence[Scene], arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    stacks = map(Scene.stack, scenes, arrays)
    return [frame for stack in stacks for at in stack.channels for frame in stack.frames(at)]


def _check_alpha_plane(path: Path, layout: Layout) -> None:
    """By default, tifffile saves a stack of four grey slices as planes of RGB and alpha."""
    cause = f"{input_name(path)}: the file marks its last plane as transparency"
    way_out = 'If it is a slice, save the stack with photometric="minisblack".'
    if "Z" in layout.axes and "S" not in layout.axes:
        raise InputError(f"{cause}, which --axes {layout.axes} would leave out. {way_out}")
    note(f"{cause}, so that is copied as it is. {way_out}")


def _with_nan(picture: Picture) -> np.ndarray:
    if picture.missing is None or not picture.missing.any():
        return picture.pixels
    pixels = picture.pixels.astype(float_type(picture.pixels.dtype))
    np.copyto(pixels, np.nan, where=picture.missing)
    return pixels


def _read_reference(reference: Path, path: Path, image: ImageFile) -> Sequence[Picture]:
    clean = read_image(reference)
    has, needs = (", ".join(str(p.pixels.shape) for p in one.pictures) for one in (clean, image))
    if has != needs:
        raise InputError(f"{reference}: its shape is {has}, but {input_name(path)} has {needs}.")
    return clean.pictures


def _as_reference(clean: Picture, noisy: Picture) -> Reference:
    pixels, white = _with_nan(clean), noisy.white or clean.white
    if clean.white and noisy.white and clean.white != noisy.white:
        pixels = pixels * (noisy.white / clean.white)
    return Reference(pixels, peak_of(pixels, white))
