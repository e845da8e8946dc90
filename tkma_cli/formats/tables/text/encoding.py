"""Text in any encoding, as UTF-8 for the parser, and the way back to the same bytes."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from typing import BinaryIO

from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory
from tkma_cli.runtime.messages import note, warn

# UTF-32's marks come first, since one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_WIDE_CHARACTER = re.compile("[\x80-\ud7ff\ue000-\U0010ffff]")
_CHUNK = 1 << 22


@dataclass(frozen=True)
class Encoding:
    codec: str = "utf-8"
    mark: bytes = b""

    def encode(self, utf8: bytes) -> bytes:
        if self.codec == "utf-8":
            return utf8
        return utf8.decode().encode(self.codec, "backslashreplace")


def as_utf8(stream: BinaryIO, name: str, codec: str | None) -> tuple[BinaryIO, Encoding]:
    """The text as a UTF-8 stream, placed after any byte-order mark. It may need `mend`."""
    head = stream.read(4096)
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    codec = _MARKS.get(mark) or codec or _unmarked_utf16(head)
    if codec is None and len(_CONTROLS.findall(head)) > max(2, len(head) // 50):
        raise InputError(f"{name}: is not a table or a matrix: it holds binary data.")
    codec = _without_mark(codec) if codec else _guess(stream, name)
    stream.seek(len(mark))
    if codec == "utf-8":
        return stream, Encoding(codec, mark)
    require_memory(5 * size_of(stream), f"{name}: decoding it", "Save it as UTF-8.")
    try:
        return BytesIO(stream.read().decode(codec).encode()), Encoding(codec, mark)
    except UnicodeError as error:
        raise InputError(
            f"{name}: is cut off, or is not {codec} text. Pass --encoding with the right one."
        ) from error


def size_of(stream: BinaryIO) -> int:
    here = stream.tell()
    size = stream.seek(0, 2)
    stream.seek(here)
    return size


def mend(utf8: bytes) -> bytes:
    """Valid UTF-8: a stray byte, as left by an edit on Windows, is taken for cp1252."""
    if utf8.isascii():
        return utf8
    text = utf8.decode(errors="surrogateescape")
    return _ESCAPED_BYTE.sub(
        lambda found: bytes([ord(found[0]) & 0xFF]).decode("cp1252", "replace"), text
    ).encode()


def _without_mark(codec: str) -> str:
    """The codec that adds no byte-order mark of its own to each block."""
    codec = codecs.lookup(codec).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(codec, codec)


def _unmarked_utf16(head: bytes) -> str | None:
    for codec, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 and not _CONTROLS.search(head[low::2]):
            return codec
    return None


def _guess(stream: BinaryIO, name: str) -> str:
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := stream.read(_CHUNK):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
        return "utf-8"
    except UnicodeDecodeError:
        stream.seek(0)
    raw = stream.read()
    sample = b"\n".join(word[0] for word in islice(_foreign_words(raw), 5000))
    text = sample.decode(errors="surrogateescape")
    if len(_WIDE_CHARACTER.findall(text)) >= len(_ESCAPED_BYTE.findall(text)):
        warn(f"{name}: is UTF-8 with stray bytes, read as cp1252. --encoding overrides that.")
        return "utf-8"
    codec = next(codec for codec in _code_pages(sample) if _round_trips(raw, codec))
    note(f"{name}: is not UTF-8, and is read as {codec}. --encoding overrides that.")
    return codec


def _foreign_words(raw: bytes) -> Iterator[re.Match[bytes]]:
    return re.finditer(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][\x40-\xff]*+", raw)


def _code_pages(sample: bytes) -> list[str]:
    """The likely code pages, best first. The last, Latin-1, decodes any bytes."""
    from charset_normalizer import from_bytes

    guesses = [_without_mark(match.encoding) for match in from_bytes(sample)]
    guesses = [codec for codec in guesses if "0,".encode(codec) == b"0,"]
    # The detector is unreliable on a few accents among Latin letters, which are mostly cp1252.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    is_latin = in_runs < len(re.findall(rb"[\x80-\xff]", sample)) / 2
    return [*(["cp1252"] if is_latin else []), *guesses, "latin-1"]


def _round_trips(raw: bytes, codec: str) -> bool:
    try:
        return raw.decode(codec).encode(codec) == raw
    except UnicodeError:
        return False
