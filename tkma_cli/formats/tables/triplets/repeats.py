"""Pairs that are listed more than once."""

from collections.abc import Callable

import numpy as np

from tkma_cli.completion.observed import Observed
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note


def settle_repeats(
    cells: Observed, policy: str | None, describe: Callable[[int, int], str]
) -> Observed:
    """Each pair once, by the policy `mean`, `last` or `once` (for pairs with no ratings).

    With no policy a repeat is refused, and `describe` names its two places in `cells`.
    """
    keys = _keys(cells)
    keys.sort()
    if not np.any(keys[1:] == keys[:-1]):
        return cells
    order = np.argsort(_keys(cells), kind="stable")
    is_last = np.append(keys[1:] != keys[:-1], True)
    del keys
    if policy is None:
        twins = np.flatnonzero(~is_last)
        at = twins[np.argmin(order[twins + 1])]
        raise InputError(
            f"{describe(order[at], order[at + 1])}. Pass --duplicates mean or --duplicates last."
        )
    how = "so that each pair counts once" if policy == "once" else f"by taking the {policy}"
    note(f"{count_of(np.count_nonzero(~is_last), 'repeat')} merged, {how}.")
    kept = cells.select(order[is_last])
    if policy != "mean":
        return kept
    edges = np.append(0, np.flatnonzero(is_last) + 1)
    return kept.with_values(np.add.reduceat(cells.values[order], edges[:-1]) / np.diff(edges))


def _keys(cells: Observed) -> np.ndarray:
    keys = cells.rows.astype(np.int64)
    keys *= cells.shape[1]
    keys += cells.columns
    return keys
