"""Running a stage so that it shows its progress, and can be interrupted and resumed."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from tkma_cli.commands.common.display import Display
from tkma_cli.formats.large.work import WorkFolder
from tkma_cli.outofcore.schedulers import Scheduler
from tkma_cli.runtime.stage import Stage


@dataclass(frozen=True)
class StageRunner:
    work: WorkFolder
    scheduler: Scheduler
    display: Display

    def __call__(self, stage: Stage) -> Sequence[Any]:
        results = self.work.finished(stage.name)
        if waiting := [number for number in range(stage.count) if number not in results]:
            bar = self.display.bar(stage.name.capitalize(), stage.count, len(results))
            shown = bar if stage.count > 1 else nullcontext(float)
            with shown as advance, self.work.recording(stage.name) as record:

                def finished(number: int, result: Any) -> None:
                    record(number, result)
                    results[number] = result
                    advance(1)

                self.scheduler.run(stage, waiting, finished)
        return [results[number] for number in range(stage.count)]
