"""The one denoising flow: measure the noise, choose μ, minimise TV, and cast to the output's type.

The command, the library and the out-of-core path differ only in the `Workspace` that they pass.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from tkma_cli.denoising.noise.estimate import estimate_noise
from tkma_cli.denoising.noise.model import Noise
from tkma_cli.denoising.noise.sample import sample_tiles
from tkma_cli.denoising.options import Options, per_channel
from tkma_cli.denoising.stack import Stack
from tkma_cli.denoising.tv.gradient import choose_step
from tkma_cli.denoising.tv.model import RofModel
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.solver import Solution
from tkma_cli.denoising.weight.selection import choose_mu
from tkma_cli.denoising.workspace import Workspace
from tkma_cli.runtime.messages import note
from tkma_cli.runtime.threads import Workers


@dataclass(frozen=True)
class Result:
    """How a run went. There is a model for each channel, and its noise where that was measured."""

    solution: Solution
    seconds: float
    models: Sequence[RofModel]
    noises: Sequence[Noise]

    @classmethod
    def join(cls, results: Sequence["Result"]) -> Self:
        """Of the pictures of one file."""
        return cls(
            Solution.join([result.solution for result in results]),
            sum(result.seconds for result in results),
            [model for result in results for model in result.models],
            [noise for result in results for noise in result.noises],
        )

    def report(self, solver: SolverOptions) -> dict[str, Any]:
        """The keys of `--report`, which are also the attributes of the library's result."""
        statistics, certificate = self.solution.statistics, self.solution.certificate
        return {
            "status": self.solution.status(solver),
            "method": solver.method.name,
            "operator": self.solution.operator,
            "iterations": statistics.iterations,
            "evaluations": statistics.evaluations,
            "seconds": self.seconds,
            "objective": certificate.objective,
            "residual": statistics.residual,
            "mu": one_or_all([model.mu for model in self.models]),
            "tv": self.models[0].tv,
            "error_bound": certificate.error_bound,
        }


def run(
    image: Stack, out: Stack, options: Options, solver: SolverOptions, workspace: Workspace
) -> Result:
    """Denoise `image` into `out`. Values that are not finite are missing, and stay as they are."""
    models, noises = choose_models(image, options, solver)
    began = time.perf_counter()
    solution = workspace.minimise(image, models, solver, out)
    return Result(solution, time.perf_counter() - began - solution.loading, models, noises)


def choose_models(
    image: Stack, options: Options, solver: SolverOptions
) -> tuple[list[RofModel], list[Noise]]:
    """A model for each channel, and the noise in each unless μ is given."""
    colours, channels = image.layout.length("S"), len(image.channels)
    best = "colour" if colours == 3 else "isotropic"
    tv = options.tv or (best if options.mu is None else "anisotropic")
    # A λ that is too long is refused before any work.
    choose_step(solver.lam, RofModel(tv, 1, image.axis_weights), colours, solver.method)
    if options.mu is not None:
        weights = per_channel("--mu", options.mu, channels)
        return [RofModel(tv, mu or 0.0, image.axis_weights) for mu in weights], []
    models, noises, values = [], [], math.prod(image.layout.shape) // channels
    with Workers(solver.threads) as workers:
        for channel, sigma in enumerate(per_channel("--sigma", options.sigma, channels)):
            tiles = sample_tiles(image.frames(channel), options.seed)
            noises.append(noise := estimate_noise(tiles, sigma))
            mu = choose_mu(
                tiles,
                noise,
                tv,
                image.axis_weights,
                values=values,
                seed=options.seed,
                workers=workers,
            )
            mu *= 1 if options.strength is None else options.strength
            # Rounded as it is printed, so that the printed options repeat the result exactly.
            models.append(RofModel(tv, float(f"{mu:.6g}"), image.axis_weights))
    sigmas = ", ".join(f"{noise.sigma:.3g}" for noise in noises)
    listed = ",".join(f"{model.mu:.6g}" for model in models)
    found = "found" if options.sigma is None else "given"
    note(f"Noise {found}: σ = {sigmas}. To repeat this result: --tv {tv} --mu {listed}")
    return models, noises


def one_or_all(values: list[Any]) -> Any:
    """For the report: a list only where the channels differ."""
    return values[0] if len(set(values)) == 1 else values
