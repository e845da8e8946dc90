"""Faults that are the user's to mend. Each message is one line: place, cause, way out."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Bad data, or a failed read or write."""


class UsageError(ValueError):
    """An option out of range, or options that contradict each other."""


def check_range(
    option: str,
    value: float | None,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> None:
    """Refuse a value that is given, and is not a finite number within the limits."""
    if value is None:
        return
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if not (
        isinstance(value, Real)
        and math.isfinite(value)
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        valid = " and ".join(f"{word} {at:g}" for word, at in limits.items() if at is not None)
        shown = f"{value:.12g}" if isinstance(value, Real) else repr(value)
        raise UsageError(f"{option} is {shown}, but must be a finite number {valid}".strip() + ".")


def check_count(option: str, value: int | None, at_least: int) -> None:
    """Refuse a value that is given, and is not a large enough whole number."""
    if value is not None and not (isinstance(value, Integral) and value >= at_least):
        raise UsageError(f"{option} is {value}, but must be a whole number, at least {at_least}.")


def check_choice(option: str, value: str | None, choices: Collection[str]) -> None:
    """Refuse a value that is given, and is none of the choices."""
    if value is not None and value not in choices:
        raise UsageError(f"{option} is {value!r}, but must be one of: {', '.join(choices)}.")
