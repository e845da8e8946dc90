"""Filled values, written as their column writes its own."""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.numbers import is_text, trimmed
from tkma_cli.formats.tables.cells.spelling import CURRENCY, UNIT

# The limits on the rounding step, as shares of a column's standard deviation.
_COARSEST_STEP, _FINEST_STEP = 1 / 200, 1e-9
_SAMPLE = 100


@dataclass(frozen=True)
class Style:
    """A number format. `group` is the thousands separator."""

    decimals: int
    mark: str = "."
    keeps_zeros: bool = False
    exponent: str = ""
    """The letter of the exponent, where the column has one. `decimals` is then the mantissa's."""
    group: str = ""
    prefix: str = ""
    suffix: str = ""

    def round(self, values: np.ndarray) -> np.ndarray:
        if self.exponent:
            rounded = [float(f"{value:.{self.decimals}e}") for value in values.tolist()]
            return np.array(rounded)
        return np.round(values.astype(float), self.decimals) + 0.0  # Adding zero turns −0 into 0.

    def spell(self, values: np.ndarray) -> pa.Array:
        if not (self.exponent or self.keeps_zeros or self.group or self.prefix or self.suffix):
            rounded = self.round(values)
            sizes = np.abs(rounded[rounded != 0])
            # Arrow is many times faster, but turns to exponents outside this range.
            if not sizes.size or (sizes.min() >= 1e-6 and sizes.max() < 1e10):
                return self.spell_exactly(rounded)
        return pa.array([self._spell_one(value) for value in values.tolist()], pa.string())

    def spell_exactly(self, values: np.ndarray) -> pa.Array:
        """With the style's decimal mark, and every digit that the values have."""
        text = pa.array(values).cast(pa.string())
        return text if self.mark == "." else pc.replace_substring(text, ".", self.mark)

    def _spell_one(self, value: float) -> str:
        text = format(value, f"z{',' if self.group else ''}.{self.decimals}{self.exponent or 'f'}")
        if "." in text and not (self.keeps_zeros or self.exponent):
            text = text.rstrip("0").rstrip(".")
        digits = text.lstrip("-").translate({ord(","): self.group, ord("."): self.mark})
        return f"{'-' if text[0] == '-' else ''}{self.prefix}{digits}{self.suffix}"


def find_style(
    values: np.ndarray,
    cells: pa.Array | None = None,
    mark: str = ".",
    spread: float | None = None,
    *,
    is_rounded: bool = False,
) -> Style:
    """The style of a column, from its values (NaN at holes) and the cells that spell them.

    `spread` replaces the values' standard deviation, which a few new rows do not show.
    With `is_rounded`, old and new values are whole, and the new need no further decimals.
    """
    known = np.flatnonzero(~np.isnan(values))
    sample = known[:: max(1, len(known) // _SAMPLE)]
    size = float(np.abs(values[known]).max(initial=0)) or spread or 1.0
    spread = spread or (float(np.std(values[known] / size)) * size if len(known) else 0) or size
    fewest, most = (
        max(0, math.ceil(-math.log10(spread * s))) for s in (_COARSEST_STEP, _FINEST_STEP)
    )
    if cells is None or not is_text(cells):
        is_single = cells is not None and cells.type == pa.float32()
        exact = values[sample].astype(np.float32 if is_single else np.float64)
        written = [np.format_float_positional(value, trim="-") for value in exact]
    else:
        written = trimmed(cells.take(sample)).to_pylist()
    places = [len(_first(rf"[{mark}](\d*)", cell)) for cell in written] or [0]
    usual = sorted(places)[len(places) * 3 // 4]
    # Only columns with more than digits are searched for exponents, groups and units.
    decorated = written if re.search(rf"[^-\d{mark}]", "".join(written)) else []
    if cells is not None and pa.types.is_decimal(cells.type) and cells.type.scale > 0:
        return Style(cells.type.scale)  # More digits would turn the column into floats.
    letter = _commonest(r"\d([eE])[-+]?\d", decorated)
    if letter or fewest > 15 or size > 1e15:
        digits = -math.log10(spread * _COARSEST_STEP / size)
        return Style(min(max(usual, math.ceil(digits), 3), 12), mark, exponent=letter or "e")
    groups = (_first(rf"\d([^\d{mark}eE])\d{{3}}", cell) for cell in decorated)
    return Style(
        decimals=max(0 if is_rounded else fewest, min(usual, most)),
        mark=mark,
        keeps_zeros=min(places) == max(places) > 0,
        group=next(filter(None, groups), ""),
        prefix=_commonest(rf"^[-+(]?({CURRENCY}\s?)", decorated),
        suffix=_commonest(rf"(\s?{UNIT})[-)]?$", decorated),
    )


def _first(pattern: str, cell: str) -> str:
    found = re.search(pattern, cell)
    return found[1] if found else ""


def _commonest(pattern: str, cells: list[str]) -> str:
    return Counter(_first(pattern, cell) for cell in cells or [""]).most_common(1)[0][0]
