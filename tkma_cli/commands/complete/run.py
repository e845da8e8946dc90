"""The work of `tkma complete`: read, check, fit, answer, write."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tkma_cli.commands.common.batch import Job, Record, run_jobs
from tkma_cli.commands.common.display import Display
from tkma_cli.commands.complete import summary
from tkma_cli.commands.complete.answers import Question, read_question, write_query, write_top
from tkma_cli.commands.complete.options import AnswerOptions, GeneratedOptions
from tkma_cli.commands.complete.parsing import generate_from
from tkma_cli.commands.complete.paths import NOWHERE, Paths
from tkma_cli.commands.complete.saved import as_saved, fitted_rows, hints_for, in_model_columns
from tkma_cli.completion.model import Model
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.result import report
from tkma_cli.completion.synthetic import Generated
from tkma_cli.formats.files import STREAM, input_name, output_name
from tkma_cli.formats.models import SavedModel, load_model, save_model
from tkma_cli.formats.tables import writer
from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.reader import Matrix, from_cells, read_matrix
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.formats.tables.target import Target
from tkma_cli.runtime.errors import InputError


@dataclass
class Completer:
    options: Options
    hints: Hints
    answers: AnswerOptions
    generated: GeneratedOptions
    display: Display
    saved: SavedModel | None = None

    def complete_all(self, inputs: Sequence[Path], paths: Paths) -> int:
        with self.display.listening():
            jobs = paths.plan(inputs)
            if self.answers.model is not None:
                self.saved = self._load(self.answers.model)
            return run_jobs(jobs, partial(self._complete, paths), self.display, paths.report)

    def _load(self, path: Path) -> SavedModel:
        saved = load_model(path)
        if self.options.bounds is None:
            return saved
        lower, upper = self.options.bounds
        return replace(saved, model=replace(saved.model, lower=lower, upper=upper))

    def _complete(self, paths: Paths, job: Job) -> tuple[int, list[Record]]:
        matrix, truth = self._read(job.source)
        target = paths.target(job, matrix)
        test = self._read_question(self.answers.test, matrix, with_values=True)
        query = self._read_question(self.answers.query, matrix, with_values=False)
        if target is not None:
            self._check_room(target, matrix, query)
        model, figures = self._find_model(job, matrix)
        if model is not None:
            if truth is not None:
                figures |= summary.score_hidden(self.display, truth, model, figures)
            if test is not None:
                errors = test.answer(model, self.saved) - test.pairs.values
                figures |= summary.score_test(self.display, errors)
            if (path := self.answers.save_model) is not None:
                save_model(path, as_saved(matrix, model))
                self.display.say(f"Saved the model to {output_name(path)}.")
        if target is not None:
            written = self._write(target, matrix, model, query)
            self.display.say(f"Wrote {output_name(target.path)}: {written}.")
        record = {
            "input": None if job.source == NOWHERE else str(job.source),
            "output": target and str(target.path),
            **figures,
        }
        return summary.exit_status(matrix.name, figures, self.options.stop), [record]

    def _read(self, source: Path) -> tuple[Matrix, Generated | None]:
        if self.saved is None and source == NOWHERE:
            truth = generate_from(self.generated, self.options.seed)
            matrix = from_cells("The generated matrix", "text", truth.observed, first_index=0)
            return matrix, truth
        if self.saved is None:
            return read_matrix(source, self.hints), None
        if source == NOWHERE:
            return fitted_rows(self.saved, input_name(self.answers.model or STREAM)), None
        matrix = read_matrix(source, hints_for(self.saved, self.hints))
        return in_model_columns(matrix, self.saved), None

    def _read_question(
        self, path: Path | None, matrix: Matrix, *, with_values: bool
    ) -> Question | None:
        if path is None:
            return None
        return read_question(path, matrix, self.saved, self.hints, with_values=with_values)

    def _check_room(self, target: Target, matrix: Matrix, query: Question | None) -> None:
        height, width = matrix.observed.shape
        if query is not None:
            target.check_room(len(query.rows), 3)
        elif self.answers.top is not None:
            target.check_room(height * min(self.answers.top, width), 3)
        else:
            writer.check_size(matrix, target)

    def _find_model(self, job: Job, matrix: Matrix) -> tuple[Model | None, dict[str, Any]]:
        """There is no model where nothing asks for one."""
        if self.saved is not None:
            model = self.saved.model
            if job.source != NOWHERE:
                model = model.fold_in(matrix.observed)
            return model, summary.without_fit(model.rank)
        is_asked = (
            self.hints.wants_pairs or self.answers.save_model or not self.options.is_automatic
        )
        if matrix.table is not None and matrix.observed.density == 1 and not is_asked:
            return None, summary.without_fit(None)
        try:
            with self.display.table() as live:
                fitted = fit(matrix.observed, matrix.kind, self.options, live)
        except InputError as error:
            raise InputError(f"{matrix.name}: {error}") from error
        self.display.say(summary.describe_fit(fitted, self.options.is_automatic))
        return fitted.model, report(fitted)

    def _write(
        self, target: Target, matrix: Matrix, model: Model | None, query: Question | None
    ) -> str:
        """Write the result, and say what it is."""
        if matrix.table is not None and not self.answers.wants_list:
            fills = (
                writer.fill_holes(matrix.table, model, is_saved=bool(self.saved)) if model else {}
            )
            writer.write_table(target, matrix.table, fills)
            holes = sum(len(fill.rows) for fill in fills.values())
            return f"{count_of(holes, 'hole')} filled" if holes else "no holes, so it is unchanged"
        assert model is not None
        if query is not None:
            write_query(target, matrix, query, query.answer(model, self.saved))
            return count_of(len(query.rows), "prediction")
        if self.answers.top is not None:
            write_top(target, matrix, model, self.answers.top)
            return f"each row's top {self.answers.top:,} of its unseen columns"
        writer.write_completed(target, matrix, model)
        return "all {:,} × {:,} cells".format(*matrix.observed.shape)
