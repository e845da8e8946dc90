"""Numbers put into a worksheet's XML, with every other byte left alone.

Saving through openpyxl would drop charts, shapes and the stored result of every formula.
"""

import re
from collections.abc import Mapping

from openpyxl.utils import column_index_from_string, get_column_letter


def _element(tag: bytes) -> re.Pattern[bytes]:
    """Groups: the namespace's prefix, the attributes, and the content if there is any."""
    return re.compile(rb"<((?:\w+:)?)%b(\s[^>]*?|)(?:/>|>(.*?)</\1%b>)" % (tag, tag), re.DOTALL)


_ROW, _CELL = _element(b"row"), _element(b"c")
_ADDRESS = re.compile(rb"""\sr=["']([A-Z]*)(\d+)["']""")
_FORMAT = re.compile(rb"""\ss=["']\d+["']""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_SPANS = re.compile(rb"""\sspans=["'][^"']*["']""")


def fill_cells(xml: bytes, values: Mapping[int, Mapping[int, float]]) -> tuple[bytes, int]:
    """Set values[row][column], both counted from 1. Also counts the formulas that it spared."""
    number = formulas = 0

    def fill_row(row: re.Match[bytes]) -> bytes:
        nonlocal number, formulas
        prefix, attributes, content = row.groups(b"")
        address = _ADDRESS.search(attributes)
        number = int(address[2]) if address else number + 1
        if number not in values:
            return row[0]
        cells = _cells_by_column(content, number)
        for column, value in values[number].items():
            old = cells.get(column, b"")
            if _FORMULA.search(old):
                formulas += 1
            else:
                cells[column] = _number_cell(prefix, _address(column, number), old, value)
        filled = b"".join(cells[column] for column in sorted(cells))
        return b"<%brow%b>%b</%brow>" % (prefix, _SPANS.sub(b"", attributes), filled, prefix)

    return _ROW.sub(fill_row, xml), formulas


def _address(column: int, row: int) -> bytes:
    return f' r="{get_column_letter(column)}{row}"'.encode()


def _cells_by_column(content: bytes, row: int) -> dict[int, bytes]:
    cells, column = {}, 0
    for cell in _CELL.finditer(content):
        address = _ADDRESS.search(cell[2])
        column = column_index_from_string(address[1].decode()) if address else column + 1
        tag = b"<%bc" % cell[1]
        cells[column] = cell[0] if address else cell[0].replace(tag, tag + _address(column, row), 1)
    return cells


def _number_cell(prefix: bytes, address: bytes, old: bytes, value: float) -> bytes:
    style = _FORMAT.search(old.partition(b">")[0])
    start = b"<%bc%b%b>" % (prefix, address, style[0] if style else b"")
    return start + b"<%bv>%a</%bv></%bc>" % (prefix, value, prefix, prefix)
