"""Denoising a whole array: a model for each channel, then every frame of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tkma_cli.denoising.axes import Layout
from tkma_cli.denoising.request import Request, for_channel
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.gradient import choose_step
from tkma_cli.denoising.tv.model import Model
from tkma_cli.denoising.tv.monitor import Monitor, Table
from tkma_cli.denoising.tv.solver import Outcome, Part
from tkma_cli.runtime.messages import note


@dataclass(frozen=True)
class Reference:
    """A clean image of the same shape, and its full scale."""

    pixels: np.ndarray
    peak: float


def choose_models(
    frames_of: Callable[[int], Sequence[Any]],
    layout: Layout,
    axis_weights: tuple[float, ...],
    request: Request,
    settings: Settings,
) -> list[Model]:
    """A model for each channel. `frames_of` gives its frames, each (colours, *space)."""
    channels = range(layout.length("C"))
    best = "colour" if layout.length("S") == 3 else "isotropic"
    tv = request.tv or (best if request.mu is None else "anisotropic")
    # A λ that is too long is refused before any work.
    choose_step(settings.lam, Model(tv, 1, axis_weights), layout.length("S"), settings.method)
    if request.mu is not None:
        weights = [for_channel("--mu", request.mu, index, len(channels)) for index in channels]
        return [Model(tv, mu, axis_weights) for mu in weights]

    from tkma_cli.denoising.weight.selection import choose_weight

    models, noise = [], []
    for index in channels:
        sigma = None
        if request.sigma is not None:
            sigma = for_channel("--sigma", request.sigma, index, len(channels))
        choice = choose_weight(frames_of(index), tv, axis_weights, sigma, request.seed, settings)
        mu = choice.mu * (1 if request.strength is None else request.strength)
        # As printed, so that the printed options repeat the result exactly.
        models.append(Model(tv, float(f"{mu:.6g}"), axis_weights))
        noise.append(f"{choice.sigma:.3g}")
    listed = ",".join(f"{model.mu:.6g}" for model in models)
    found = "found" if request.sigma is None else "given"
    note(f"Noise {found}: σ = {', '.join(noise)}. To repeat this result: --tv {tv} --mu {listed}")
    return models


def cut_parts(
    pixels: np.ndarray,
    out: np.ndarray,
    layout: Layout,
    models: Sequence[Model],
    table: Table | None = None,
    reference: Reference | None = None,
) -> list[Part]:
    parts = []
    for channel, model in enumerate(models):
        indices = list(layout.indices(channel))
        for frame, index in enumerate(indices):
            places = (("channel", channel, len(models)), ("frame", frame, len(indices)))
            label = ", ".join(f"{name} {at + 1} of {n}" for name, at, n in places if n > 1)
            monitor = Monitor(table, label)
            if reference is not None:
                clean = layout.arrange(reference.pixels[index])
                monitor = Monitor(table, label, clean, reference.peak)
            x, target = layout.arrange(pixels[index]), layout.arrange(out[index])
            parts.append(Part(x, model, target, monitor))
    return parts


def prepare_output(pixels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An array for the result. It starts as the input where that may have missing values."""
    with np.errstate(over="ignore", invalid="ignore"):
        if pixels.dtype.kind == "f" and not np.isfinite(pixels.sum()):
            return np.array(pixels, dtype, order="C")
    return np.empty(pixels.shape, dtype)


def summarise(outcome: Outcome, models: Sequence[Model], settings: Settings) -> dict[str, Any]:
    """The keys of the report. `mu` is a list only where the channels differ."""
    weights = [model.mu for model in models]
    return {
        "status": outcome.status,
        "method": settings.method.name,
        "operator": outcome.operator,
        "iterations": outcome.effort.iterations,
        "evaluations": outcome.effort.evaluations,
        "seconds": outcome.seconds,
        "objective": outcome.certificate.objective,
        "residual": outcome.effort.residual,
        "mu": weights[0] if len(set(weights)) == 1 else weights,
        "tv": models[0].tv,
        "error_bound": outcome.certificate.error_bound,
    }
