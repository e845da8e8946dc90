"""Fill values stay missing, filled pixels become data, and floats keep both."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from tkma_cli.formats.images import read_image

xarray = pytest.importorskip("xarray")

HOLES = np.zeros((6, 8), bool)
HOLES[1:3, 2:6] = True
ENCODINGS = {
    "packed": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -32768},
    "float": {"dtype": "f4", "_FillValue": -9999.9},
    "huge": {"dtype": "f8", "_FillValue": 1e300},
    "missing_value": {"dtype": "i4", "missing_value": -1},
    "zero": {"dtype": "u1", "_FillValue": 0},
    "unsigned": {"dtype": "i1", "_FillValue": -1, "_Unsigned": "true"},
}


def write_data_set(ramp, encoding, version):
    values = np.where(HOLES, np.nan, ramp(HOLES.shape) + 120)
    coordinates = {"lat": np.arange(6.0), "lon": np.arange(8.0)}
    data = xarray.Dataset({"sst": (("lat", "lon"), values, {"units": "K"})}, coordinates)
    data.to_zarr("in.zarr", zarr_format=version, encoding={"sst": encoding})
    return values


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ENCODINGS)
def test_xarray_finds_the_same_holes(convert, ramp, kind, version):
    values = write_data_set(ramp, ENCODINGS[kind], version)
    scale = ENCODINGS[kind].get("scale_factor", 1)
    assert not convert("in.zarr/sst", "in.zarr/same", lambda old: old + 1)
    convert("in.zarr/sst", "in.zarr/floats", lambda old: old + 0.25, "f4")
    convert("in.zarr/sst", "in.zarr/filled", lambda old: np.nan_to_num(old, nan=8))
    data = xarray.open_zarr("in.zarr", chunks=None)
    np.testing.assert_array_equal(data["same"], values + scale)
    np.testing.assert_array_equal(data["floats"], values + scale / 4)
    np.testing.assert_array_equal(data["filled"], np.nan_to_num(values, nan=8 * scale))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_holes_pass_from_zarr_to_tiff_and_back(convert, zarr, ramp):
    write_data_set(ramp, ENCODINGS["packed"], 2)
    said = convert("in.zarr/sst", "between.tif")
    assert "scale_factor" in said and "coordinates (lat, lon)" in said
    np.testing.assert_array_equal(read_image(Path("between.tif")).pictures[0].missing, HOLES)
    zarr.create_group("out.zarr")
    assert not convert("between.tif", "out.zarr/sst")
    data = xarray.open_zarr("out.zarr", chunks=None, consolidated=False)
    np.testing.assert_array_equal(data["sst"].isnull(), HOLES)


def test_several_markers_and_a_valid_range(convert, zarr):
    attributes = {"_FillValue": -1, "missing_value": [-2, -3], "valid_range": [0, 100]}
    values = np.array([[-1, -2, -3, 255, 7, 100]], "i2")
    zarr.create_array("in.zarr", data=values, attributes=attributes)
    convert("in.zarr", "out.zarr", lambda old: old + 1)
    assert zarr.open("out.zarr")[:].tolist() == [[-1, -2, -3, 255, 8, 100]]


def test_black_in_ome_zarr_is_data(convert, zarr):
    image = {"version": "0.3", "axes": ["y", "x"], "datasets": [{"path": "0"}]}
    group = zarr.create_group("in.zarr", zarr_format=2, attributes={"multiscales": [image]})
    group.create_array(
        "0", data=np.zeros((2, 2), "u1"), attributes={"_ARRAY_DIMENSIONS": ["y", "x"]}
    )
    for source, level in (("in.zarr", "out.zarr/0"), ("in.zarr/0", "out.zarr")):
        convert(source, "out.zarr", lambda old: old + 1)
        assert (zarr.open(level)[:] == 1).all()


def write_geotiff(values, text, **options):
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, text, True)], **options)


@pytest.mark.parametrize("dtype", [None, "f4"])
@pytest.mark.parametrize("target", ["out.tif", "out.ome.tif", "out.zarr"])
@pytest.mark.parametrize(
    ("stored", "text", "marker", "options"),
    [
        ("f4", "-3.4e38", np.finfo("f4").min, {}),
        ("f8", "-1.79769e308", np.finfo("f8").min, {}),
        ("i4", "2147483647", 2**31 - 1, {"ome": True}),
        ("u1", "0", 0, {"compression": "lzw", "predictor": True}),
    ],
)
def test_a_tiffs_holes_stay(convert, ramp, stored, text, marker, options, target, dtype):
    values = ramp(HOLES.shape, stored)
    values[HOLES] = marker
    write_geotiff(values, text, **options)
    convert("in.tif", target, lambda old: old + 1, dtype)
    convert(target, "back.tif")
    (picture,) = read_image(Path("back.tif")).pictures
    assert picture.pixels.dtype == (dtype or stored)
    np.testing.assert_array_equal(picture.missing, HOLES)
    np.testing.assert_array_equal(picture.pixels[~HOLES], values[~HOLES] + 1)


@pytest.mark.parametrize("dtype", [None, "f4"])
@pytest.mark.parametrize("target", ["out.tif", "out.zarr"])
def test_a_fill_that_equals_the_marker_is_still_data(convert, ramp, target, dtype):
    write_geotiff(np.where(HOLES, 0, ramp(HOLES.shape)), "0")
    convert("in.tif", target, np.nan_to_num, dtype)
    convert(target, "back.tif")
    (picture,) = read_image(Path("back.tif")).pictures
    assert picture.missing is None and picture.pixels[HOLES].max() <= 1


def test_a_mask_page_opens_where_pixels_are_filled(convert_whole, ramp):
    with tifffile.TiffWriter("in.tif", shaped=False) as tiff:
        tiff.write(ramp(HOLES.shape))
        tiff.write(~HOLES, subfiletype=4)
    convert_whole("in.tif", "out.tif", np.nan_to_num)
    assert read_image(Path("out.tif")).pictures[0].missing is None
    assert "without data" in convert_whole("in.tif", "out.zarr")
