"""What a store or a TIFF keeps on its way through, in blocks and in memory alike."""

from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from skimage.measure import block_reduce


@pytest.fixture(params=["in blocks", "in memory"])
def run(request, in_blocks, tkma):
    def call(*arguments):
        done = (
            in_blocks(*arguments) if request.param == "in blocks" else tkma("denoise", *arguments)
        )
        assert done.status == 0, done.stderr
        assert not [one for one in Path().iterdir() if one.suffix in (".unfinished", ".part")]
        return done

    return call


def make_ome_zarr(zarr, values, version):
    axes = [
        {"name": "c", "type": "channel"},
        {"name": "z", "type": "space", "unit": "micrometer"},
        *({"name": name, "type": "space", "unit": "nanometer"} for name in "yx"),
    ]
    datasets = [
        {
            "path": f"s{level}",
            "coordinateTransformations": [{"type": "scale", "scale": [1, 2, step, step]}],
        }
        for level, step in enumerate((500, 1000, 2000))
    ]
    image = {"name": "cells", "axes": axes, "datasets": datasets}
    attributes = {"multiscales": [image], "omero": {"channels": [{"label": "DAPI"}]}}
    if version == "0.5":
        attributes = {"ome": attributes | {"version": version}}
        options = {"dimension_names": list("czyx"), "shards": (1, 8, 16, 16)}
    else:
        image["version"] = version
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    group = zarr.create_group("in.zarr", zarr_format=2 + (version == "0.5"), attributes=attributes)
    for level in range(3):
        data = values[..., :: 2**level, :: 2**level]
        group.create_array(f"s{level}", data=data, chunks=(1, 4, 8, 8), **options)
    group.create_group("labels").create_array("nuclei", data=np.arange(6).reshape(2, 3))
    return group


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_keeps_its_description_and_gets_a_new_pyramid(run, zarr, noisy, version):
    values = noisy((2, 8, 24, 32), "u2")
    before = make_ome_zarr(zarr, values, version)
    assert "Spacing: Z 2000, Y 500, X 500" in run("in.zarr", "--mu", 9).stderr
    after = zarr.open("in.denoised.zarr")
    attributes = after.attrs.asdict()
    assert attributes.get("ome", attributes)["multiscales"][0].pop("type") == "mean"
    assert attributes == before.attrs.asdict()
    for level in ("s0", "s1", "s2"):
        assert after[level].metadata == before[level].metadata
    for fine, coarse in (("s0", "s1"), ("s1", "s2")):
        means = block_reduce(after[fine][:], (1, 1, 2, 2), np.mean)
        np.testing.assert_array_equal(after[coarse][:], np.rint(means))
    assert after["s0"][0, :, :9, :9].std() < values[0, :, :9, :9].std() / 2
    np.testing.assert_array_equal(after["labels/nuclei"][:], before["labels/nuclei"][:])


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_is_stored_as_it_was(run, zarr, noisy, version):
    options = {"chunks": (9, 11), "attributes": {"site": "A2"}, "zarr_format": version}
    before = zarr.create_array("in.zarr", data=noisy((26, 30), ">i2"), **options)
    run("in.zarr", "-o", "out.zarr", "--mu", 0)
    assert zarr.open("out.zarr").metadata == zarr.open("in.zarr").metadata
    np.testing.assert_array_equal(zarr.open("out.zarr")[:], before[:])


def test_zarr_to_tiff_and_back_keeps_axes_and_spacing(run, zarr, noisy):
    values = noisy((2, 8, 24, 32), "u2")
    make_ome_zarr(zarr, values, "0.4")
    run("in.zarr", "-o", "between.tif", "--mu", 0)
    with tifffile.TiffFile("between.tif") as tiff:
        assert tiff.series[0].axes == "CZYX"
        np.testing.assert_array_equal(tiff.asarray(), values)
    run("between.tif", "-o", "out.zarr", "--mu", 0)
    group = zarr.open("out.zarr")
    (image,) = group.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in image["axes"]] == [None, *["nanometer"] * 3]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 2000, 500, 500]
    assert group["0"].metadata.dimension_names == tuple("czyx")
    np.testing.assert_array_equal(group["0"][:], values)


@pytest.mark.parametrize("shape", [(26, 30), (26, 30, 3), (3, 26, 30), (26, 30, 1)])
def test_a_bare_array_goes_to_tiff_and_back(run, zarr, noisy, shape):
    values = noisy(shape, "u1")
    zarr.create_array("in.zarr", data=values)
    run("in.zarr", "-o", "between.tif", "--mu", 0)
    np.testing.assert_array_equal(tifffile.imread("between.tif"), values)
    run("between.tif", "-o", "out.zarr", "--mu", 0)
    np.testing.assert_array_equal(zarr.open("out.zarr")[:], values)


