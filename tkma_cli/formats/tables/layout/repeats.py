"""Pairs that are listed more than once, and ids that are spelled in more than one way."""

import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.completion.observed import Observed
from tkma_cli.formats.tables.sheet import count_of
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.messages import note, warn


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


def warn_of_near_ids(name: str, noun: str, ids: pa.Array) -> None:
    """Ids that differ only in case, Unicode form, spaces, leading zeros or a final `.0`."""
    plain = pc.utf8_lower(pc.utf8_normalize(ids, "NFKD"))
    plain = pc.replace_substring_regex(plain, r"[\s\p{Cf}]", "")
    coded = pc.replace_substring_regex(plain, r"^0*(\d+?)(\.0+)?$", r"\1").dictionary_encode()
    codes = np.asarray(coded.indices)
    shared = np.flatnonzero(np.bincount(codes) > 1)
    if not len(shared):
        return
    examples = []
    for code in shared[:5]:
        group = ids.filter(codes == code).to_pylist()
        # Escapes show the difference between two Unicode forms, which print alike.
        looks_alike = len({unicodedata.normalize("NFKC", one) for one in group}) < len(group)
        escapes = f" ({' and '.join(map(ascii, group))})" if looks_alike else ""
        examples.append(" and ".join(map(repr, group)) + escapes)
    warn(
        f"{name}: {noun} ids that are nearly alike are kept apart ({count_of(len(shared), 'case')}"
        f"): {'; '.join(examples)}. Spell them alike if they are the same."
    )


def _keys(cells: Observed) -> np.ndarray:
    keys = cells.rows.astype(np.int64)
    keys *= cells.shape[1]
    keys += cells.columns
    return keys
