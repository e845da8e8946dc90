"""PNG's chunks, and the metadata in them. Decoders drop most of it, so it is copied from here."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from tkma_cli.formats.damage import Damaged
from tkma_cli.formats.images.picture import INCHES_PER_METRE, Metadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP_KEYWORD = b"XML:com.adobe.xmp"
# Where ImageMagick and GIMP kept EXIF before PNG had a chunk for it.
_HEX_EXIF_KEYWORDS = (b"raw profile type exif", b"raw profile type app1")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
# Chunks that still hold after denoising, though their names do not mark them as safe to copy.
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_STILL_TRUE = (*_COLOUR, b"bKGD", b"tIME", b"sCAL", b"pCAL", b"sTER")
_LONGEST_INFLATED = 2**26


class Chunk(NamedTuple):
    kind: bytes
    data: bytes | memoryview

    def encoded(self) -> bytes:
        checksum = zlib.crc32(self.data, zlib.crc32(self.kind))
        return b"".join([len(self.data).to_bytes(4), self.kind, self.data, checksum.to_bytes(4)])


def split(file: bytes) -> Iterator[Chunk]:
    """The chunks before IEND. An optional chunk that is damaged is skipped, as viewers do."""
    view, at = memoryview(file), len(SIGNATURE)
    while (kind := file[at + 4 : at + 8]) != b"IEND":
        end = at + 8 + int.from_bytes(view[at : at + 4])
        if end + 4 > len(file):
            raise EOFError("it ends too soon")
        if zlib.crc32(view[at + 4 : end]) == int.from_bytes(view[end : end + 4]):
            yield Chunk(kind, view[at + 8 : end])
        elif kind[:1].isupper() or kind in (b"tRNS", b"acTL", b"fcTL", b"fdAT"):
            raise Damaged(f"wrong checksum at byte {end:,}")
        at = end + 4


def join(chunks: Sequence[Chunk]) -> bytes:
    return b"".join([SIGNATURE, *(chunk.encoded() for chunk in [*chunks, Chunk(b"IEND", b"")])])


def read_metadata(chunks: Sequence[Chunk]) -> tuple[Metadata, list[Chunk]]:
    """What other formats can hold too, and the remaining chunks that are worth copying."""
    fields: dict = {}
    others = []
    for kind, view in chunks:
        if kind[:1].isupper() or kind == b"fdAT":
            continue
        data = bytes(view)
        with suppress(zlib.error, ValueError, struct.error):
            if (field := _shared_field(kind, data)) and field[0] not in fields:
                fields[field[0]] = field[1]
            elif kind[3:].islower() or kind in _STILL_TRUE:
                others.append(Chunk(kind, data))
    kinds = {chunk.kind for chunk in others}
    native = ["text"] if kinds.intersection(_TEXT) else []
    # Other formats are taken for sRGB unless they say otherwise, and a profile overrides gamma.
    if kinds.intersection(_COLOUR) and b"sRGB" not in kinds and "icc" not in fields:
        native.append("gamma and chromaticities")
    return Metadata(**fields, native=tuple(native)), others


def _shared_field(kind: bytes, data: bytes) -> tuple[str, object] | None:
    keyword, _, rest = data.partition(b"\0")
    if kind == b"iCCP":
        return "icc", _inflate(rest[1:])
    if kind == b"eXIf":
        return "exif", data.removeprefix(b"Exif\0\0")
    if kind == b"pHYs":
        across, down, in_metres = struct.unpack(">IIB", data)
        dpi = (across / INCHES_PER_METRE, down / INCHES_PER_METRE)
        return ("dpi", dpi) if in_metres and across and down else None
    if kind in _TEXT and keyword in (b"Comment", _XMP_KEYWORD):
        return "comment" if keyword == b"Comment" else "xmp", _as_utf8(_text(kind, rest))
    if kind in (b"tEXt", b"zTXt") and keyword.lower() in _HEX_EXIF_KEYWORDS:
        _name, _length, digits = _text(kind, rest).split(maxsplit=2)
        exif = bytes.fromhex(digits.decode()).removeprefix(b"Exif\0\0")
        return ("exif", exif) if exif[:2] in (b"II", b"MM") else None
    return None


def _text(kind: bytes, rest: bytes) -> bytes:
    """The text of a chunk, from what follows its keyword."""
    if kind == b"iTXt":
        _language, _translation, text = rest[2:].split(b"\0", 2)
        return _inflate(text) if rest[:1] == b"\1" else text
    return _inflate(rest[1:]) if kind == b"zTXt" else rest


def _as_utf8(text: bytes) -> bytes:
    """Text that is not UTF-8 is taken for Latin-1, which tEXt prescribes."""
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        return text.decode("latin-1").encode()


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LONGEST_INFLATED)


def metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield Chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if metadata.dpi:
        across, down = (min(round(dots * INCHES_PER_METRE), 2**31 - 1) for dots in metadata.dpi)
        yield Chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    if metadata.exif:
        yield Chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield Chunk(b"iTXt", _XMP_KEYWORD + bytes(5) + metadata.xmp)
    if comment := _as_utf8(metadata.comment.replace(b"\0", b"")):
        kind, flags = (b"tEXt", b"") if comment.isascii() else (b"iTXt", bytes(4))
        yield Chunk(kind, b"Comment\0" + flags + comment)
