"""`tkma denoise` in blocks: copy the input in, solve each channel, and write the result out."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tkma_cli import __version__
from tkma_cli.commands.common.batch import Job, is_store
from tkma_cli.commands.common.display import Display
from tkma_cli.commands.denoise.command import OutputOptions
from tkma_cli.commands.denoise.input import read_geometry
from tkma_cli.commands.denoise.large_route import (
    InBlocks,
    Router,
    as_option,
    wants_store,
    wants_tiff,
)
from tkma_cli.commands.denoise.large_stages import StageRunner
from tkma_cli.commands.denoise.options import ImageOptions
from tkma_cli.denoising.pipeline import choose_models
from tkma_cli.denoising.request import Request
from tkma_cli.denoising.settings import Settings
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.model import Model
from tkma_cli.denoising.tv.solver import Outcome, judge
from tkma_cli.denoising.tv.statistics import Effort
from tkma_cli.formats.files import check_writable, output_name
from tkma_cli.formats.large.lazy import Source, box_bytes, copy_grid
from tkma_cli.formats.large.outputs import check_store_target, deliver, failing_as
from tkma_cli.formats.large.tiff_source import open_tiff_source
from tkma_cli.formats.large.tiff_writer import TiffWriter
from tkma_cli.formats.large.work import WorkFolder, open_work
from tkma_cli.formats.large.zarr_source import ZarrSource
from tkma_cli.formats.large.zarr_writer import ZarrWriter
from tkma_cli.outofcore import plan, tasks
from tkma_cli.outofcore.frames import lazy_frames
from tkma_cli.outofcore.schedulers import Threads, connect
from tkma_cli.outofcore.scratch import ScratchArray
from tkma_cli.outofcore.store import solve_channel
from tkma_cli.outofcore.tiling import Tiling
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.memory import available_memory, format_bytes
from tkma_cli.runtime.messages import note
from tkma_cli.runtime.stage import RunStage, Stage
from tkma_cli.runtime.threads import count_cores


@dataclass(frozen=True)
class Order:
    """What the command line asks for."""

    image: ImageOptions
    outputs: OutputOptions
    request: Request
    settings: Settings
    router: Router
    display: Display


def denoise_in_blocks(job: Job, order: Order, decision: InBlocks) -> tuple[Outcome, list[Model]]:
    if obstacle := _find_obstacle(job, order):
        raise UsageError(f"{job.source}: is solved in blocks, {decision.reason}, where {obstacle}.")
    if wants_store(job):
        check_store_target(job.target, job.source)
    else:
        check_writable(job.target)
    with ExitStack() as opened:
        source = opened.enter_context(_open_source(job))
        run = _BlockRun(job, source, order)
        address = order.router.scheduler
        cluster = None if address is None else opened.enter_context(connect(address))
        opened.enter_context(failing_as(job.target, "Mend that, and run again to resume."))
        work = opened.enter_context(open_work(job.target))
        opened.enter_context(_saying_how_to_resume(work, order.display))
        tiling = run.prepare(work, decision)
        nearby = anywhere = StageRunner(work, Threads(run.allowance), order.display)
        if cluster is not None:
            cluster.check_workers(work.path)
            anywhere = replace(nearby, scheduler=cluster)
        return run.carry_out(work, tiling, anywhere, anywhere if source.is_portable else nearby)


def _find_obstacle(job: Job, order: Order) -> str | None:
    settings = order.settings
    needing_whole = {
        "--tol": settings.stop.tol,
        "--operator gradient": settings.operator == "gradient" or None,
        "--lam": settings.lam,
        "--add-noise": order.image.add_noise,
        "--reference": order.image.reference,
        "--preview": order.outputs.preview,
    }
    if given := [option for option, value in needing_whole.items() if value is not None]:
        return f"{given[0]} cannot work. Leave it out, or try it on a crop"
    if settings.goal is None:
        return "a run stops on its certificate. Add --max-error to --max-iter or --max-evals"
    if not (wants_store(job) or wants_tiff(job)):
        output = output_name(job.target)
        return f"{output} cannot be written. Pass -o with a name that ends in .zarr or .tif"
    return None


def _open_source(job: Job) -> AbstractContextManager[Source]:
    if is_store(job.source):
        return nullcontext(ZarrSource(job.source))
    return open_tiff_source(job.source)


@contextmanager
def _saying_how_to_resume(work: WorkFolder, display: Display) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if work.has_progress():
            display.say(f"Stopped. The same command resumes from {work.path}.")
        raise


class _BlockRun:
    def __init__(self, job: Job, source: Source, order: Order) -> None:
        self._job, self._source, self._order = job, source, order
        values, stored = source.values, source.stored
        self._layout, self._axis_weights = read_geometry(
            values.shape, values.axes, values.spacing, order.image
        )
        if "Y" not in self._layout.axes:
            raise InputError(f"{job.source}: single rows cannot be solved in blocks. See --axes.")
        if values.shape == stored.shape:
            stored = replace(stored, axes=self._layout.axes)
        self._writer = (ZarrWriter if wants_store(job) else TiffWriter)(stored, str(job.target))
        self._chunk_bytes = box_bytes(values.chunks, values.shape, values.dtype)
        memory = plan.RESERVED_BYTES + available_memory() // 2
        if order.router.memory is not None:
            memory = min(order.router.memory, available_memory())
        self.allowance = plan.Allowance(memory, order.settings.threads or count_cores())

    def prepare(self, work: WorkFolder, decision: InBlocks) -> Tiling:
        """Plan the run, or take up the plan of an interrupted one. Refuse what will not fit."""
        identity = self._identity()
        if (earlier := work.recall(identity)) is None:
            tiling = plan.plan_tiling(self._layout, self.allowance.memory)
        else:
            tiling = Tiling(self._layout, tuple(earlier["tile"]), earlier["tiles per block"])
        self._require_memory(tiling, decision)
        work.require_disk(self._disk_bytes())
        if earlier is None:
            work.begin(identity, {"tile": tiling.size, "tiles per block": tiling.tiles_per_block})
        note(f"{'Working in blocks in' if earlier is None else 'Resuming from'} {work.path}.")
        return tiling

    def carry_out(
        self, work: WorkFolder, tiling: Tiling, run: RunStage, run_on_files: RunStage
    ) -> tuple[Outcome, list[Model]]:
        """`run_on_files` is for the tasks that need the input open."""
        values = self._source.values
        copies = copy_grid(values.chunks, values.shape, values.dtype)
        x = tasks.input_array(work.path / "input", values.dtype, tiling, copies)
        result = tasks.result_array(work.path / "result", values.dtype, tiling)
        # Given weights need no pixels, so a fault in them is found before anything is copied.
        models = self._choose_models(x, tiling) if self._order.request.mu else None
        task = partial(tasks.fill_block, values.read, x)
        run_on_files(Stage("reading", task, len(copies), plan.copy_bytes(self._chunk_bytes)))
        models = models or self._choose_models(x, tiling)
        channels = [tasks.Channel(index, tiling, x, result) for index in range(len(models))]
        outcome = self._solve(channels, models, work, run)
        self._write(result, work, run_on_files)
        return outcome, models

    def _choose_models(self, x: ScratchArray, tiling: Tiling) -> list[Model]:
        threads = self.allowance.tasks_at_once(plan.CHOOSING_BYTES)
        request, settings = self._order.request, replace(self._order.settings, threads=threads)
        frames_of = partial(lazy_frames, x, tiling)
        return choose_models(frames_of, self._layout, self._axis_weights, request, settings)

    def _solve(
        self, channels: list[tasks.Channel], models: list[Model], work: WorkFolder, run: RunStage
    ) -> Outcome:
        began, settings = time.perf_counter(), self._order.settings
        solved = [
            solve_channel(channel, model, settings, work.path, run)
            for channel, model in zip(channels, models, strict=True)
        ]
        effort = Effort.side_by_side(effort for effort, _ in solved)
        certificate = sum((certificate for _, certificate in solved), Certificate())
        status = judge(effort, certificate, settings)
        return Outcome(status, "sweep", effort, certificate, time.perf_counter() - began)

    def _write(self, result: ScratchArray, work: WorkFolder, run: RunStage) -> None:
        draft, read = work.path / "output", self._source.to_stored(result.read)
        if isinstance(self._writer, ZarrWriter):
            self._writer.write(read, draft, run)
        else:
            threads = self.allowance.tasks_at_once(plan.copy_bytes(self._writer.chunk_bytes))
            with self._order.display.bar(
                "Writing", math.prod(self._source.stored.shape)
            ) as advance:
                self._writer.write(read, draft, threads, advance)
        if wants_store(self._job):
            check_store_target(self._job.target, self._job.source)  # Hours may have passed.
        deliver(draft, self._job.target)

    def _identity(self) -> dict[str, Any]:
        """All that decides the result, by the names that a refusal to resume gives."""
        request, settings = self._order.request, self._order.settings
        return {
            "input": [self._layout.shape, self._source.fingerprint()],
            "version of tkma": __version__,
            "--axes": self._layout.axes,
            "--spacing": self._axis_weights,
            **{f"--{name}": value for name, value in vars(request).items()},
            "--method": settings.method.name,
            **{f"--{name}": value for name, value in settings.method.parameters.items()},
            "--max-error": settings.max_error,
            "--max-iter": settings.stop.max_iter,
            "--max-evals": settings.stop.max_evals,
        }

    def _require_memory(self, tiling: Tiling, decision: InBlocks) -> None:
        least = plan.least_memory(tiling, max(self._chunk_bytes, self._writer.chunk_bytes))
        if least <= self.allowance.memory:
            return
        least, bound = min(least, decision.whole_bytes or least), self._order.router.memory
        if bound is not None and bound < least:
            raise UsageError(
                f"--memory is {format_bytes(bound)}, which is too little for {self._job.source}. "
                f"The least that will do is {as_option(least)}."
            )
        raise InputError(
            f"{self._job.source}: needs {format_bytes(least)} of memory even in blocks. "
            "Free some, or store the image in smaller chunks or tiles."
        )

    def _disk_bytes(self) -> int:
        """The input and the result uncompressed, and two duals or else the output."""
        channel_values = math.prod(self._layout.shape) // self._layout.length("C")
        dual = 4 * len(self._layout.space) * channel_values
        return 2 * self._source.values.nbytes + max(2 * dual, self._writer.disk_bytes)
