"""The work of `tkma denoise`: read, solve, write and say how it went."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tkma_cli.commands.common.batch import Job, Record, check_distinct, plan_jobs, run_jobs
from tkma_cli.commands.common.display import Display, complain
from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.common.status import DONE, TOLERANCE_NOT_MET
from tkma_cli.commands.denoise import folders, summary
from tkma_cli.commands.denoise.input import make_options, read_scenes, score
from tkma_cli.commands.denoise.options import (
    ImageOptions,
    LargeOptions,
    OutputOptions,
    StageOptions,
)
from tkma_cli.commands.denoise.output import check_output, output_picture, round_into, write_output
from tkma_cli.denoising import pipeline
from tkma_cli.denoising.result import Result
from tkma_cli.denoising.tv.monitor import table_row
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.tv.solver import WHOLE_BYTES
from tkma_cli.denoising.workspace import InMemory
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.formats.files import check_writable, output_name
from tkma_cli.formats.images import IMAGE_SUFFIXES, ImageFile
from tkma_cli.outofcore.masks import read_mask
from tkma_cli.outofcore.route import InBlocks, Resources, parse_memory, read_if_it_fits
from tkma_cli.runtime.errors import UsageError

# Working memory for each value: of a solve in tiles, and of scoring.
_TILED_BYTES, _SCORING_BYTES = 20, 120
# And for each float32 image that a stage keeps.
_COPY_BYTES = 4


@dataclass
class Denoiser:
    outputs: OutputOptions
    image: ImageOptions
    stages: StageOptions
    method: MethodOptions
    stop: StopOptions
    large: LargeOptions
    run: RunOptions

    def __post_init__(self) -> None:
        method, stop, threads = self.method, self.stop, self.run.threads
        self.options = make_options(
            self.image,
            self.run.seed,
            best=self.stages.best,
            noise=self.stages.noise,
            outliers=self.stages.outliers,
            fill_missing=self.stages.fill_missing,
            dtype=self.outputs.dtype,
            hints=not self.run.quiet,
        )
        self.resources = Resources(parse_memory(self.large.memory), self.large.scheduler, threads)
        self.solver = SolverOptions(
            choose_method(
                method.method, t=method.t, s=method.s, alpha=method.alpha, relax=method.relax
            ),
            method.operator,
            self.image.lam,
            Stop(stop.tol, stop.max_iter, stop.max_evals),
            self.image.max_error,
            threads,
            self.resources.memory,
        )
        self.display = Display(self.run.quiet)
        self._hinted: Sequence[Job] = ()

    def denoise_all(self, inputs: Sequence[Path]) -> int:
        with self.display.listening():
            jobs = plan_jobs(inputs, self.outputs.output, {*IMAGE_SUFFIXES, ".zarr"}, "denoised")
            extras = {"--report": self.run.report, "--preview": self.outputs.preview}
            if len(jobs) > 1 and self.outputs.preview is not None:
                raise UsageError("--preview shows one image, but there are several inputs.")
            for also_read in (self.image.reference, self.stages.mask):
                check_distinct(jobs, extras, also_read)
            if self.run.report is not None:
                check_writable(self.run.report)
            if self.outputs.preview is not None:
                from tkma_cli.commands.figures.preview import check_preview

                check_preview(self.outputs.preview)
            processes = self._prepare_for(jobs)
            status, records = run_jobs(
                jobs, self._denoise, self.display, self.run.report, processes
            )
            if any(map(self._best_would_help, records)):
                self.display.say(summary.BEST)
            return status

    def _prepare_for(self, jobs: Sequence[Job]) -> int:
        """Choose the operator and the threads for this many files. Returns the processes."""
        self._hinted = jobs[: folders.HINTED_FILES]
        self.solver = replace(self.solver, is_one_of_many=folders.repay_loading(jobs))
        processes = folders.count_processes(jobs, self.resources)
        if processes > 1:
            self.solver = replace(self.solver, threads=1)
            _ = self._mask  # Read here, once: it may come from standard input.
        return processes

    def _best_would_help(self, record: Record) -> bool:
        has_changed = np.any(record["mu"]) or self.stages.mask is not None
        return bool(has_changed) and not record["refined"]

    @cached_property
    def _mask(self) -> np.ndarray | None:
        return None if self.stages.mask is None else read_mask(self.stages.mask)

    def _denoise(self, job: Job) -> tuple[int, list[Record]]:
        found = read_if_it_fits(job.source, job.target, self._bytes_per_value(), self.resources)
        if isinstance(found, InBlocks):
            return self._finish(job, self._denoise_in_blocks(job, found), {})
        return self._finish(job, *self._denoise_whole(job, found))

    def _denoise_in_blocks(self, job: Job, why: InBlocks) -> Result:
        from tkma_cli.outofcore.run import denoise_in_blocks, find_obstacle, needs_whole_image

        extras = {
            "--add-noise": self.image.add_noise,
            "--reference": self.image.reference,
            "--preview": self.outputs.preview,
        }
        obstacles = [needs_whole_image(name) for name, value in extras.items() if value is not None]
        source, target = job.source, job.target
        if obstacle := obstacles[0] if obstacles else find_obstacle(source, target, self.solver):
            raise UsageError(f"{source}: is solved in blocks, {why.reason}, where {obstacle}.")
        return denoise_in_blocks(
            source, target, self.stages.mask, self.options, self.solver, self.resources, why
        )

    def _denoise_whole(self, job: Job, image: ImageFile) -> tuple[Result, Record]:
        scenes = read_scenes(job.source, image, self.image, self.run.seed)
        pictures = [output_picture(scene, self.options, self._mask) for scene in scenes]
        image = replace(image, pictures=pictures)
        check_output(image, job, self.outputs.quality)
        # Scores are those of the unrounded result.
        outs = [
            np.full(one.pixels.shape, np.nan) if self._is_scored else one.pixels for one in pictures
        ]
        solver, results = self.solver.shared_by(len(scenes)), []
        options = self.options if job in self._hinted else replace(self.options, hints=False)
        with self.display.table() as table:
            for scene, values in zip(scenes, outs, strict=True):
                x, out = scene.stack(scene.pixels), scene.stack(values)
                workspace = InMemory(solver.threads, table, scene.reference, out)
                results.append(pipeline.run(x, out, options, solver, workspace, self._mask))
            result, scores = Result.join(results), score(scenes, outs)
            last_row = table_row(result.solution.statistics, result.solution.certificate)
            table.show(last_row | {"PSNR": scores["psnr"]} if scores else last_row)
        if self._is_scored:
            for picture, values, scene in zip(pictures, outs, scenes, strict=True):
                round_into(picture, values, scene)
        write_output(image, job, self.outputs.quality)
        if self.outputs.preview is not None:
            from tkma_cli.commands.figures.preview import draw_preview

            draw_preview(self.outputs.preview, scenes[0], pictures[0].pixels)
        return result, scores

    @property
    def _is_scored(self) -> bool:
        return self.image.reference is not None or self.image.add_noise is not None

    def _bytes_per_value(self) -> int:
        solving = _TILED_BYTES if self.solver.allows_tiles else WHOLE_BYTES
        copies = self.options.count_copies(self.stages.mask is not None)
        return max(solving + _COPY_BYTES * copies, _SCORING_BYTES * self._is_scored)

    def _finish(self, job: Job, result: Result, scores: Record) -> tuple[int, list[Record]]:
        """Say what was done, and give the job's status and its report."""
        target = output_name(job.target)
        self.display.say(summary.describe(target, result, scores))
        for hint in dict.fromkeys(result.hints):
            self.display.say(hint)
        names = {"input": str(job.source), "output": str(job.target)}
        records: list[Record] = [{**names, **result.report(), **scores}]
        budget_only = self.stop.is_budget_only and self.image.max_error is None
        if result.status == "converged" or (result.status == "limit" and budget_only):
            return DONE, records
        complain(f"{target}: {summary.explain_shortfall(result, self.solver.limits)}", "Warning")
        return TOLERANCE_NOT_MET, records
