"""New values for the holes of one column."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.numbers import as_text, decoded, is_text
from tkma_cli.formats.tables.cells.style import Style


@dataclass(frozen=True)
class Fill:
    """Numbers with their column's style, or the labels of categories with none. `rows` ascend."""

    rows: np.ndarray
    values: np.ndarray
    style: Style | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, chosen: np.ndarray | slice) -> "Fill":
        return Fill(self.rows[chosen], self.values[chosen], self.style)

    def as_text(self) -> pa.Array:
        if self.style is None:
            return pa.array(self.values.tolist(), pa.string())
        return self.style.spell(self.values)

    def as_type(self, kind: pa.DataType) -> pa.Array:
        """The values in a column's type if it holds them, and otherwise as float64 or text."""
        if self.style is None or pa.types.is_string(kind) or pa.types.is_large_string(kind):
            values = self.as_text()
        else:
            values = pa.array(self.style.round(self.values))
        if not pa.types.is_null(kind):
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return values.cast(kind)
        return values

    def put_into(self, cells: pa.Array) -> pa.Array:
        """The filled column. It keeps its type if that holds the new values."""
        if pa.types.is_dictionary(cells.type):
            filled = self.put_into(cells.dictionary_decode())
            levels = pa.concat_arrays([cells.dictionary.cast(filled.type), filled.drop_null()])
            codes = pc.index_in(filled, levels := levels.unique()).cast(cells.type.index_type)
            return pa.DictionaryArray.from_arrays(codes, levels, ordered=cells.type.ordered)
        if cells.type == pa.string_view():  # Arrow cannot replace cells of this type.
            return self.put_into(decoded(cells)).cast(cells.type)
        new = self.as_type(cells.type)
        if new.type != cells.type:
            cells = as_text(cells) if is_text(new) else cells.cast(new.type, safe=False)
        is_new = np.zeros(len(cells), bool)
        is_new[self.rows] = True
        return pc.replace_with_mask(cells, pa.array(is_new), new)
