"""Decides where `tkma complete` writes, and refuses a file that is named for two purposes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tkma_cli.commands.common.batch import Job, check_distinct, plan_jobs
from tkma_cli.commands.complete.options import AnswerOptions
from tkma_cli.formats.files import STREAM, check_writable
from tkma_cli.formats.tables.reader import Matrix
from tkma_cli.formats.tables.target import (
    ARRAY_FORMATS,
    FORMATS,
    SUFFIXES,
    Target,
    check_extension,
    choose_target,
    extension_of,
)
from tkma_cli.runtime.errors import UsageError

# The source of a job that reads no file, or the target of one that writes none.
NOWHERE = Path()


@dataclass(frozen=True)
class Paths:
    output: str | None
    answers: AnswerOptions
    report: Path | None

    def plan(self, inputs: Sequence[Path]) -> list[Job]:
        """The jobs. Every fault of a path that can be found before reading is refused here."""
        if [*inputs, *self._side_inputs].count(STREAM) > 1:
            raise UsageError("Standard input is named twice, but can be read only once.")
        if inputs:
            jobs = plan_jobs(inputs, self.output, SUFFIXES, "completed")
        else:
            default = STREAM if self.answers.wants_list else NOWHERE
            jobs = [Job(NOWHERE, default if self.output is None else Path(self.output))]
        if len(jobs) > 1 and self.answers.save_model:
            raise UsageError("--save-model holds one model, but there are several inputs.")
        if (intervals := self.answers.intervals) is not None:
            self._check_intervals(intervals, len(jobs))
        if self.answers.wants_list:
            jobs = [self._as_list_job(job, jobs) for job in jobs]
        if self._is_named(jobs[0]):
            check_extension(jobs[0].target)
            check_writable(jobs[0].target)
        self._check_distinct(
            [replace(j, target=NOWHERE) for j in jobs] if self._is_optional else jobs
        )
        if self.report is not None:
            check_writable(self.report)
        if self.answers.save_model is not None:
            check_writable(self.answers.save_model, binary=True)
        return jobs

    def target(self, job: Job, matrix: Matrix) -> Target | None:
        """None if the run is only asked for figures or for a model."""
        if job.target == NOWHERE or (self._is_optional and matrix.table is None):
            return None
        self._check_distinct([job])
        format = matrix.format
        if self.answers.wants_list and (format in ARRAY_FORMATS or job.target == STREAM):
            format = "text"
        target = choose_target(job.target, job.source, format, matrix.dialect)
        target.check()
        return target

    def interval_target(self, job: Job, matrix: Matrix) -> Target | None:
        if self.answers.intervals is None:
            return None
        return choose_target(self.answers.intervals, job.source, "text", matrix.dialect)

    def _check_intervals(self, path: Path, inputs: int) -> None:
        if inputs > 1:
            raise UsageError("--intervals names one file, but there are several inputs.")
        try:
            check_extension(path)
            is_list = FORMATS.get(extension_of(path)) not in ARRAY_FORMATS
        except UsageError:
            is_list = False
        if not is_list:
            raise UsageError(f"--intervals is {path}, but must be a .csv, .tsv, .xlsx or .parquet.")
        check_writable(path)

    @property
    def _is_optional(self) -> bool:
        has_other_aim = bool(self.answers.test or self.answers.save_model)
        return self.output is None and has_other_aim and not self.answers.wants_list

    @property
    def _side_inputs(self) -> list[Path]:
        answers = self.answers
        return [path for path in (answers.test, answers.query, answers.model) if path is not None]

    def _is_named(self, job: Job) -> bool:
        return self.output is not None and Path(self.output) == job.target

    def _as_list_job(self, job: Job, jobs: Sequence[Job]) -> Job:
        """A list of predictions has ids, which an array cannot hold."""
        extension = extension_of(job.target)
        if FORMATS.get(extension) not in ARRAY_FORMATS:
            return job
        if self._is_named(job):
            raise UsageError(f"--top and --query write a list, not {extension}. Pass -o NAME.csv.")
        stem = job.target.name[: job.target.name.lower().rindex(extension)]
        target = job.target.with_name(f"{stem}{extension if len(jobs) > 1 else ''}.csv")
        return replace(job, target=target)

    def _check_distinct(self, jobs: Sequence[Job]) -> None:
        sides = [Job(path, NOWHERE) for path in self._side_inputs]
        extras = {
            "--report": self.report,
            "--save-model": self.answers.save_model,
            "--intervals": self.answers.intervals,
        }
        check_distinct([*jobs, *sides], extras)
        for job in jobs:
            if job.target not in (NOWHERE, STREAM) and not self._is_named(job):
                check_distinct(sides, {"The result": job.target})
