"""Ids and labels that are spelled in more than one way."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.runtime.messages import warn


def normalised(ids: pa.Array) -> pa.Array:
    """Ids without what programs change unasked: the Unicode form, and 7 written as 7.0."""
    return pc.replace_substring_regex(pc.utf8_normalize(ids, "NFKD"), r"^(\d+)\.0+$", r"\1")


def warn_of_near_labels(name: str, what: str, labels: pa.Array) -> None:
    """Name the distinct labels that differ only in case, spaces, leading zeros or the like."""
    plain = pc.replace_substring_regex(pc.utf8_lower(normalised(labels)), r"[\s\p{Cf}]|\.$", "")
    codes = np.asarray(
        pc.replace_substring_regex(plain, r"^0+(\d+)$", r"\1").dictionary_encode().indices
    )
    shared = np.flatnonzero(np.bincount(codes) > 1)
    examples = []
    for code in shared[:5]:
        group = labels.filter(codes == code).to_pylist()
        # Escapes show the difference between two Unicode forms, which print alike.
        looks_alike = len({unicodedata.normalize("NFKC", one) for one in group}) < len(group)
        escapes = f" ({' and '.join(map(ascii, group))})" if looks_alike else ""
        examples.append(" and ".join(map(repr, group)) + escapes)
    if examples:
        more = f"; and {len(shared) - len(examples):,} more" if len(shared) > len(examples) else ""
        warn(
            f"{name}: these {what} are nearly alike, but count as different: "
            f"{'; '.join(examples)}{more}. Spell them alike if they are the same."
        )
