"""Headers of several rows, such as pandas writes for a column index with several levels.

trial,1,1,2,2
side,left,right,left,right
subject,,,,
"""

from collections.abc import Sequence
from itertools import zip_longest

from tkma_cli.formats.tables.cells.spelling import is_hole, is_number
from tkma_cli.formats.tables.cells.times import YEARS

Row = Sequence[str]
_MOST_LEVELS = 4


def count_levels(rows: Sequence[Row], numeric: Sequence[int]) -> int:
    """How many of these top rows are levels over the `numeric` columns: 0, or at least 2.

    The upper levels name groups of columns, and the last one tells a group's columns apart.
    """
    top = _pick(_carry_right(rows[0]), range(max(numeric, default=0) + 1))
    columns = [j for j in numeric if j and top[j]]
    for count in range(2, min(_MOST_LEVELS + 1, len(rows)) if len(columns) > 1 else 0):
        upper = [_pick(_carry_right(row), columns) for row in rows[: count - 1]]
        last = _pick(rows[count - 1], columns)
        if _has_repeats(list(zip(*upper, last, strict=True))):
            continue
        if any(map(is_hole, last)):
            return 0
        has_groups = _has_repeats(list(zip(*upper, strict=True)))
        if not any(map(is_number, last)):
            is_numbered = all(cell.isdecimal() for level in upper for cell in level)
            return count if has_groups or is_numbered else 0
        # A last level of numbers could be the first row of data, and needs more evidence.
        is_labelled = not rows[0][0] or not any(map(is_number, upper[0]))
        is_level = (
            len(set(last)) <= len(last) / 2
            or all(cell.isdecimal() and int(cell) in YEARS for cell in last)
            or _names_index(rows[count], numeric)
        )
        return count if has_groups and is_labelled and is_level else 0
    return 0


def join_levels(levels: Sequence[Row], names: Row, numeric: Sequence[int]) -> list[str]:
    """The `names` of one level, or those of all levels joined if they repeat."""
    if not _has_repeats(_pick(names, [j for j in numeric if j])):
        return list(names)
    parts = zip_longest(*map(_carry_right, levels[:-1]), levels[-1], fillvalue="")
    return [" ".join(filter(None, part)) for part in parts]


def name_index(
    levels: Sequence[Row], names: Row, below: Sequence[Row], numeric: Sequence[int]
) -> tuple[list[str], bool]:
    """The names with those of the row index, and whether the first row `below` held them."""
    labels = [row[0] for row in below if any(row)]
    # Under a header made by hand, a row with only a label is a row of holes.
    is_from_pandas = (
        not any(level[0] for level in levels)
        or any(_has_repeats(list(filter(None, level))) for level in levels)
        or all(map(is_number, labels[1:]))
    )
    if below and is_from_pandas and _names_index(below[0], numeric):
        return [new or old for old, new in zip_longest(names, below[0][: len(names)])], True
    if labels == list(map(str, range(len(labels)))):
        return ["", *names[1:]], False  # The corner names a level, not the row numbers under it.
    return list(names), False


def _names_index(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has words at its start, and nothing over the values."""
    words = list(filter(None, row))
    is_at_start = 0 < len(words) <= numeric[-1] and all(row[: len(words)])
    return is_at_start and not any(is_number(word) or is_hole(word) for word in words)


def _carry_right(row: Row) -> list[str]:
    """A group's name over each of its columns, where merged cells left it over the first alone."""
    carried = list(row)
    for j in range(2, len(row)):
        carried[j] = row[j] or carried[j - 1]
    return carried


def _pick(row: Row, columns: Sequence[int]) -> list[str]:
    return [row[j] if j < len(row) else "" for j in columns]


def _has_repeats(cells: Sequence[object]) -> bool:
    return len(set(cells)) < len(cells)
