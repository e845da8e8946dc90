"""A workbook's values, formulas and merged cells, as openpyxl and the sheet's XML give them."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from io import BytesIO
from itertools import islice, product
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from tkma_cli.formats.damage import is_decoder_error
from tkma_cli.formats.tables.cells.names import fold
from tkma_cli.formats.tables.decoding import decoding, unsupported
from tkma_cli.formats.tables.excel.patching import FORMULA, unescape_controls
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory

Row = tuple[Any, ...]

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


class Book:
    """Rows and columns count from 0 at A1."""

    def __init__(self, content: bytes, name: str) -> None:
        self._name = name
        with zipfile.ZipFile(BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            require_memory(4 * unpacked, f"{name}: this workbook", "Save the sheet as CSV.")
            # Damage in a part that is only copied would otherwise show after the solving.
            if part := archive.testzip():
                raise InputError(f"{name}: is damaged, in its part {part}.")
            is_strict = _STRICT_NAMESPACE.search(archive.read("xl/workbook.xml"))
            self._content = _as_transitional(archive) if is_strict else content
        self._values = self._load(data_only=True)
        self.titles = [sheet.title for sheet in self._values.worksheets]
        if not self.titles:
            raise InputError(f"{name}: has no sheet of cells, so nothing is observed.")

    def is_visible(self, title: str) -> bool:
        return bool(self._values[title].sheet_state == "visible")

    def member(self, title: str) -> str:
        """The name of a sheet's XML in the archive."""
        return str(self._values[title]._worksheet_path)

    def rows(self, title: str, count: int | None = None) -> list[Row]:
        """The stored values, each row up to its last cell that has one."""
        rows = []
        for row in self._read(self._values[title], count):
            end = max((j + 1 for j, cell in enumerate(row) if cell is not None), default=0)
            rows.append(tuple(unescape_controls(c) if type(c) is str else c for c in row[:end]))
        return rows

    def merges(self, title: str) -> list[tuple[range, range]]:
        return [_ranges(address.decode()) for address in _MERGE.findall(self._xml(title))]

    def formulas(self, title: str) -> dict[tuple[int, int], str]:
        """The text of each formula. One that fills a range is listed for each of its cells."""
        if not FORMULA.search(self._xml(title)):
            return {}
        texts = {}
        for i, row in enumerate(self._read(self._with_formulas[title])):
            for j, cell in enumerate(row):
                if isinstance(cell, str) and cell.startswith("="):
                    texts[i, j] = cell
                elif hasattr(cell, "ref"):
                    texts |= dict.fromkeys(product(*_ranges(cell.ref)), getattr(cell, "text", ""))
        return texts

    def defined_names(self, title: str) -> dict[str, str]:
        names = {**self._values.defined_names, **self._values[title].defined_names}
        return {fold(name): defined.attr_text or "" for name, defined in names.items()}

    @cached_property
    def _with_formulas(self) -> Any:
        return self._load(data_only=False)

    def _xml(self, title: str) -> bytes:
        with zipfile.ZipFile(BytesIO(self._content)) as archive:
            return archive.read(self.member(title))

    def _load(self, *, data_only: bool) -> Any:
        with self._decoding():
            return openpyxl.load_workbook(
                BytesIO(self._content), read_only=True, data_only=data_only, keep_links=False
            )

    def _read(self, sheet: Any, count: int | None = None) -> list[Row]:
        sheet.reset_dimensions()  # Some programs declare a wrong size.
        with self._decoding():
            return list(islice(sheet.iter_rows(values_only=True), count))

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        """Broken XML or a missing part is damage. openpyxl also refuses some valid styles."""
        with warnings.catch_warnings(), decoding(self._name):
            # It warns of what it would drop on saving, but it never saves this file.
            warnings.filterwarnings("ignore", module="openpyxl")
            try:
                yield
            except (TypeError, ValueError, IndexError) as error:
                if not is_decoder_error(error):
                    raise
                cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
                raise unsupported(self._name, cause) from error


def _ranges(address: str) -> tuple[range, range]:
    left, top, right, bottom = range_boundaries(address)
    return range(top - 1, bottom), range(left - 1, right)


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook under the usual namespaces, the only ones that openpyxl knows."""
    usual = rb"http://schemas.openxmlformats.org/\1/2006/"
    with zipfile.ZipFile(packed := BytesIO(), "w") as copy:
        for member in archive.namelist():
            content = _STRICT_NAMESPACE.sub(usual, archive.read(member))
            copy.writestr(member, content.replace(b' conformance="strict"', b""))
    return packed.getvalue()
