"""The work of `tkma denoise`: read, solve, write and say how it went."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tkma_cli.commands.common.batch import Job, Record, check_distinct, plan_jobs, run_jobs
from tkma_cli.commands.common.display import Display, complain
from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.common.status import DONE, TOLERANCE_NOT_MET
from tkma_cli.commands.denoise.command import LargeOptions, OutputOptions
from tkma_cli.commands.denoise.input import Scene, make_request, read_scenes
from tkma_cli.commands.denoise.large_route import (
    InBlocks,
    Router,
    check_whole_output,
    parse_memory,
    require_extra,
    write_whole,
)
from tkma_cli.commands.denoise.options import ImageOptions
from tkma_cli.denoising.pipeline import cut_parts, summarise
from tkma_cli.denoising.scores import score_results
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.monitor import statistics
from tkma_cli.denoising.tv.solver import Outcome, minimise
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.formats.files import check_writable, output_name
from tkma_cli.formats.images import IMAGE_SUFFIXES, ImageFile
from tkma_cli.runtime.errors import UsageError
from tkma_cli.runtime.rounding import round_to

# Working memory for each value: a dual and a result for tiles; a method's vectors for the whole.
_TILED_BYTES, _WHOLE_BYTES, _SCORING_BYTES = 20, 160, 120


@dataclass
class Denoiser:
    outputs: OutputOptions
    image: ImageOptions
    method: MethodOptions
    stop: StopOptions
    large: LargeOptions
    run: RunOptions

    def __post_init__(self) -> None:
        method, stop = self.method, self.stop
        self.request = make_request(self.image, self.run.seed)
        self.settings = Settings(
            choose_method(
                method.method, t=method.t, s=method.s, alpha=method.alpha, relax=method.relax
            ),
            method.operator,
            self.image.lam,
            Stop(stop.tol, stop.max_iter, stop.max_evals),
            self.image.max_error,
            self.run.threads,
        )
        self.display = Display(self.run.quiet)
        memory = parse_memory(self.large.memory)
        self.router = Router(
            memory, self.large.scheduler, self._bytes_per_value(), self.run.threads
        )

    def denoise_all(self, inputs: Sequence[Path]) -> int:
        with self.display.listening():
            jobs = plan_jobs(inputs, self.outputs.output, {*IMAGE_SUFFIXES, ".zarr"}, "denoised")
            extras = {"--report": self.run.report, "--preview": self.outputs.preview}
            if len(jobs) > 1 and self.outputs.preview is not None:
                raise UsageError("--preview shows one image, but there are several inputs.")
            check_distinct(jobs, extras, also_read=self.image.reference)
            if self.run.report is not None:
                check_writable(self.run.report)
            if self.outputs.preview is not None:
                from tkma_cli.commands.figures.preview import check_preview

                check_preview(self.outputs.preview)
            return run_jobs(jobs, self._denoise, self.display, self.run.report)

    def _denoise(self, job: Job) -> tuple[int, list[Record]]:
        found = self.router.read(job)
        if isinstance(found, InBlocks):
            return self._denoise_in_blocks(job, found)
        return self._denoise_whole(job, found)

    def _denoise_in_blocks(self, job: Job, decision: InBlocks) -> tuple[int, list[Record]]:
        require_extra(
            job.source, f"working in blocks, {decision.reason},", "dask", "distributed", "zarr"
        )
        from tkma_cli.commands.denoise.large_run import Order, denoise_in_blocks

        order = Order(
            self.image, self.outputs, self.request, self.settings, self.router, self.display
        )
        outcome, models = denoise_in_blocks(job, order, decision)
        return self.conclude(job, outcome, summarise(outcome, models, self.settings))

    def _denoise_whole(self, job: Job, image: ImageFile) -> tuple[int, list[Record]]:
        check_whole_output(image, job, self.outputs.quality)
        scenes = read_scenes(job.source, image, self.image, self.run.seed)
        results = [_blank_result(scene) for scene in scenes]
        models = [scene.choose_models(self.request, self.settings) for scene in scenes]
        with self.display.table() as table:
            parts = [
                part
                for scene, out, chosen in zip(scenes, results, models, strict=True)
                for part in cut_parts(
                    scene.pixels, out, scene.layout, chosen, table, scene.reference
                )
            ]
            outcome = minimise(parts, self.settings)
            scores = score_results(parts)
            last_row = statistics(outcome.effort, outcome.certificate)
            table.show(last_row | {"PSNR": scores["psnr"]} if scores else last_row)
        finished = [_finish(scene, out) for scene, out in zip(scenes, results, strict=True)]
        write_whole(image, finished, scenes[0].layout, job, self.outputs.quality)
        if self.outputs.preview is not None:
            from tkma_cli.commands.figures.preview import draw_preview

            draw_preview(self.outputs.preview, scenes[0], finished[0])
        record = summarise(outcome, [model for chosen in models for model in chosen], self.settings)
        return self.conclude(job, outcome, record | scores)

    def _bytes_per_value(self) -> int:
        in_tiles = self.settings.allows_tiles
        scored = self.image.reference is not None or self.image.add_noise is not None
        return max(_TILED_BYTES if in_tiles else _WHOLE_BYTES, _SCORING_BYTES * scored)

    def conclude(self, job: Job, outcome: Outcome, record: Record) -> tuple[int, list[Record]]:
        """Say in plain words what was done, and give the job's status and its report."""
        target = output_name(job.target)
        certificate = outcome.certificate
        scores = f" PSNR {record['psnr']:.2f} dB." if "psnr" in record else ""
        if record.get("ssim") is not None:
            scores += f" SSIM {record['ssim']:.3f}."
        self.display.say(
            f"Wrote {target}. Its values moved by {certificate.change:.3g} on average (RMS), and "
            f"are proved to be within {certificate.error_bound:.3g} of the exact answer. "
            f"Solving took {outcome.seconds:.2f} s.{scores}"
        )
        records: list[Record] = [{"input": str(job.source), "output": str(job.target), **record}]
        budget_only = self.stop.is_budget_only and self.image.max_error is None
        if outcome.status == "converged" or (outcome.status == "limit" and budget_only):
            return DONE, records
        complain(f"{target}: {self._explain_shortfall(outcome)}", "Warning")
        return TOLERANCE_NOT_MET, records

    def _explain_shortfall(self, outcome: Outcome) -> str:
        if outcome.status == "diverged":
            return f"{self.method.method} diverged. Try its default parameters."
        return (
            f"the tolerance was not met in {outcome.effort.iterations:,} iterations. "
            "Raise --max-iter or --max-evals, loosen the tolerance, or try --method fista."
        )


def _blank_result(scene: Scene) -> np.ndarray:
    """An array for the result, holding the missing values already. Scores need it unrounded."""
    original = scene.picture.pixels
    if scene.reference is not None:
        return np.full(original.shape, np.nan)
    if scene.pixels.dtype.kind == "f":
        return np.array(original)
    return np.empty(original.shape, original.dtype)


def _finish(scene: Scene, result: np.ndarray) -> np.ndarray:
    original = scene.picture.pixels
    return result if scene.reference is None else round_to(result, original.dtype, original)