def test_a_geotiff_keeps_its_tags_and_its_holes(run, zarr, noisy):
    values = noisy((40, 50), "i2")
    values[10:20, 5:30] = -9999
    tags = [(42113, "s", 0, "-9999", True), (33550, "d", 3, (30.0, 30.0, 0.0), True)]
    options = {"tile": (16, 16), "compression": "zlib", "bigtiff": True, "metadata": None}
    tifffile.imwrite("in.tif", values, extratags=tags, **options)
    run("in.tif", "-o", "out.tif", "--mu", 9)
    with tifffile.TiffFile("out.tif") as tiff:
        page, result = tiff.pages.first, tiff.asarray()
        assert (tiff.is_bigtiff, page.tile, page.tags[33550].value) == (True, (16, 16), (30, 30, 0))
    np.testing.assert_array_equal(result == -9999, values == -9999)
    assert result[values > 0].min() > 70
    assert "GeoTIFF tags" in run("in.tif", "-o", "out.zarr", "--mu", 9).stderr
    assert zarr.open("out.zarr").attrs["_FillValue"] == -9999


@pytest.mark.parametrize(
    ("shape", "axis", "options"),
    [
        ((40, 50, 4), 2, {"photometric": "rgb", "planarconfig": "contig"}),
        ((4, 40, 50), 0, {"photometric": "rgb", "planarconfig": "separate"}),
        ((40, 50, 2), 2, {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
)
def test_alpha_is_kept_and_what_it_hides_is_left(in_blocks, tkma, noisy, shape, axis, options):
    values = noisy(shape, "u1")
    planes = np.moveaxis(values, axis, 0)
    planes[-1, :12] = 0
    tifffile.imwrite("in.tif", values, extrasamples=["unassalpha"], tile=(16, 16), **options)
    model = ("--mu", 9, "--max-error", 0.05)
    tkma("denoise", "in.tif", "-o", "whole.tif", *model)
    assert in_blocks("in.tif", "-o", "out.tif", *model).status == 0
    result = tifffile.imread("out.tif")
    assert abs(result.astype(int) - tifffile.imread("whole.tif")).max() <= 1
    np.testing.assert_array_equal(np.moveaxis(result, axis, 0)[-1], planes[-1])
    np.testing.assert_array_equal(np.moveaxis(result, axis, 0)[:, :12], planes[:, :12])


def test_a_store_can_replace_itself(run, zarr, volume):
    run("in.zarr", "-o", "in.zarr", "--mu", 9)
    assert zarr.open("in.zarr")[:9, :9, :9].std() < volume[:9, :9, :9].std() / 2


def test_a_small_store_takes_every_option_and_format(tkma, zarr, noisy):
    zarr.create_array("in.zarr", data=noisy((26, 30), "u1"))
    options = ("--mu", 9, "--tol", 1, "--add-noise", 5, "--memory", "1GB")
    assert tkma("denoise", "in.zarr", "-o", "out.png", *options).status == 0
    assert tkma("denoise", "out.png", "-o", "out.zarr", "--mu", 9).status == 0
    assert zarr.open("out.zarr").shape == (26, 30)


def test_time_step_channel_names_and_the_users_spacing_reach_the_output(run, zarr, noisy):
    metadata = {"axes": "TCZYX", "TimeIncrement": 30, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("in.ome.tif", noisy((2, 2, 5, 14, 16), "u2"), metadata=metadata)
    run("in.ome.tif", "-o", "between.ome.zarr", "--mu", 0, "--spacing", "2,0.5,0.5")
    assert "Warning" not in run("between.ome.zarr", "-o", "out.ome.tif", "--mu", 0).stderr
    xml = tifffile.tiffcomment("out.ome.tif")
    for kept in ('TimeIncrement="30.0"', 'PhysicalSizeZ="2.0"', 'Name="DAPI"', 'Name="GFP"'):
        assert kept in xml


def test_a_fill_value_is_neither_denoised_nor_spread(run, zarr, noisy):
    values = noisy((26, 30), "i2")
    values[5:12, 8:20] = -32768
    zarr.create_array("in.zarr", data=values, attributes={"_FillValue": -32768})
    run("in.zarr", "-o", "out.zarr", "--mu", 9)
    result = zarr.open("out.zarr")[:]
    np.testing.assert_array_equal(result < 70, values == -32768)
    assert (result[values < 0] == -32768).all()


def test_the_stains_of_a_composite_do_not_mix(run, noisy):
    values = np.zeros((26, 30, 3), "u2")
    values[..., 1] = noisy((26, 30))
    description = "ImageJ=1.54\nchannels=3\nmode=composite\n"
    tifffile.imwrite("in.tif", values, description=description, metadata=None)
    run("in.tif", "-o", "out.tif", "--mu", 9)
    assert not tifffile.imread("out.tif")[..., ::2].any()


def test_a_tiff_is_closed_before_it_is_replaced(run, noisy, monkeypatch):
    """Windows refuses to replace or rename a file that is open."""
    replace, targets = Path.replace, []

    def replace_as_on_windows(draft, target):
        still_open = {Path(one.path) for one in psutil.Process().open_files()}
        assert not still_open & {draft.resolve(), Path(target).resolve()}
        targets.append(Path(target).name)
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    tifffile.imwrite("in.tif", noisy((26, 30), "u2"))
    run("in.tif", "-o", "in.tif", "--mu", 9)
    assert "in.tif" in targets
