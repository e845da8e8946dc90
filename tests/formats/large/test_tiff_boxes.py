import numpy as np
import pytest
import tifffile

from tkma_cli.formats.large import tiff_writer
from tkma_cli.formats.large.tiff_source import open_tiff_source
from tkma_cli.runtime.boxes import whole
from tkma_cli.runtime.errors import InputError

GREY, RGB = {"photometric": "minisblack"}, {"photometric": "rgb"}
KINDS = {
    "contiguous": ((5, 37, 50), "u2", GREY | {"bigtiff": True}),
    "big-endian": ((5, 37, 50), "u2", GREY | {"byteorder": ">"}),
    "strips": ((5, 37, 50), "i2", GREY | {"compression": "lzw", "rowsperstrip": 8}),
    "predicted": ((37, 50), "u2", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
    "tiles": ((2, 5, 37, 50), "f4", GREY | {"tile": (16, 32), "compression": "zstd"}),
    "colour tiles": ((37, 50, 3), "u1", RGB | {"tile": (16, 16)}),
    "jpeg": ((37, 50, 3), "u1", RGB | {"tile": (16, 16), "compression": "jpeg"}),
    "planar": ((2, 3, 37, 50), "u1", RGB | {"planarconfig": "separate", "compression": "zlib"}),
    "planar tiles": ((3, 37, 50), "u1", RGB | {"planarconfig": "separate", "tile": (16, 16)}),
    "volumetric": ((20, 37, 50), "u2", GREY | {"volumetric": True, "tile": (16, 16, 16)}),
    "plain pages": ((5, 37, 50), "u2", GREY | {"metadata": None}),
    "imagej": ((5, 2, 37, 50), "u2", {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    "truncated": ((5, 37, 50), "u2", {"imagej": True, "truncate": True}),
    "ome": ((2, 5, 37, 50), "u2", GREY | {"ome": True, "metadata": {"axes": "CZYX"}}),
    "packed": ((37, 50), "u2", {"bitspersample": 12}),
    "single column": ((5, 37, 1), "u2", GREY),
}


@pytest.fixture(params=KINDS)
def path(request, tmp_path):
    shape, dtype, options = KINDS[request.param]
    values = np.random.default_rng(0).integers(0, 256, shape).astype(dtype)
    tifffile.imwrite(tmp_path / "in.tif", values, **options)
    return tmp_path / "in.tif"


def test_boxes_match_the_whole(path):
    expected, random = tifffile.imread(path), np.random.default_rng(1)
    with open_tiff_source(path) as source:
        for _ in range(10):
            box = tuple(slice(*sorted(random.choice(n + 1, 2, False))) for n in expected.shape)
            np.testing.assert_array_equal(source.stored.read(box), expected[box])


@pytest.mark.parametrize("pages_are_large", [False, True])
def test_a_streamed_copy_is_the_same_image(path, pages_are_large, monkeypatch):
    monkeypatch.setattr(tiff_writer, "_RUN_VALUES", 1500)
    if pages_are_large:
        monkeypatch.setattr(tiff_writer, "LARGEST_WRITE_BYTES", 0)
        monkeypatch.setattr(tiff_writer, "_TILE", (32, 16))
    copy, counts = path.with_name("copy.tif"), []
    with open_tiff_source(path) as source:
        image = source.stored
        read = source.to_stored(source.values.read)
        tiff_writer.TiffWriter(image, copy.name).write(read, copy, 2, counts.append)
    np.testing.assert_array_equal(tifffile.imread(copy), tifffile.imread(path))
    assert sum(counts) == np.prod(image.shape)
    with open_tiff_source(copy) as source:
        assert (source.stored.shape, source.stored.axes) == (image.shape, image.axes)


def test_a_sparse_tile_is_missing(tmp_path):
    tiles = iter([np.ones((16, 16), "i2"), None])
    no_data = [(42113, "s", 0, "-9999", True)]
    options = {"shape": (16, 32), "dtype": "i2", "tile": (16, 16), "extratags": no_data}
    tifffile.imwrite(tmp_path / "in.tif", tiles, **options)
    with open_tiff_source(tmp_path / "in.tif") as source:
        values = source.values.read(whole((16, 32)))
    assert (values[:, :16] == 1).all() and np.isnan(values[:, 16:]).all()


def test_a_truncated_file_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.ones((64, 64), "u2"), tile=(16, 16))
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:-600])
    with pytest.raises(InputError, match="damaged"), open_tiff_source(tmp_path / "in.tif"):
        pass
