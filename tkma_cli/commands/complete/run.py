"""The steps of `tkma complete`: read, check, fit, score, write."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tkma_cli.commands.common.batch import Job, Record, run_jobs
from tkma_cli.commands.common.display import Display
from tkma_cli.commands.complete import summary
from tkma_cli.commands.complete.answers import Answers
from tkma_cli.commands.complete.options import AnswerOptions, GeneratedOptions
from tkma_cli.commands.complete.parsing import generate_from
from tkma_cli.commands.complete.paths import NOWHERE, Paths
from tkma_cli.commands.complete.questions import Question, read_question
from tkma_cli.commands.complete.saved import Loaded, save
from tkma_cli.completion.options import Options
from tkma_cli.completion.pipeline import complete_ratings, complete_table
from tkma_cli.completion.predictors import Predictor
from tkma_cli.completion.result import report
from tkma_cli.completion.synthetic import Generated
from tkma_cli.formats.files import output_name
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
    asked: AnswerOptions
    generated: GeneratedOptions
    display: Display
    loaded: Loaded | None = None

    def complete_all(self, inputs: Sequence[Path], paths: Paths) -> int:
        with self.display.listening():
            jobs = paths.plan(inputs)
            if self.asked.model is not None:
                self.loaded = Loaded.read(self.asked.model, self.options)
            return run_jobs(jobs, partial(self._complete, paths), self.display, paths.report)[0]

    def _complete(self, paths: Paths, job: Job) -> tuple[int, list[Record]]:
        display = self.display
        matrix, truth = self._read(job.source)
        target, interval_target = paths.target(job, matrix), paths.interval_target(job, matrix)
        test, query = self._read_questions(matrix)
        self._check_room(target, interval_target, matrix, query, test)
        predictor, figures = self._find_predictor(job, matrix)
        fitted = self.loaded.predictor if self.loaded else None
        answers = Answers(matrix, predictor, fitted, query, test, self.options.top)
        if truth is not None and predictor is not None:
            figures |= summary.score_hidden(display, truth, predictor, figures)
        figures |= summary.score_test(display, answers)
        if (path := self.asked.save_model) is not None and predictor is not None:
            save(path, matrix, predictor)
            display.say(f"Saved the model to {output_name(path)}.")
        if target is not None:
            _write(display, answers, target)
        if interval_target is not None:
            answers.write_intervals(interval_target, self.options.coverage)
            level = f"{100 * self.options.coverage:g} %"
            display.say(f"Wrote {output_name(interval_target.path)}: {level} intervals.")
        status = summary.exit_status(matrix.name, figures, self.options.stop)
        if truth is None and (advice := summary.advise(answers, self.options)):
            display.say(advice)
        source = None if job.source == NOWHERE else str(job.source)
        return status, [{"input": source, "output": target and str(target.path), **figures}]

    def _read(self, source: Path) -> tuple[Matrix, Generated | None]:
        if self.loaded is not None:
            if source == NOWHERE:
                return self.loaded.fitted_rows(), None
            return self.loaded.read_new_rows(source, self.hints, self.options.top is not None), None
        if source != NOWHERE:
            return read_matrix(source, self.hints), None
        truth = generate_from(self.generated, self.options.seed)
        return from_cells("The generated matrix", "text", truth.observed, first_index=0), truth

    def _read_questions(self, matrix: Matrix) -> tuple[Question | None, Question | None]:
        """Those of --test and of --query."""
        test, query, has_lists = self.asked.test, self.asked.query, self.options.top is not None
        has_ratings = self.options.is_stated or matrix.has_ratings
        if test and not (has_lists or (self.loaded.has_ratings if self.loaded else has_ratings)):
            raise InputError(
                f"{matrix.name}: has no ratings, so --test can score only lists. Pass --top N."
            )
        saved_ids = self.loaded.row_ids if self.loaded else None
        read = partial(read_question, matrix=matrix, saved_ids=saved_ids, hints=self.hints)
        return (
            read(test, with_values=True, needs_ratings=not has_lists) if test else None,
            read(query, with_values=False) if query else None,
        )

    def _check_room(
        self,
        target: Target | None,
        interval_target: Target | None,
        matrix: Matrix,
        query: Question | None,
        test: Question | None,
    ) -> None:
        height, width = matrix.observed.shape
        lines = len(query.rows) if query else height * min(self.options.top or 0, width)
        if target is not None:
            if lines:
                target.check_room(lines, 3)
            else:
                writer.check_size(matrix, target)
        if interval_target is not None:
            if not lines and test is None and matrix.table is None:
                writer.check_size(matrix, interval_target)
            lines = lines or (len(test.rows) if test else height * width - len(matrix.observed))
            interval_target.check_room(lines, 5)

    def _find_predictor(self, job: Job, matrix: Matrix) -> tuple[Predictor | None, dict[str, Any]]:
        """There is none for a table that has nothing to fill, unless more is asked of it."""
        options = self.options
        if self.loaded is not None:
            predictor = self.loaded.predictor
            if job.source != NOWHERE:
                predictor = self.loaded.fold_in(matrix, options.threads)
            return predictor, summary.without_fit(predictor)
        try:
            if matrix.table is None:
                result = complete_ratings(
                    matrix.observed, options, self.display.table, matrix.name_row
                )
            else:
                table = matrix.to_table()
                fills_text = options.best and any((text.codes < 0).any() for text in table.text)
                is_asked = self.hints.wants_pairs or options.saves or not options.is_automatic
                if matrix.observed.density == 1 and not (fills_text or is_asked):
                    return None, summary.without_fit(None)
                result = complete_table(table, options, self.display.table, matrix.name_row)
        except InputError as error:
            raise InputError(f"{matrix.name}: {error}") from error
        self.display.say(summary.describe_fit(result, options.is_automatic))
        return result.predictor, report(result)


def _write(display: Display, answers: Answers, target: Target) -> None:
    """Write the result, and say what it is."""
    matrix = answers.matrix
    if answers.query is not None:
        answers.write_query(target, answers.query)
        written = count_of(len(answers.query.rows), "prediction")
    elif answers.top is not None:
        answers.write_top(target)
        written = f"each row's top {answers.top:,} of its unseen columns"
    elif matrix.table is None:
        assert answers.predictor is not None
        writer.write_completed(target, matrix, answers.predictor)
        written = "all {:,} × {:,} cells".format(*matrix.observed.shape)
    elif counts := answers.write_table(target):
        summary.describe_columns(display, matrix, counts, answers.predictor)
        written = f"{count_of(sum(counts.values()), 'hole')} filled"
    else:
        written = "no holes to fill, so it is unchanged"
    display.say(f"Wrote {output_name(target.path)}: {written}.")
