"""Spacing, time step and channel names through every conversion, as the real clients read them."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tkma_cli.formats.images import read_image
from tkma_cli.runtime.errors import InputError

ngff_zarr = pytest.importorskip("ngff_zarr")

TIMED = {
    "axes": "TCZYX",
    "PhysicalSizeX": 0.1,
    "PhysicalSizeY": 0.1,
    "PhysicalSizeZ": 0.5,
    "TimeIncrement": 30,
    "TimeIncrementUnit": "ms",
    "Channel": {"Name": ["DAPI", "Grün <1>"], "Color": [65535, -16776961]},
}
SCALE = {"t": 30, "c": 1, "z": 0.5, "y": 0.1, "x": 0.1}


def sizes(pixels):
    return pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x


def write_ngff(values, dims, version, name="in.ome.zarr"):
    units = {axis: "second" if axis == "t" else "micrometer" for axis in dims if axis != "c"}
    image = ngff_zarr.to_ngff_image(
        values,
        dims=list(dims),
        scale={axis: SCALE[axis] for axis in dims},
        translation={axis: 5.0 * (axis == "x") for axis in dims},
        axes_units=units,
    )
    ngff_zarr.to_ngff_zarr(name, ngff_zarr.to_multiscales(image, []), version=version)


def test_ome_tiff_to_ome_zarr_and_back(convert, ramp, ome_pixels):
    values = ramp((2, 2, 5, 6, 7))
    tifffile.imwrite("in.ome.tif", values, metadata=TIMED)
    assert not convert("in.ome.tif", "between.ome.zarr")
    store = ngff_zarr.from_ngff_zarr("between.ome.zarr", validate=True)
    assert (store.images[0].scale, store.images[0].axes_units["t"]) == (SCALE, "millisecond")
    channels = [(one.label, one.color, one.window.end) for one in store.metadata.omero.channels]
    assert channels == [("DAPI", "0000FF", 199), ("Grün <1>", "FF0000", 199)]

    assert not convert("between.ome.zarr", "out.tif")
    before, after = ome_pixels("in.ome.tif"), ome_pixels("out.tif")
    assert (sizes(after), after.time_increment_unit.value) == ((0.5, 0.1, 0.1), "ms")
    assert (after.time_increment, after.channels) == (30, before.channels)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), values)


def test_an_imagej_hyperstack_becomes_ome(convert, ramp, ome_pixels, zarr):
    values = ramp((2, 5, 2, 6, 7))
    settings = {"axes": "TZCYX", "spacing": 0.5, "unit": "micron", "finterval": 30}
    settings |= {"Labels": ["DAPI", "GFP"] * 10, "Info": "objective: 63x"}
    tifffile.imwrite("in.tif", values, imagej=True, resolution=(10, 10), metadata=settings)

    assert "(Info)" in convert("in.tif", "out.ome.tif")
    pixels = ome_pixels("out.ome.tif")
    assert (sizes(pixels), pixels.time_increment) == ((0.5, 0.1, 0.1), 30)
    assert [channel.name for channel in pixels.channels] == ["DAPI", "GFP"]
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), values)

    assert "(Info)" in convert("in.tif", "out.ome.zarr")
    (image,) = ngff_zarr.from_ngff_zarr("out.ome.zarr", validate=True).images
    assert image.scale == SCALE
    np.testing.assert_array_equal(image.data, values.swapaxes(1, 2))

    assert ".ome.zarr" in convert("in.tif", "plain.zarr")
    np.testing.assert_array_equal(zarr.open("plain.zarr")[:], values)
    convert("plain.zarr", "back.tif")
    assert ome_pixels("back.tif").channels == pixels.channels
    assert sizes(ome_pixels("back.tif")) == sizes(pixels)


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
@pytest.mark.parametrize("dims", ["zyx", "tczyx"])
def test_each_version_of_ome_zarr(convert, ramp, ome_pixels, version, dims):
    values = ramp((2, 2, 5, 6, 7)[-len(dims) :])
    write_ngff(values, dims, version)
    assert "origin" in convert("in.ome.zarr", "out.tif")
    pixels = ome_pixels("out.tif")
    assert (sizes(pixels), pixels.time_increment) == ((0.5, 0.1, 0.1), 30 if "t" in dims else None)

    assert not convert("in.ome.zarr", "out.zarr", reading=(dims.upper(), {"Z": 3, "Y": 1, "X": 1}))
    (image,) = ngff_zarr.from_ngff_zarr("out.zarr", validate=True).images
    assert (image.scale["z"], image.scale["x"], image.translation["x"]) == (0.3, 0.1, 5)
    np.testing.assert_array_equal(image.data, values)


def test_an_unknown_version_is_named(convert, ramp):
    write_ngff(ramp((5, 6, 7)), "zyx", "0.5")
    path = Path("in.ome.zarr/zarr.json")
    group = json.loads(path.read_text())
    group["attributes"]["ome"]["version"] = "0.10"
    path.write_text(json.dumps(group))
    assert "OME-Zarr 0.10" in convert("in.ome.zarr", "out.zarr")
    group["attributes"]["ome"] = {"version": "1.0", "pyramids": []}
    path.write_text(json.dumps(group))
    with pytest.raises(InputError, match=r"is OME-Zarr 1\.0"):
        convert("in.ome.zarr", "out.zarr")


SOURCES = {
    "pages": {"metadata": None},
    "shaped": {},
    "imagej": {"imagej": True, "metadata": {"axes": "TYX", "Info": "kept"}},
    "ome": {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 9}},
    "ome of frames": {"ome": True, "metadata": {"axes": "TYX"}},
}


@pytest.mark.parametrize("kind", [*SOURCES, "zarr"])
def test_the_users_spacing_is_written(convert, zarr, ramp, ome_pixels, kind):
    values, spacing = ramp((5, 6, 7)), {"Z": 2, "Y": 0.5, "X": 0.25}
    source = "in.zarr" if kind == "zarr" else "in.tif"
    if kind == "zarr":
        zarr.create_array(source, data=values)
    else:
        tifffile.imwrite(source, values, **SOURCES[kind])
    for target in ("out.tif", "out.ome.tif", "out.zarr", "out.ome.zarr"):
        convert(source, target, reading=("ZYX", spacing))
    assert sizes(ome_pixels("out.ome.tif")) == (2, 0.5, 0.25)
    assert ngff_zarr.from_ngff_zarr("out.ome.zarr").images[0].scale == {"z": 2, "y": 0.5, "x": 0.25}
    convert("out.zarr", "back.tif")
    for name in ("out.tif", "back.tif"):
        (picture,) = read_image(Path(name)).pictures
        assert (picture.axes, picture.spacing) == ("ZYX", spacing)
        np.testing.assert_array_equal(picture.pixels, values)
    with tifffile.TiffFile("out.tif") as tiff:
        assert kind != "imagej" or tiff.imagej_metadata["Info"] == "kept"


def test_a_partial_spacing_stays_partial(convert, ramp, ome_pixels):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 2}
    tifffile.imwrite("in.ome.tif", ramp((5, 6, 7)), metadata=metadata)
    convert("in.ome.tif", "between.zarr")
    convert("between.zarr", "out.tif")
    assert sizes(ome_pixels("out.tif")) == (None, 2, 2)


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "order"),
    [
        ((6, 7), "?", {}, None),
        ((6, 7), "f2", {}, None),
        ((5, 6, 7), "i8", {"metadata": None, "description": "a & b"}, None),
        ((6, 7, 4), "u1", {"photometric": "rgb"}, None),
        ((3, 6, 7), "u1", {"photometric": "rgb", "planarconfig": "separate"}, None),
        ((3, 6, 7), "u1", {"photometric": "rgb", "metadata": {"axes": "ZYX"}}, None),
        ((6, 7, 5), "f4", {"planarconfig": "contig", "tile": (16, 16)}, (2, 0, 1)),
        ((6, 7, 5), "u1", {"metadata": {"axes": "YXZ"}}, (2, 0, 1)),
        ((2, 2, 5, 6, 7), "u1", {"metadata": {"axes": "QZQYX"}}, (0, 2, 1, 3, 4)),
    ],
)
def test_any_tiff_can_be_named_ome(convert, ramp, ome_pixels, shape, dtype, options, order):
    values = ramp(shape, dtype)
    tifffile.imwrite("in.tif", values, **options)
    assert ("written as" in convert("in.tif", "out.ome.tif")) == (dtype in ("f2", "i8"))
    assert ome_pixels("out.ome.tif").size_x == 7
    expected = values.transpose(order) if order else values
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif").ravel(), expected.ravel())


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
def test_a_photograph_can_be_named_ome(convert_whole, ramp, ome_pixels, mode):
    Image.fromarray(ramp((6, 7, 3), "u1")).convert(mode).save("in.png")
    with Image.open("in.png") as image:
        expected = np.atleast_3d(image.convert("RGB") if mode == "P" else image)
    convert_whole("in.png", "out.ome.tif")
    assert ome_pixels("out.ome.tif").size_c == expected.shape[-1]
    np.testing.assert_array_equal(np.atleast_3d(tifffile.imread("out.ome.tif")), expected)
    convert_whole("in.png", "out.ome.zarr")
    (image,) = ngff_zarr.from_ngff_zarr("out.ome.zarr", validate=True).images
    np.testing.assert_array_equal(image.data, np.moveaxis(expected, -1, 0).squeeze())


def test_pages_of_two_sizes_become_two_ome_images(convert_whole, ramp):
    for shape in ((6, 7), (5, 9, 8)):
        tifffile.imwrite("in.tif", ramp(shape), append=True)
    convert_whole("in.tif", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert [one.kind for one in tiff.series] == ["ome", "ome"]
        np.testing.assert_array_equal(tiff.series[1].asarray(), ramp((5, 9, 8)))


def test_what_zarr_has_no_place_for_is_named(convert, ramp):
    metadata = {"axes": "TYX", "Plane": {"DeltaT": [0, 7]}, "Channel": {"Fluor": "Cy5"}}
    tags = [(33550, "d", 3, (30, 30, 0), True), (315, "s", 0, "An Artist", True)]
    tifffile.imwrite("in.ome.tif", ramp((2, 6, 7)), metadata=metadata, extratags=tags)
    said = convert("in.ome.tif", "out.ome.zarr")
    assert all(name in said for name in ("Plane", "Fluor", "GeoTIFF", "EXIF"))
    assert not convert("in.ome.tif", "out.ome.tif")


@pytest.mark.parametrize("spacing", [None, {"Y": 2, "X": 3}])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("YX", (1, 7)),
        ("YXC", (6, 7, 1)),
        ("YXC", (6, 7, 4)),
        ("ZYXC", (5, 6, 7, 2)),
        ("YXZ", (6, 7, 3)),
        ("SYX", (3, 6, 7)),
        ("TZYX", (1, 3, 6, 1)),
        ("CYXS", (2, 6, 7, 3)),
        ("TZTYX", (2, 4, 3, 6, 7)),
    ],
)
def test_an_array_of_any_axes(convert, zarr, ramp, ome_pixels, axes, shape, spacing):
    values = ramp(shape, "u1")
    spacing = spacing | {"Z": 5} if spacing and "Z" in axes else spacing
    zarr.create_array("in.zarr", data=values)
    for target in ("out.tif", "out.ome.tif", "out.ome.zarr"):
        said = convert("in.zarr", target, reading=(axes, spacing))
    np.testing.assert_array_equal(tifffile.imread("out.tif").squeeze(), values.squeeze())
    assert read_image(Path("out.tif")).pictures[0].spacing == pytest.approx(spacing or {})
    pixels = ome_pixels("out.ome.tif")
    assert (pixels.size_y, pixels.size_x) == (shape[axes.index("Y")], shape[axes.index("X")])
    assert tifffile.imread("out.ome.tif").sum() == values.sum()
    if axes in ("CYXS", "TZTYX"):
        assert "plain array" in said
    else:
        (image,) = ngff_zarr.from_ngff_zarr("out.ome.zarr", validate=True).images
        order = np.argsort(["TCZYX".index(axis) for axis in axes.replace("S", "C")])
        np.testing.assert_array_equal(np.squeeze(image.data), values.transpose(order).squeeze())


def test_a_comment_beside_the_layout_is_kept(convert, ramp):
    tifffile.imwrite("in.tif", ramp((5, 6, 7)), description="dish 4")
    assert not convert("in.tif", "out.ome.tif")
    assert "<Description>dish 4<" in tifffile.tiffcomment("out.ome.tif")
    assert "comment" in convert("in.tif", "out.zarr")
