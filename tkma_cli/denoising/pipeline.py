"""The one denoising flow.

    mark holes → split a mosaic → replace outliers → stabilise the noise → measure it, choose μ
    → fill holes → minimise TV → refine → undo the stabilising → cast

A stage that is not needed is skipped. Each decides from a bounded sample, and then works tile by
tile. The command, the library and a run in blocks differ only in the `Workspace` that they pass.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tkma_cli.denoising.noise.estimate import estimate_noise
from tkma_cli.denoising.noise.hints import find_hints
from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.mosaic import is_mosaic
from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.options import Options, per_channel
from tkma_cli.denoising.result import Result
from tkma_cli.denoising.stack import Stack, float_type
from tkma_cli.denoising.stages import fill_values
from tkma_cli.denoising.stages.finishing import Finish, check_rounding
from tkma_cli.denoising.stages.outliers import replace_outliers
from tkma_cli.denoising.stages.stabilising import stabilise
from tkma_cli.denoising.stages.views import Marked, Mask, View, split_mosaic
from tkma_cli.denoising.tv.gradient import choose_step
from tkma_cli.denoising.tv.large_weight import exceeds_range, extremes, sampled_extremes
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.weight.selection import choose_mu, quickest_operator
from tkma_cli.denoising.workspace import Workspace, store
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn
from tkma_cli.runtime.threads import Workers

# Where rounding could matter: the RMS change, in steps of an integer type, is below this.
_FEW_LEVELS = 3
# Hints look at no more channels than this, so that they stay cheap.
_HINTED_CHANNELS = 4


def run(
    image: Stack,
    out: Stack,
    options: Options,
    solver: SolverOptions,
    workspace: Workspace,
    mask: Any = None,
) -> Result:
    """Denoise `image` into `out`. `mask` is true where the image is to be filled in.

    Missing values stay as they are, and where they are NaN, `out` keeps what it holds.
    """
    marked = mark_unknown(image, mask, options.fill_missing, workspace)
    noisy = _split_if_mosaic(marked, options)
    has_planes = noisy is not marked
    began, outliers = time.perf_counter(), 0
    if options.replaces_outliers:
        noisy, outliers = replace_outliers(noisy, options.seed, workspace)
    x, stabilisers = stabilise(noisy, options, workspace)
    is_stabilised, seconds = x is not noisy, time.perf_counter() - began
    models, noises = choose_models(x, options, solver, not (is_stabilised or has_planes))
    if options.mu is not None and not is_stabilised:
        _check_units(min(options.mu), image, workspace)

    began = time.perf_counter()
    if has_holes := mask is not None or options.fill_missing:
        from tkma_cli.denoising.stages.filling import fill_holes

        sigmas = [noise.sigma for noise in noises] or [0.0] * len(models)
        x = fill_holes(x, options.best, sigmas, workspace)
    elif isinstance(x.values, View):
        x = store("marking missing values", x, workspace)
    if x is image and not options.best:
        solution = workspace.minimise(x, models, solver, out)
    else:
        guide = workspace.allocate("guide", x, float_type(x.values.dtype))
        solution = workspace.minimise(x, models, solver, guide)
        to_remove = [noise.scaled(options.factor) for noise in noises] if options.best else []
        Finish(noisy, x, guide, stabilisers, models, to_remove).write(image, out, workspace)
    seconds += time.perf_counter() - began - solution.loading

    if out.values.dtype.kind in "iu" and solution.certificate.change < _FEW_LEVELS:
        check_rounding(marked if has_planes else noisy, out)
    return Result(
        solution=solution,
        status=solution.status(solver),
        method=solver.method.name,
        seconds=seconds,
        refined=options.best,
        is_repaired=has_holes or outliers > 0,
        is_stabilised=is_stabilised,
        outliers=outliers,
        models=models,
        kinds=[stabiliser.kind for stabiliser in stabilisers],
        sigmas=[noise.sigma for noise in noises] or [None] * len(models),
        hints=_find_hints(noisy, options) if options.hints else [],
    )


def mark_unknown(image: Stack, mask: Any, fill_missing: bool, workspace: Workspace) -> Stack:
    """A view in which fill values are missing and holes are marked, if the image has either."""
    fitted = None if mask is None else Mask.fit(mask, image.layout)
    if fitted is not None and all(workspace.scan("reading the mask", _is_all_true, mask)):
        raise InputError(
            "--mask covers the whole image, which leaves nothing to fill it from. "
            "It must be zero at the pixels to keep."
        )
    smallest_fill = None
    if fill_values.may_hold_fills(image.values.dtype):
        sizes = workspace.scan("looking for fill values", fill_values.largest_sizes, image.values)
        smallest_fill = fill_values.find_smallest_fill(sizes)
    if smallest_fill is not None:
        note(f"Values of size {smallest_fill:.6g} lie far from the rest, and count as missing.")
    elif mask is None and not fill_missing:
        return image
    return replace(image, values=Marked(image.values, smallest_fill, fitted, fill_missing))


def choose_models(
    x: Stack, options: Options, solver: SolverOptions, is_repeatable: bool = True
) -> tuple[list[RofModel], list[Noise]]:
    """A model for each channel, and the noise in each if a stage needs that.

    `is_repeatable` says that `--mu` and `--tv` would pose the same problem.
    """
    colours, channels = x.layout.length("S"), len(x.channels)
    suited = "colour" if colours == 3 else "isotropic"
    tv = options.tv or (suited if options.mu is None else "anisotropic")
    # A λ that is too long is refused before any work.
    choose_step(solver.lam, RofModel(tv, 1, x.axis_weights), colours, solver.method)
    weights = per_channel("--mu", options.mu, channels)
    if options.mu is not None and (options.keeps_values or not options.best):
        return [RofModel(tv, mu or 0.0, x.axis_weights) for mu in weights], []
    models, noises = [], []
    operator = quickest_operator(math.prod(x.layout.shape) // channels, solver.is_one_of_many)
    sigmas = per_channel("--sigma", options.sigma, channels)
    with Workers(solver.threads) as workers:
        choose = partial(choose_mu, operator=operator, seed=options.seed, workers=workers)
        for channel, mu in enumerate(weights):
            tiles = sample_tiles(x.frames(channel), options.seed)
            noises.append(
                Noise.white(0, colours) if mu == 0 else estimate_noise(tiles, sigmas[channel])
            )
            if mu is None:
                # Rounded as it is printed, so that the printed options repeat the result exactly.
                mu = float(f"{options.factor * choose(tiles, noises[-1], tv, x.axis_weights):.6g}")
            models.append(RofModel(tv, mu, x.axis_weights))
    levels = ", ".join(f"{noise.sigma:.3g}" for noise in noises)
    found = f"Noise {'found' if options.sigma is None else 'given'}: σ = {levels}."
    listed = ",".join(f"{model.mu:.6g}" for model in models)
    if options.sigma is None and not any(noise.sigma for noise in noises):
        note(f"{found} Nothing is removed. If the image has noise, give its level with --sigma.")
    elif is_repeatable and not options.best:
        note(f"{found} To repeat this result: --tv {tv} --mu {listed}")
    else:
        note(f"{found} μ = {listed}.")
    return models, noises


def _split_if_mosaic(x: Stack, options: Options) -> Stack:
    """`--axes` and `--mu` state the problem, so that is then taken as it is."""
    is_open = options.axes is None and options.mu is None
    if not (is_open and x.layout.axes.replace("T", "") == "YX" and is_mosaic(x.frame(0, 0))):
        return x
    note("Found a raw Bayer mosaic, and took its four planes as colours. --axes turns that off.")
    return split_mosaic(x)


def _check_units(mu: float, image: Stack, workspace: Workspace) -> None:
    """A sample settles the usual case."""
    if not exceeds_range(mu, sampled_extremes(image.frame(0, 0))):
        return
    ends = workspace.scan("finding the range", extremes, image.values)
    if exceeds_range(mu, ends) and len(set(ends)) > 1:
        warn(
            f"--mu {mu:g} dwarfs the range of the image's values, {min(ends):.3g} to "
            f"{max(ends):.3g}, so the result will be nearly flat. μ is in the image's own units, "
            "and is usually near the noise's level. Without --mu it is chosen for you."
        )


def _find_hints(x: Stack, options: Options) -> list[str]:
    if options.best or options.keeps_values:
        return []
    choices = {"--noise": options.noise, "--outliers": options.outliers}
    settled = [option for option, choice in choices.items() if choice is not None]
    samples = (sample_tiles(x.frames(channel)) for channel in x.channels[:_HINTED_CHANNELS])
    hints = (hint for tiles in samples for hint in find_hints(tiles))
    return [hint for hint in hints if not any(option in hint for option in settled)]


def _is_all_true(values: np.ndarray) -> list[bool]:
    return [bool(values.all())]
