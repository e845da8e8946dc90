"""`tkma_cli.denoise`: total-variation denoising of an array."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from tkma_cli.denoising.axes import Layout, array_layout
from tkma_cli.denoising.pipeline import choose_models, cut_parts, prepare_output, summarise
from tkma_cli.denoising.request import Request
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.solver import minimise
from tkma_cli.engine.driver import Status, Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.runtime.errors import InputError


@dataclass(frozen=True)
class Denoised:
    image: np.ndarray = field(repr=False)
    status: Status
    method: str
    operator: str
    iterations: int
    evaluations: int
    seconds: float
    objective: float
    residual: float
    mu: float | list[float]
    tv: str
    error_bound: float


def denoise(
    image: ArrayLike,
    mu: float | Sequence[float] | None = None,
    *,
    tv: str | None = None,
    sigma: float | Sequence[float] | None = None,
    strength: float | None = None,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    method: str = "tkma",
    t: float | None = None,
    s: float | None = None,
    alpha: float | None = None,
    relax: float | None = None,
    operator: str = "auto",
    lam: float | None = None,
    max_error: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Denoised:
    """Minimise ½‖u − image‖² + mu·TV(u), with `mu` in the image's own units.

    Without `mu`, the model and the weight are chosen from the image. Every axis but `channel_axis`
    is space, unless `axes` (such as "TZYX") says otherwise. NaN, infinite and masked values stay as
    they are. The other keywords are the options of `tkma denoise`.

    The result's `image` is float32 for a float32 input and float64 otherwise, and is never
    rescaled. Its RMS distance to the exact minimiser is at most `error_bound`.
    """
    request = Request(_as_tuple(mu), tv, _as_tuple(sigma), strength, seed)
    chosen = choose_method(method, t=t, s=s, alpha=alpha, relax=relax)
    settings = Settings(chosen, operator, lam, Stop(tol, max_iter, max_evals), max_error, threads)
    given = np.asarray(image)
    if given.dtype.kind not in "biuf" or given.size == 0:
        raise InputError(f"The image must hold real numbers, but is {given.dtype} {given.shape}.")
    layout = array_layout(given.shape, axes, channel_axis)
    if tv == "colour" and channel_axis is not None:
        layout = Layout(layout.axes.replace("C", "S"), layout.shape)
    steps = _as_tuple(spacing)
    weights = layout.axis_weights(layout.name_spacing(steps) if steps else {})

    single = given.dtype.kind == "f" and given.dtype.itemsize <= 4
    dtype = np.dtype(np.float32 if single else np.float64)
    if isinstance(image, np.ma.MaskedArray):
        out = given.astype(dtype, order="C")
        pixels = np.where(np.ma.getmaskarray(image), np.nan, out)
    else:
        pixels, out = given, prepare_output(given, dtype)
    models = choose_models(partial(layout.frames, pixels), layout, weights, request, settings)
    outcome = minimise(cut_parts(pixels, out, layout, models), settings)
    return Denoised(out, **summarise(outcome, models, settings))


def _as_tuple(values: float | Sequence[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(np.ravel(values).tolist())
