"""Sentinel codes: numbers such as 999 or −200 that a file uses to mark its holes."""

import re
from collections.abc import Iterable
from itertools import product

import numpy as np

from tkma_cli.formats.tables.cells.spelling import abridge
from tkma_cli.runtime.messages import warn

_USUAL = re.compile(
    r"-?(9+|9+[5-8]|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-8]|-200|-1000*|-128|255|-?3276[78]|65535"
    r"|-?214748364[78]"
)
# NetCDF's and GDAL's fill values are larger than this.
_HUGE = 1e20
# How far a code lies from the other values, in multiples of their range.
_USUAL_GAP, _ANY_GAP = 0.75, 10
_SAMPLE = 200_000
# How many of the lowest and of the highest values to try as codes, the most first.
_ENDS = sorted(product(range(4), repeat=2), key=sum, reverse=True)[:-1]


def warn_of_sentinels(name: str, columns: Iterable[tuple[str, np.ndarray]]) -> None:
    """`columns` gives each column's label and values."""
    found = {label: codes for label, values in columns if (codes := _find_codes(values))}
    if codes := list(dict.fromkeys(code for codes in found.values() for code in codes))[:6]:
        where = f"column{'s' * (len(found) > 1)} {abridge(list(found), 6)}"
        warn(
            f"{name}: {' and '.join(codes)} in {where} is taken as a value. If it marks a hole, "
            f"pass {' '.join(f'--missing {code}' for code in codes)}."
        )


def _find_codes(values: np.ndarray) -> list[str]:
    """Up to a few values at either end that lie far from all the others."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    sample = np.append(values[:: 1 + len(values) // _SAMPLE], extremes)
    distinct = np.unique(sample[~np.isnan(sample)])
    # Most columns have neither a usual code at an end, nor a wide gap.
    if len(distinct) < 3 or not (
        any(_is_usual(end) for end in extremes) or np.diff(distinct).max() > np.ptp(distinct) * 0.9
    ):
        return []
    for low, high in _ENDS:
        others = distinct[low : max(0, len(distinct) - high)]
        codes = [*distinct[:low], *distinct[len(distinct) - high :]]
        if len(others) >= 2 and all(_is_code(code, others, len(codes), values) for code in codes):
            return list(map(_spell, codes))
    return []


def _is_code(code: float, others: np.ndarray, count: int, values: np.ndarray) -> bool:
    gap, spread = max(others[0] - code, code - others[-1]), others[-1] - others[0]
    if gap > _ANY_GAP * spread and count == 1 and len(others) >= 5:
        return True
    if not _is_usual(code) or spread >= _HUGE:
        return False
    if code <= -99 and others[0] > code / 4:
        return True
    is_lone_negative = code < 0 <= others[0]
    if gap <= (1 if is_lone_negative else max(2, _USUAL_GAP * spread)):
        return False
    # A small code such as 9 or −1 is often a real value, so it must also repeat.
    return bool(abs(code) > 90 or np.count_nonzero(values == code) > 1)


def _is_usual(code: float) -> bool:
    return abs(code) >= _HUGE or _USUAL.fullmatch(_spell(code)) is not None


def _spell(code: float) -> str:
    return repr(float(code)).removesuffix(".0")
