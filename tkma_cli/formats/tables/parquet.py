"""Parquet files. A column keeps its type unless that cannot hold the filled values."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from tkma_cli.formats.tables.numbers import is_text
from tkma_cli.formats.tables.sheet import Fill, Sheet, abridge, require_table_memory
from tkma_cli.runtime.messages import note

_BATCH_ROWS = 1 << 18


class ParquetSheet(Sheet):
    format = "parquet"

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self.name = name
        self._file = parquet.ParquetFile(stream)
        self._table: pa.Table | None = None
        self.header = self._file.schema_arrow.names
        self.width = len(self._file.schema_arrow)

    def estimate_height(self) -> int:
        return int(self._file.metadata.num_rows)

    def load(self) -> None:
        require_table_memory(self.name, self.estimate_height(), self.width)
        self._table = self._file.read(use_threads=False)

    def batches(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        if self._table is not None:
            batches = self._table.to_batches()
        else:
            batches = self._file.iter_batches(_BATCH_ROWS, use_threads=False)
        for batch in batches:
            yield [batch.column(j) for j in columns]

    def write_filled(self, stream: BinaryIO, fills: Mapping[int, Fill]) -> None:
        assert self._table is not None
        table, widened = self._table, []
        for j, fill in fills.items():
            field, cells = table.field(j), _filled(table.column(j).combine_chunks(), fill)
            table = table.set_column(j, field.with_type(cells.type), cells)
            if cells.type != field.type:
                widened.append(field.name)
        if widened:
            note(f"Stored as float64, to hold the filled values: {abridge(widened)}.")
            table = _with_pandas_floats(table, widened)
        metadata = self._file.metadata
        codec = metadata.row_group(0).column(0).compression if metadata.num_row_groups else "NONE"
        parquet.write_table(table, stream, compression=codec.replace("UNCOMPRESSED", "NONE"))


def _filled(cells: pa.Array, fill: Fill) -> pa.Array:
    holes = np.zeros(len(cells), bool)
    holes[fill.rows] = True
    new = (
        fill.style.spell(fill.values) if is_text(cells) else pa.array(fill.style.round(fill.values))
    )
    if not pa.types.is_null(cells.type):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return pc.replace_with_mask(cells, pa.array(holes), new.cast(cells.type))
    return pc.replace_with_mask(cells.cast(pa.float64(), safe=False), pa.array(holes), new)


def _with_pandas_floats(table: pa.Table, names: list[str]) -> pa.Table:
    """pandas keeps its own note of each type, and would turn these columns back into integers."""
    described = table.schema.pandas_metadata
    if not described:
        return table
    for column in described["columns"]:
        if column.get("field_name") in names:
            column.update(pandas_type="float64", numpy_type="float64", metadata=None)
    return table.replace_schema_metadata(
        {**table.schema.metadata, b"pandas": json.dumps(described)}
    )
