"""The default stop rule: the objective has settled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tkma_cli.engine.driver import Progress

# The movement of one window must be below this share of the window before.
_SLOWING = 0.75
_LEAST_WINDOW = 2
# A movement this far below the tolerance is rounding, and need not slow down.
_STILL = 0.01


@dataclass(frozen=True)
class Goal:
    """A relative tolerance. The first `patience` iterations are cheap, and seek the `fine` one."""

    tolerance: float
    fine: float = 0.0
    patience: int = 0


class Settled:
    """Accepts a run whose objective moved little in its last quarter, and less than the one before.

    If the error falls like 1/k, what is left is three times that movement; at any faster rate it is
    less. This is an estimate: only the duality gap is a proof. `floor` stands in for an objective
    that falls to zero.
    """

    def __init__(self, objective: Callable[[], float], goal: Goal, floor: float) -> None:
        self._objective, self._goal, self._floor = objective, goal, floor
        self._history: list[float] = []

    def __call__(self, now: Progress[Any]) -> bool:
        history = self._history
        history.append(self._objective())
        if now.step.residual == 0:
            return True
        count = len(history)
        window = max(count // 4, _LEAST_WINDOW)
        # Long runs look back only now and then, which keeps this rule's cost in proportion.
        if count <= 2 * window or count % max(window // 16, 1):
            return False
        recent, before = history[-window - 1 :], history[-2 * window - 1 : -window]
        moved = max(recent) - min(recent)
        tolerance = self._goal.fine if count <= self._goal.patience else self._goal.tolerance
        size = max(history[-1], self._floor)
        is_slowing = moved <= _SLOWING * (max(before) - min(before))
        is_still = moved <= _STILL * self._goal.tolerance * size
        return moved <= tolerance * size and (is_slowing or is_still)
