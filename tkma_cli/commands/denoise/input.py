"""From a file and the options to the arrays that the solver takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tkma_cli.commands.denoise.options import ImageOptions, parse_numbers
from tkma_cli.denoising.axes import Layout, file_layout
from tkma_cli.denoising.pipeline import Reference, choose_models
from tkma_cli.denoising.quality import peak_of
from tkma_cli.denoising.request import Request
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.model import Model
from tkma_cli.formats.files import input_name
from tkma_cli.formats.images import ImageFile, Picture, read_image
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note


@dataclass(frozen=True)
class Scene:
    """One picture of a file, ready to solve: `pixels` has any added noise, and NaN if missing."""

    picture: Picture
    pixels: np.ndarray
    layout: Layout
    axis_weights: tuple[float, ...]
    reference: Reference | None

    def choose_models(self, request: Request, settings: Settings) -> list[Model]:
        frames_of = partial(self.layout.frames, self.pixels)
        return choose_models(frames_of, self.layout, self.axis_weights, request, settings)


def make_request(options: ImageOptions, seed: int) -> Request:
    mu, sigma = parse_numbers("--mu", options.mu), parse_numbers("--sigma", options.sigma)
    return Request(mu, options.tv, sigma, options.strength, seed)


def read_geometry(
    shape: tuple[int, ...], labelled: str, spacing: Mapping[str, float], options: ImageOptions
) -> tuple[Layout, tuple[float, ...]]:
    """The layout and the axis weights, from the options or else the file. Says what it took."""
    layout = file_layout(shape, labelled, options.axes)
    if (asked := parse_numbers("--spacing", options.spacing)) is not None:
        spacing = layout.name_spacing(asked)
    elif "Z" not in layout.space or "Z" not in spacing:
        # A flat image's resolution is print metadata as often as it is geometry.
        spacing = {}
    if layout.axes not in ("YX", "YXS") or (not labelled and len(shape) > 2):
        steps = ", ".join(f"{axis} {spacing[axis]:g}" for axis in layout.space if axis in spacing)
        guessed = options.axes is None and (not labelled or "Q" in labelled)
        note(
            f"Read as {layout.describe()}."
            + (f" Spacing: {steps}." if steps else "")
            + (" The file does not say; --axes sets another reading." if guessed else "")
        )
    return layout, layout.axis_weights(spacing)


def read_scenes(path: Path, image: ImageFile, options: ImageOptions, seed: int) -> list[Scene]:
    """A scene for each picture of `image`, which was read from `path`."""
    cleans: Sequence[Picture | None] = [None] * len(image.pictures)
    if options.reference is not None:
        cleans = _read_reference(options.reference, path, image)
    elif options.add_noise is not None:
        cleans = image.pictures
    scenes = []
    for picture, clean in zip(image.pictures, cleans, strict=True):
        pixels = _with_nan(picture)
        if options.add_noise:
            pixels = pixels + np.random.default_rng(seed).normal(0, options.add_noise, pixels.shape)
        geometry = read_geometry(pixels.shape, picture.axes, picture.spacing, options)
        if picture.alpha is not None and picture.axes.endswith("SYX"):
            _doubt_alpha(path, geometry[0])
        reference = None if clean is None else _as_reference(clean, picture)
        scenes.append(Scene(picture, pixels, *geometry, reference))
    return scenes


def _doubt_alpha(path: Path, layout: Layout) -> None:
    """Planes of RGB and alpha are also what tifffile, unless told, makes of four grey slices."""
    cause = f"{input_name(path)}: the file marks its last plane as transparency"
    way_out = 'If it is a slice, save the stack with photometric="minisblack".'
    if "Z" in layout.axes and "S" not in layout.axes:
        raise InputError(f"{cause}, which --axes {layout.axes} would leave out. {way_out}")
    note(f"{cause}, so that is copied as it is. {way_out}")


def _with_nan(picture: Picture) -> np.ndarray:
    if picture.missing is None or not picture.missing.any():
        return picture.pixels
    pixels = picture.pixels.astype(np.result_type(picture.pixels.dtype, np.float32))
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
