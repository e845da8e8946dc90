import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageCms, TiffImagePlugin

from tkma_cli.formats.images import check_output, read_image, write_image


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """For property tests, which overwrite the same files for every example."""
    return tmp_path_factory.mktemp("images")


@pytest.fixture(scope="session")
def rewrite():
    """Reads a file, and writes it beside itself with `change` applied to its pixels."""

    def call(source, suffix=None, change=lambda pixels: pixels, quality=None, folder=None):
        image = read_image(source)
        target = (folder or source.parent) / f"rewritten{suffix or source.suffix}"
        check_output(image, target, quality)
        write_image(image, [change(one.pixels) for one in image.pictures], target, quality)
        return target

    return call


@pytest.fixture(scope="session")
def noise():
    def call(shape, dtype=np.uint8, top=None, seed=0):
        generator = np.random.default_rng(seed)
        if np.dtype(dtype).kind == "f":
            return generator.normal(size=shape).astype(dtype)
        limits = np.iinfo(dtype)
        return generator.integers(limits.min, top or limits.max, shape, dtype, endpoint=True)

    return call


@pytest.fixture(scope="session")
def make_png():
    """The bytes of a PNG, put together from the specification without any image library."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    def scanlines(samples, depth):
        for row in samples if samples.size else []:
            bits = (row.reshape(-1, 1) >> np.arange(depth)[::-1]) & 1
            yield b"\0" + np.packbits(bits.astype(bool)).tobytes()

    def call(samples, depth, colour_type, *, interlaced=False, claimed_side=None, **chunks):
        adam7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2)]
        passes = [*adam7, (0, 1, 2, 2), (1, 0, 2, 1)] if interlaced else [(0, 0, 1, 1)]
        rows = [row for y, x, h, w in passes for row in scanlines(samples[y::h, x::w], depth)]
        height, width = (claimed_side,) * 2 if claimed_side else samples.shape[:2]
        header = struct.pack(">IIBB2xB", width, height, depth, colour_type, interlaced)
        every = {"IHDR": header, **chunks, "IDAT": zlib.compress(b"".join(rows)), "IEND": b""}
        return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(k.encode(), v) for k, v in every.items())

    return call


@pytest.fixture(scope="session")
def icc():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def exif():
    """Camera make, exposure time and latitude."""
    data = Image.Exif()
    data[271] = "Maker"
    data[34665] = {33434: TiffImagePlugin.IFDRational(1, 4)}
    data[34853] = {1: "N"}
    return data
