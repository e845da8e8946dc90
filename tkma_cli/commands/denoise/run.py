"""The work of `tkma denoise`: read, solve, write and say how it went."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tkma_cli.commands.common.batch import Job, Record, check_distinct, plan_jobs, run_jobs
from tkma_cli.commands.common.display import Display, complain
from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.common.status import DONE, TOLERANCE_NOT_MET
from tkma_cli.commands.denoise.input import make_options, read_scenes, score
from tkma_cli.commands.denoise.options import ImageOptions, LargeOptions, OutputOptions
from tkma_cli.commands.denoise.output import blank_result, check_output, in_file_type, write_output
from tkma_cli.denoising import pipeline
from tkma_cli.denoising.tv.monitor import table_row
from tkma_cli.denoising.tv.options import SolverOptions
from tkma_cli.denoising.workspace import InMemory
from tkma_cli.engine.driver import Stop
from tkma_cli.engine.methods import choose_method
from tkma_cli.formats.files import check_writable, output_name
from tkma_cli.formats.images import IMAGE_SUFFIXES, ImageFile
from tkma_cli.outofcore.route import InBlocks, Resources, parse_memory, read_if_it_fits
from tkma_cli.runtime.errors import UsageError

# Working memory for each value: of a solve in tiles, of one of the whole image, and of scoring.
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
        method, stop, threads = self.method, self.stop, self.run.threads
        self.options = make_options(self.image, self.run.seed)
        self.solver = SolverOptions(
            choose_method(
                method.method, t=method.t, s=method.s, alpha=method.alpha, relax=method.relax
            ),
            method.operator,
            self.image.lam,
            Stop(stop.tol, stop.max_iter, stop.max_evals),
            self.image.max_error,
            threads,
        )
        self.resources = Resources(parse_memory(self.large.memory), self.large.scheduler, threads)
        self.display = Display(self.run.quiet)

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
        found = read_if_it_fits(job.source, job.target, self._bytes_per_value(), self.resources)
        if isinstance(found, InBlocks):
            return self._finish(job, self._denoise_in_blocks(job, found), {})
        return self._finish(job, *self._denoise_whole(job, found))

    def _denoise_in_blocks(self, job: Job, why: InBlocks) -> pipeline.Result:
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
        return denoise_in_blocks(source, target, self.options, self.solver, self.resources, why)

    def _denoise_whole(self, job: Job, image: ImageFile) -> tuple[pipeline.Result, Record]:
        scenes = read_scenes(job.source, image, self.image, self.run.seed)
        image = replace(image, pictures=[scene.picture for scene in scenes])
        check_output(image, job, self.outputs.quality)
        outs, results = [blank_result(scene) for scene in scenes], []
        solver = self.solver.shared_by(len(scenes))
        with self.display.table() as table:
            for scene, out in zip(scenes, outs, strict=True):
                x, workspace = scene.stack(scene.pixels), InMemory(table, scene.reference)
                results.append(pipeline.run(x, scene.stack(out), self.options, solver, workspace))
            result, scores = pipeline.Result.join(results), score(scenes, outs)
            last_row = table_row(result.solution.statistics, result.solution.certificate)
            table.show(last_row | {"PSNR": scores["psnr"]} if scores else last_row)
        outs = list(map(in_file_type, scenes, outs))
        write_output(image, outs, job, self.outputs.quality)
        if self.outputs.preview is not None:
            from tkma_cli.commands.figures.preview import draw_preview

            draw_preview(self.outputs.preview, scenes[0], outs[0])
        return result, scores

    def _bytes_per_value(self) -> int:
        in_tiles = self.solver.allows_tiles
        scored = self.image.reference is not None or self.image.add_noise is not None
        return max(_TILED_BYTES if in_tiles else _WHOLE_BYTES, _SCORING_BYTES * scored)

    def _finish(
        self, job: Job, result: pipeline.Result, scores: Record
    ) -> tuple[int, list[Record]]:
        """Say in plain words what was done, and give the job's status and its report."""
        target, certificate = output_name(job.target), result.solution.certificate
        scored = f" PSNR {scores['psnr']:.2f} dB." if scores else ""
        if scores.get("ssim") is not None:
            scored += f" SSIM {scores['ssim']:.3f}."
        self.display.say(
            f"Wrote {target}. Its values moved by {certificate.change:.3g} on average (RMS), and "
            f"are proved to be within {certificate.error_bound:.3g} of the exact answer. "
            f"Solving took {result.seconds:.2f} s.{scored}"
        )
        names = {"input": str(job.source), "output": str(job.target)}
        record = {**names, **result.report(self.solver), **scores}
        budget_only = self.stop.is_budget_only and self.image.max_error is None
        if record["status"] == "converged" or (record["status"] == "limit" and budget_only):
            return DONE, [record]
        complain(f"{target}: {self._explain_shortfall(record)}", "Warning")
        return TOLERANCE_NOT_MET, [record]

    def _explain_shortfall(self, record: Record) -> str:
        if record["status"] == "diverged":
            return f"{self.method.method} diverged. Try its default parameters."
        return (
            f"the tolerance was not met in {record['iterations']:,} iterations. "
            "Raise --max-iter or --max-evals, loosen the tolerance, or try --method fista."
        )
