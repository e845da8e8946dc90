"""How a text file separates its cells, and how to cut its bytes there without losing any.

Arrow parses the values, but does not give their positions. These patterns find them by Arrow's
rules: a quote counts only at the start of a cell, and is doubled inside one.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from tkma_cli.formats.tables.cells.spelling import is_number
from tkma_cli.formats.tables.header.detection import usual_width
from tkma_cli.formats.tables.text.encoding import Encoding, mend

# The first wins a tie, so those that are rare in ordinary text come first.
_SEPARATORS = ("::", "\t", ";", "|", ",", " ")
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+(?:"|\Z)'
_CLOSED = re.compile(rb' *"((?:[^"]|"")*+)"(.*)', re.DOTALL)


@dataclass(frozen=True)
class Dialect:
    separator: str = ","
    """A space stands for any run of spaces and tabs."""
    line_end: str = "\n"
    encoding: Encoding = field(default_factory=Encoding)

    @cached_property
    def _cell(self) -> bytes:
        if self.separator == " ":
            return rb"(?:%b)?+[^ \t\r\n]*+" % _QUOTED
        if self.separator == "::":
            return rb"(?:(?!::)[^\r\n])*+"
        return rb"(?: *+%b)?+[^%b\r\n]*+" % (_QUOTED, self._gap)

    @cached_property
    def _gap(self) -> bytes:
        return rb"[ \t]++" if self.separator == " " else re.escape(self.separator.encode())

    @cached_property
    def _record(self) -> re.Pattern[bytes]:
        cells = rb"%b(?:%b%b)*+" % (self._cell, self._gap, self._cell)
        return re.compile(rb"(?!\Z)%b(?:\r\n|\n|\r|\Z)" % cells)

    @cached_property
    def _piece(self) -> re.Pattern[bytes]:
        return re.compile(rb"(%b)(%b|[\r\n]*+\Z)" % (self._cell, self._gap))

    def records(self, block: bytes) -> list[bytes]:
        """The block's rows, each with its line end. A quoted cell may span lines."""
        return self._record.findall(block) if b'"' in block else block.splitlines(keepends=True)

    def pieces(self, record: bytes) -> list[bytes]:
        """The record cut into indent, cell, separator, cell, …, cell, line end."""
        body = record.rstrip(b"\r\n")
        margin = b""
        if self.separator == " ":
            margin = body[: len(body) - len(body.lstrip(b" \t"))]
            body = body.strip(b" \t")
        end = record[len(margin) + len(body) :]
        if self.separator != " " and b'"' not in body:
            cells = body.split(self.separator.encode())
            pieces = [self.separator.encode()] * (2 * len(cells) - 1)
            pieces[::2] = cells
            return [margin, *pieces, end]
        pieces = [margin]
        for cell, gap in self._piece.findall(body):
            pieces += (cell, gap or end)
            if not gap:
                break
        return pieces

    def cells(self, record: bytes) -> list[str]:
        return [_unquote(cell).decode().strip() for cell in self.pieces(mend(record))[1::2]]

    def quoted(self, text: pa.Array) -> pa.Array:
        """The cells, in quotes where they need them."""
        if self.separator == "::":
            return text
        empty = "|^$" if self.separator == " " else ""
        needs = pc.match_substring_regex(text, rf'["\r\n\x{ord(self.separator):02x}]{empty}')
        if not pc.any(needs).as_py():
            return text
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        return pc.if_else(needs, quoted, text)


def is_unclosed(cell: bytes) -> bool:
    return cell.lstrip(b" ").startswith(b'"') and not _CLOSED.match(cell)


def _unquote(cell: bytes) -> bytes:
    found = _CLOSED.match(cell)
    return found[1].replace(b'""', b'"') + found[2] if found else cell


def find_dialect(head: bytes, separator: str | None, encoding: Encoding) -> Dialect:
    """The dialect that the first lines of a file show."""
    declared = re.match(rb'"?sep=([\t -~])"?[\r\n]', head)
    if separator is None and declared:
        separator = declared[1].decode()
    if separator is None:
        scores = {candidate: _score(head, candidate) for candidate in _SEPARATORS}
        separator = max(scores, key=scores.__getitem__) if any(map(any, scores.values())) else ","
    line_end = re.search(rb"\r\n|\n|\r", head)
    return Dialect(separator, line_end[0].decode() if line_end else "\n", encoding)


def _score(head: bytes, separator: str) -> tuple[int, int]:
    """How much of the text falls into numbers when it is cut here, and how many rows agree."""
    if separator.encode() not in head:
        return 0, 0
    dialect = Dialect(separator)
    lines = [row for row in map(dialect.cells, dialect.records(head)) if any(row)]
    rows = [row for row in lines if len(row) > 1]
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    width = usual_width(rows)
    agreeing = sum(len(row) == width for row in rows)
    covered = sum(len(cell.replace(" ", "")) for cell in numbers)
    # Spaces also stand within labels, such as "Toy Story 2", and so need more evidence.
    if separator == " " and (len(numbers) <= len(rows) or agreeing < len(lines) / 2):
        covered = 0
    return covered, agreeing
