"""The marker segments at the start of a JPEG file."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from tkma_cli.formats.damage import Damaged

END = b"\xff\xd9"
_SCAN = 0xDA
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
PROGRESSIVE, LOSSLESS = 0xC2, 0xC3
HUFFMAN_CODED = (0xC0, 0xC1, PROGRESSIVE)


class Frame(NamedTuple):
    process: int  # its marker
    bits: int
    shape: tuple[int, int, int]
    start: int  # of its segment
    scan_start: int


def read_frame(file: bytes) -> Frame:
    starts = dict(_segments(file))
    process = next((marker for marker in starts if marker in _FRAMES), None)
    if process is None:
        raise Damaged("no valid header")
    bits, height, width, samples = struct.unpack_from(">BHHB", file, starts[process] + 4)
    return Frame(process, bits, (height, width, samples), starts[process], starts[_SCAN])


def metadata_segments(file: bytes) -> bytes:
    """The application segments and comments, less Adobe's, which describes the old encoding."""
    return b"".join(
        file[at : at + 2 + int.from_bytes(file[at + 2 : at + 4])]
        for marker, at in _segments(file)
        if 0xE0 < marker < 0xEE or marker == 0xFE
    )


def _segments(file: bytes) -> Iterator[tuple[int, int]]:
    """Each marker and its position, up to the first scan's. Stray bytes between are skipped."""
    at, marker = 2, 0
    while marker != _SCAN:
        at = file.find(b"\xff", at)
        if at < 0 or at + 4 > len(file):
            raise Damaged("it ends too soon")
        marker = file[at + 1]
        if marker < 0xC0 or marker == 0xFF:
            at += 1
            continue
        yield marker, at
        at += 2 + int.from_bytes(file[at + 2 : at + 4])
