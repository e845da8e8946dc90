"""Whether a sheet is a table or a list of triplets, and which columns the triplets are in."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.hints import Hints
from tkma_cli.formats.tables.numbers import Markers, as_mask, parse_numbers, trimmed
from tkma_cli.formats.tables.sheet import Sheet, count_of
from tkma_cli.formats.tables.spelling import fold, names_an_id, role_of
from tkma_cli.runtime.errors import InputError

_WIDEST_UNNAMED = 5
_SAMPLE_ROWS = 50_000


def triplet_columns(sheet: Sheet, hints: Hints, count: int = 3) -> list[int]:
    """The columns of the row ids, the column ids and, if `count` is 3, the values."""
    if hints.columns:
        chosen = sheet.find_columns("--columns", hints.columns)
        if len(chosen) != 3:
            raise InputError(
                f"{sheet.name}: for triplets, --columns names the row id, the column id and the "
                f"value, but it names {len(chosen)}. For a table, pass --layout table."
            )
        return chosen
    candidates = _candidates(sheet, hints)
    if len(candidates) < count:
        needed = "a row id, a column id and a value" if count == 3 else "a row id and a column id"
        raise InputError(
            f"{sheet.name}: has {count_of(len(candidates), 'column')}, but needs {needed}. "
            "If it has them, pass --separator."
        )
    found = _by_name(sheet, candidates, hints)[:count]
    if None in found[:2]:
        found[:2] = None, None
    rest = [j for j in candidates if j not in found]
    # An unnamed value follows its ids.
    rest.sort(key=lambda j: found[1] is not None and j < found[1])
    return [rest.pop(0) if j is None else j for j in found]


def _candidates(sheet: Sheet, hints: Hints) -> list[int]:
    ignored = set(sheet.find_columns("--ignore", hints.ignore))
    if sheet.header and sheet.width > 2:
        # An index as pandas and R write it, or the empty columns at a spreadsheet's edge.
        unnamed = {j for j, name in enumerate(sheet.header) if fold(name) in ("", "unnamed: 0")}
        ignored |= unnamed if sheet.width - len(unnamed) >= 2 else set()
    return [j for j in range(sheet.width) if j not in ignored]


def _by_name(sheet: Sheet, candidates: list[int], hints: Hints) -> list[int | None]:
    """For each role, the column that the training file or common usage calls so."""
    names = {j: sheet.header[j] if sheet.header else "" for j in candidates}
    known = [*map(fold, hints.known_names), None, None, None] if not hints.model_columns else []
    found: list[int | None] = []
    for role in range(3):
        free = [j for j in candidates if j not in found]
        same = [j for j in free if known and fold(names[j]) == known[role]]
        found.append(next(iter(same + [j for j in free if role_of(names[j]) == role]), None))
    return found


def is_triplets(sheet: Sheet, hints: Hints) -> bool:
    if hints.layout is not None:
        return hints.layout == "triplets"
    candidates = _candidates(sheet, hints)
    wants_pairs = hints.wants_pairs or hints.duplicates is not None
    if len(candidates) < 3 or (sheet.is_bare and not wants_pairs):
        return False
    if hints.columns and len(sheet.find_columns("--columns", hints.columns)) != 3:
        return False
    chosen = triplet_columns(sheet, hints)
    names = [sheet.header[j] if sheet.header else "" for j in chosen]
    is_narrow = len(candidates) <= _WIDEST_UNNAMED or bool(hints.columns)
    if not (is_narrow or list(map(role_of, names)) == [0, 1, 2]):
        return False
    others = [j for j in candidates if j not in chosen and is_narrow and not hints.columns]
    sample = _sample(sheet, chosen + others)
    return bool(sample) and _looks_listed(sample, names, hints, wants_pairs)


def _looks_listed(
    sample: list[pa.Array], names: list[str], hints: Hints, wants_pairs: bool
) -> bool:
    """Judge the would-be row ids, column ids and values, which further columns may follow."""
    roles = list(map(role_of, names))
    if roles == [0, 1, 2]:
        return True
    holes, words = zip(*(_holes_and_words(cells, hints) for cells in sample), strict=True)
    if np.mean(holes[2] | words[2]) > 0.5:
        return False
    is_holed = [h.any() and not (h | w).all() for h, w in zip(holes, words, strict=True)]
    are_ids = _are_ids(sample[0]) and _are_ids(sample[1])
    if roles[:2] == [0, 1] or (are_ids and all(map(names_an_id, names[:2]))):
        return wants_pairs or len(sample) == 3 or not any(is_holed[2:])
    # Among ids that are words, NA is one more.
    has_holes = any(is_holed[2:] if words[0].any() or words[1].any() else is_holed)
    return are_ids and sum((wants_pairs, not has_holes, _pairs_tell(*sample[:2]))) >= 2


def _sample(sheet: Sheet, columns: list[int]) -> list[pa.Array]:
    """The first rows that are neither blank nor a mere note, as text."""
    batch = [trimmed(cells[:_SAMPLE_ROWS]) for cells in next(sheet.batches(columns), [])]
    is_used = np.sum([as_mask(pc.binary_length(cells)) for cells in batch], axis=0) > 1
    return [cells.filter(is_used) for cells in batch] if is_used.any() else []


def _holes_and_words(cells: pa.Array, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    markers = Markers.of(hints.missing)
    (values, by_point), (_, by_comma) = (parse_numbers(cells, mark, markers) for mark in ".,")
    return np.isnan(values) & ~by_point, by_point & by_comma


def _are_ids(cells: pa.Array) -> bool:
    """No fractions, negative numbers or NaN, and hardly any gaps."""
    gaps = np.count_nonzero(~as_mask(pc.binary_length(cells)))
    distinct = cells.unique()
    point, comma = (parse_numbers(distinct, mark, Markers.of(()))[0] for mark in ".,")
    values = np.where(np.isnan(point), comma, point)
    has_nan = pc.any(pc.equal(pc.ascii_lower(distinct), "nan")).as_py()
    has_measures = np.any((values < 0) | (np.modf(values)[0] > 0))
    return not (has_nan or has_measures or gaps > max(1, len(cells) / 100))


def _pairs_tell(first: pa.Array, second: pa.Array) -> bool:
    """Ids come again, but their pairs hardly do."""
    pairs = len(pc.binary_join_element_wise(first, second, "\n").unique())
    fewer, more = sorted(len(ids.unique()) for ids in (first, second))
    return (
        more < len(first)
        and fewer <= 0.8 * len(first)
        and pairs >= min(0.8 * len(first), len(first) - 1)
    )
