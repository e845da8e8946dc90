"""Completion, as a course."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tkma_cli.commands.common.options import MethodOptions, RunOptions, StopOptions
from tkma_cli.commands.compare.configurations import Entrant
from tkma_cli.commands.complete.input import Cells, as_hints, as_settings, check_source, load_cells
from tkma_cli.commands.complete.options import GeneratedOptions, ProblemOptions, ReadingOptions
from tkma_cli.completion.model import Model
from tkma_cli.completion.options import Settings
from tkma_cli.completion.pipeline import fit
from tkma_cli.completion.problem import Problem
from tkma_cli.engine.driver import Progress
from tkma_cli.engine.history import Row
from tkma_cli.engine.methods import Method
from tkma_cli.engine.operator import Operator
from tkma_cli.runtime.errors import UsageError
from tkma_cli.runtime.messages import note

# 1/L, since the misfit's gradient is a projection.
_SHORT_STEP = 1.0

Scorer = Callable[[Model], Row]


class _MatrixLane:
    def __init__(
        self, problem: Problem, method: Method, settings: Settings, scorer: Scorer | None
    ) -> None:
        self._problem, self._settings, self._scorer = problem, settings, scorer
        self.T: Operator[Any] = problem.operator(method)
        self.start = problem.start

    def norm(self, x: Any) -> float:
        return self._problem.norm(x)

    def is_certified(self, now: Progress[Any]) -> bool:
        return True

    def statistics(self, Tx: Any) -> Row:
        scores = self._scorer(self._problem.model(Tx)) if self._scorer else {}
        return {"objective": self._problem.objective(Tx), **scores}

    def conclude(self, Tx: Any) -> dict[str, Any]:
        form = "radius" if self._settings.penalty is None else "penalty"
        return {
            **self.statistics(Tx),
            form: getattr(self._settings, form),
            "rank": self._problem.model(Tx).rank,
            "gap": self._problem.gap(Tx),
        }


class MatrixCourse:
    patience = 1_000
    has_tolerance = False

    def __init__(
        self,
        source: Path | None,
        test: Path | None,
        problem: ProblemOptions,
        generated: GeneratedOptions,
        reading: ReadingOptions,
        operator: str,
        run: RunOptions,
    ) -> None:
        check_source(source is not None, generated, reading)
        if source is None and test is not None:
            raise UsageError(
                "--test goes with a file: a generated matrix has its own hidden cells."
            )
        self._source, self._test = source, test
        self._generated, self._reading = generated, reading
        method = MethodOptions(operator=operator)
        self._settings = as_settings(problem, generated, method, StopOptions(), run)
        self.operator = "sweep" if operator == "sweep" else "gradient"
        self.inputs = {"the input": source, "--test": test}
        self.outputs: dict[str, Path | None] = {}
        hides_cells = source is None and generated.observed != 1
        self.score = "hidden-error" if hides_cells else "test-rmse" if test else None

    @contextmanager
    def opened(self, entrants: list[Entrant]) -> Iterator[None]:
        cells, self._scorer = self._read()
        if self._settings.is_automatic:
            self._settings = replace(self._settings, penalty=self._choose_penalty(cells))
        methods = {entrant.method.name: entrant.method for entrant in entrants}
        steps = {name: self._step_for(method) for name, method in methods.items()}
        with ExitStack() as problems:
            by_step = {
                step: problems.enter_context(
                    Problem(cells.observed, cells.kind, replace(self._settings, step=step))
                )
                for step in set(steps.values())
            }
            self._problems = {name: by_step[step] for name, step in steps.items()}
            yield

    def lane(self, entrant: Entrant) -> _MatrixLane:
        problem = self._problems[entrant.method.name]
        return _MatrixLane(problem, entrant.method, self._settings, self._scorer)

    def _read(self) -> tuple[Cells, Scorer | None]:
        if self._source is not None and self._test is not None:
            return _read_with_test(self._source, self._test, self._reading)
        cells = load_cells(self._source, self._generated, self._reading, self._settings.seed)
        if (truth := cells.truth) is None or self.score is None:
            return cells, None

        def score(model: Model) -> Row:
            error = truth.hidden_error(model)
            return {"hidden_relative_error": None if error is None else error.relative}

        return cells, score

    def _choose_penalty(self, cells: Cells) -> float:
        chosen = fit(
            cells.observed, cells.kind, replace(self._settings, operator="auto", step=None)
        )
        assert chosen.penalty is not None
        note(f"The race takes only the penalty of that choice: --penalty {chosen.penalty!r}")
        return chosen.penalty

    def _step_for(self, method: Method) -> float | None:
        step = self._settings.step
        if step is not None and method.needs_short_step and step > _SHORT_STEP:
            note(f"--step {step:g} is too long for {method.name}, which takes {_SHORT_STEP:g}.")
            return _SHORT_STEP
        return step


def _read_with_test(source: Path, test: Path, reading: ReadingOptions) -> tuple[Cells, Scorer]:
    from tkma_cli.commands.complete.answers import read_question
    from tkma_cli.formats.tables.reader import read_matrix

    hints = replace(as_hints(reading), wants_pairs=True)
    matrix = read_matrix(source, hints)
    question = read_question(test, matrix, None, hints, with_values=True)

    def score(model: Model) -> Row:
        errors = question.answer(model, None) - question.pairs.values
        return {"test_rmse": math.sqrt(np.mean(np.square(errors)))}

    return Cells(matrix.observed, matrix.kind, None), score
