import json
import struct

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import rasterio
import tifffile
import yaozarrs
import zarr
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

import napari_subpixel as sp
from napari_subpixel.io.images.reading import open_images

TURNED = rasterio.Affine(9, 2, 500_000, 1, -11, 4_000_000)
NAMES = ('a <b> & "c"', "&amp; µ")


def write_map(path, pixels, **profile):
    size = dict(zip(("count", "height", "width"), pixels.shape, strict=True))
    profile = {"crs": "EPSG:32633", "transform": TURNED} | profile
    with rasterio.open(path, "w", dtype=pixels.dtype, **size, **profile) as file:
        file.write(pixels)
    return path


@pytest.mark.parametrize("layout", [{"interleave": "pixel", "compress": "lzw"}, {"tiled": True}])
@pytest.mark.parametrize("point", ["Area", "Point"])
def test_geotiff_keeps_everything(tmp_path, rng, command, layout, point):
    pixels = rng.integers(1, 255, (4, 30, 40), np.uint8)
    pixels[0, :5], pixels[2] = 0, 0
    crs = "+proj=laea +lat_0=41.5 +lon_0=7.25 +ellps=GRS80"
    source = write_map(tmp_path / "in.tif", pixels, crs=crs, nodata=0, **layout)
    with rasterio.open(source, "r+") as file:
        file.update_tags(AREA_OR_POINT=point, sensor="x")
        file.descriptions, file.scales, file.offsets = NAMES * 2, (0.5,) * 4, (-1,) * 4
    command("resolve", source, tmp_path / "out.tif", "--factor", 3)
    with rasterio.open(source) as before, rasterio.open(tmp_path / "out.tif") as after:
        for name in ("crs", "nodata", "descriptions", "scales", "offsets"):
            assert getattr(after, name) == getattr(before, name)
        assert before.tags().items() <= after.tags().items()
        assert after.transform.almost_equals(before.transform * rasterio.Affine.scale(1 / 3))
        assert ColorInterp.alpha not in after.colorinterp
        assert (after.profile["tiled"], after.profile["compress"]) == (True, "deflate")
        expected = sp.super_resolve(pixels, 3, channel_axis=0, nodata=0)
        np.testing.assert_array_equal(after.read(masked=True).filled(np.nan), expected)


def test_input_type_is_rounded_and_never_becomes_nodata(tmp_path, rng, command):
    pixels = rng.choice(np.uint8([1, 255]), (1, 10, 10)).repeat(3, 1).repeat(3, 2)
    pixels[0, :4] = 0
    command(
        "resolve",
        write_map(tmp_path / "in.tif", pixels),
        tmp_path / "out.tif",
        "--nodata",
        0,
        "--dtype",
        "input",
    )
    expected = sp.super_resolve(pixels, nodata=0)
    assert np.nanmin(expected) < 0.5
    with rasterio.open(tmp_path / "out.tif") as after:
        assert (after.dtypes[0], after.nodata) == ("uint8", 0)
        np.testing.assert_array_equal(after.read(), np.nan_to_num(np.rint(expected).clip(1, 255)))


def test_control_points_and_a_mask_survive(tmp_path, rng, command):
    points = [
        GroundControlPoint(r, c, 10 + c / 9, 50 - r / 9) for r, c in ((0, 0), (20, 0), (20, 20))
    ]
    source = write_map(
        tmp_path / "in.tif", rng.integers(0, 9, (1, 20, 20), np.uint8), transform=None, gcps=points
    )
    with rasterio.open(source, "r+") as file:
        file.write_mask(np.tri(20, dtype=bool))
    command("resolve", source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as after:
        assert [(p.row, p.col) for p in after.gcps[0]] == [(0, 0), (40, 0), (40, 40)]
        np.testing.assert_array_equal(after.read_masks(1)[::2, ::2] > 0, np.tri(20))


def test_a_file_for_each_band(tmp_path, rng, command, refusal):
    (folder := tmp_path / "scene").mkdir()
    for name, nodata in (("B2", 1), ("B10", 2)):
        write_map(folder / f"{name}.tif", rng.integers(0, 9, (1, 20, 20), np.int16), nodata=nodata)
    write_map(folder / "B5.tif", np.ones((1, 10, 10), np.int16), transform=TURNED * TURNED.scale(2))
    assert "--series" in refusal("resolve", folder, tmp_path / "out.tif")
    command("resolve", folder, tmp_path / "{name}.tif")
    with (
        rasterio.open(tmp_path / "scene 0.tif") as after,
        rasterio.open(folder / "B10.tif") as band,
    ):
        assert after.descriptions == ("B2", "B10")
        np.testing.assert_array_equal(after.read_masks(2)[::2, ::2], band.read_masks(1))
    assert (tmp_path / "B5.tif").exists()


@pytest.fixture
def hyperstack(tmp_path, rng):
    pixels = rng.integers(0, 999, (2, 3, 2, 20, 24), np.uint16)
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.4, "finterval": 5, "xorigin": -10}
    metadata["Labels"] = list(NAMES) * 6
    options = {"imagej": True, "truncate": True, "byteorder": ">", "resolution": (10, 10)}
    tifffile.imwrite(tmp_path / "in.tif", pixels, metadata=metadata, **options)
    return tmp_path / "in.tif", sp.super_resolve(pixels, channel_axis=2).swapaxes(1, 2)


def test_imagej_to_ome_tiff(tmp_path, command, hyperstack):
    command("resolve", hyperstack[0], tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        np.testing.assert_allclose(file.asarray(), hyperstack[1], rtol=0.01, atol=5)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{a}"] for a in "ZYX"] == [0.4, 0.05, 0.05]
    assert (pixels["PhysicalSizeXUnit"], pixels["TimeIncrement"]) == ("µm", 5)
    assert pixels["Plane"]["PositionX"] == pytest.approx(0.975)
    assert tuple(channel["Name"] for channel in pixels["Channel"]) == NAMES
    again = open_images(tmp_path / "out.tif")[0]
    assert again.axes == open_images(hyperstack[0])[0].magnified(2, None).axes


def test_imagej_to_ome_zarr(tmp_path, command, hyperstack):
    command("resolve", hyperstack[0], store := tmp_path / "out.ome.zarr")
    yaozarrs.validate_zarr_store(store)
    image = ngff_zarr.from_ngff_zarr(store).images[0]
    np.testing.assert_allclose(image.data, hyperstack[1], rtol=0.01, atol=5)
    assert image.scale == {"t": 5, "c": 1, "z": 0.4, "y": 0.05, "x": 0.05}
    assert (image.translation["x"], image.axes_units["x"]) == (pytest.approx(0.975), "micrometer")
    assert open_images(store)[0].channel_names == NAMES


def test_pyramid_levels_are_means_in_the_right_place(tmp_path, rng, command):
    tifffile.imwrite(tmp_path / "in.tif", rng.random((9, 1100), np.float32))
    command("resolve", tmp_path / "in.tif", store := tmp_path / "out.zarr", "--prior", "tikhonov")
    yaozarrs.validate_zarr_store(store)
    fine, half, quarter = ngff_zarr.from_ngff_zarr(store).images
    np.testing.assert_allclose(
        half.data, np.reshape(np.array(fine.data), (9, 2, -1, 2)).mean((1, 3)), atol=1e-6
    )
    assert [level.translation["x"] for level in (fine, half, quarter)] == [-0.25, 0, 0.5]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_writer(tmp_path, rng, version):
    pixels = rng.integers(0, 99, (2, 20, 30), np.uint8)
    place = {"scale": {"y": 2.0, "x": 3.0}, "translation": {"y": 5.0, "x": 7.0}}
    image = ngff_zarr.to_ngff_image(
        pixels, dims=("c", "y", "x"), axes_units={"x": "nanometer"}, **place
    )
    ngff_zarr.to_ngff_zarr(
        tmp_path / "in.zarr", ngff_zarr.to_multiscales(image, []), version=version
    )
    found = open_images(tmp_path / "in.zarr")[0]
    np.testing.assert_array_equal(found.data, pixels)
    assert (found.letters, vars(found.axis("x"))) == (
        "cyx",
        {"name": "x", "scale": 3, "origin": 7, "unit": "nanometer"},
    )


def test_ome_tiff_from_another_writer_with_several_images(tmp_path, rng):
    pixels = rng.integers(0, 99, (3, 2, 20, 30), np.uint16)
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        for size in (0.2, 0.3):
            file.write(pixels, compression="zlib", metadata={"axes": "ZCYX", "PhysicalSizeX": size})
    first, second = open_images(tmp_path / "in.ome.tif")
    np.testing.assert_array_equal(second.data, pixels.swapaxes(0, 1))
    assert (first.axis("x").scale, second.axis("x").scale) == (0.2, 0.3)


def test_plain_zarr_with_channels_last(tmp_path, rng, command):
    pixels = rng.random((20, 22, 5), np.float32)
    zarr.create_array(tmp_path / "in.zarr", data=pixels)
    command("resolve", tmp_path / "in.zarr", tmp_path / "out.tif", "--channel-axis", -1)
    expected = sp.super_resolve(pixels, channel_axis=-1)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out.tif"), np.moveaxis(expected, -1, 0)
    )


def test_frames_in_natural_order_or_appended(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for n in (1, 2, 10):
        tifffile.imwrite(folder / f"f{n}.tif", np.full((6, 6), n, "u2"))
        tifffile.imwrite(tmp_path / "appended.tif", np.full((6, 6), n, "u2"), append=True)
    (folder / "._f1.tif").write_text("left by a file manager")
    for path in (folder, tmp_path / "appended.tif"):
        assert open_images(path)[0].data[:, 0, 0].tolist() == [1, 2, 10]


@pytest.mark.parametrize(
    ("shape", "dtype"), [((12, 14), "u1"), ((12, 14, 3), "u2"), ((12, 14, 4), "u1")]
)
def test_png_keeps_its_type_and_place(tmp_path, rng, command, shape, dtype):
    pixels = rng.integers(0, np.iinfo(dtype).max, shape, dtype)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    command("resolve", tmp_path / "in.png", tmp_path / "out.png")
    expected = sp.super_resolve(pixels, channel_axis=2 if len(shape) > 2 else None)
    np.testing.assert_array_equal(
        imagecodecs.imread(tmp_path / "out.png"), np.rint(expected).clip(0, np.iinfo(dtype).max)
    )
    assert open_images(tmp_path / "out.png")[0].axis("x").origin == -0.25


def test_jpeg_is_turned_upright_and_written(tmp_path, command):
    exif = Image.Exif()
    exif[274] = 6
    Image.new("RGB", (20, 10), (200, 90, 10)).save(tmp_path / "in.jpg", exif=exif)
    for name in ("out.jpg", "out.tif"):
        command("resolve", tmp_path / "in.jpg", tmp_path / name)
        np.testing.assert_allclose(
            imagecodecs.imread(tmp_path / name), np.broadcast_to([200, 90, 10], (40, 20, 3)), atol=3
        )


@pytest.mark.parametrize("name", ["first.tif", "first.zarr", "first.png", "first.json"])
def test_stored_settings_repeat_the_run(tmp_path, photo, command, name):
    tifffile.imwrite(source := tmp_path / "in.tif", (photo[:30, :30] * 255).astype("u1"))
    tifffile.imwrite(tmp_path / "psf.tif", np.outer([1, 3, 1], [1, 3, 1]).astype("u1"))
    flags = ["--factor", 3, "--no-isotropic", "--psf", tmp_path / "psf.tif", "--dtype", "input"]
    command("resolve", source, tmp_path / "expected.tif", *flags)
    if name.endswith("json"):
        (tmp_path / name).write_text(
            json.dumps(open_images(tmp_path / "expected.tif")[0].provenance)
        )
    else:
        command("resolve", source, tmp_path / name, *flags)
    command("resolve", source, tmp_path / "again.tif", "--settings", tmp_path / name)
    np.testing.assert_array_equal(
        *(tifffile.imread(tmp_path / n) for n in ("again.tif", "expected.tif"))
    )


DAMAGED = {
    "plain.tif": lambda path, pixels: tifffile.imwrite(path, pixels),
    "pages.tif": lambda path, pixels: tifffile.imwrite(
        path, pixels, compression="zlib", metadata=None
    ),
    "imagej.tif": lambda path, pixels: tifffile.imwrite(path, pixels, imagej=True),
    "stack.ome.tif": lambda path, pixels: tifffile.imwrite(path, pixels),
    "map.tif": lambda path, pixels: write_map(path, pixels, compress="deflate"),
    "picture.png": lambda path, pixels: Image.fromarray(pixels[0]).save(path),
    "picture.jpg": lambda path, pixels: Image.fromarray(pixels[0]).save(path),
    "nikon.nd2": lambda path, pixels: path.write_bytes(pixels.tobytes()),
}


@pytest.mark.parametrize("kept", [0, 0.002, 0.6])
@pytest.mark.parametrize("name", DAMAGED)
def test_a_cut_off_file_is_refused_by_name(tmp_path, rng, refusal, name, kept):
    DAMAGED[name](path := tmp_path / name, rng.integers(0, 255, (6, 80, 80), np.uint8))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert name in refusal("resolve", path, tmp_path / "out.tif")
    assert list(tmp_path.iterdir()) == [path]


def test_damage_that_shows_only_midway_leaves_no_output(tmp_path, rng, refusal):
    zarr.create_array(tmp_path / "in.zarr", data=rng.random((40, 16, 16)), chunks=(1, 16, 16))
    (tmp_path / "in.zarr/c/38/0/0").write_bytes(b"damaged")
    assert "in.zarr" in refusal("resolve", tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


def test_absurd_sizes_are_refused(tmp_path, refusal):
    tifffile.imwrite(tmp_path / "in.tif", np.ones((8, 8), "u1"), metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(2_000_000)
    zarr.create_array(tmp_path / "in.zarr", shape=(10**9, 10**9), chunks=(64, 64), dtype="u1")
    zarr.create_array(tmp_path / "big.zarr", shape=(4 * 10**6,) * 2, chunks=(64, 64), dtype="u1")
    png = imagecodecs.png_encode(np.ones((8, 8), "u1"))
    (tmp_path / "in.png").write_bytes(png[:16] + struct.pack(">II", 10**6, 10**6) + png[24:])
    for name in ("in.tif", "in.zarr", "in.png"):
        assert name in refusal("resolve", tmp_path / name, tmp_path / "out.tif")
    assert "GB is free" in refusal("resolve", tmp_path / "big.zarr", tmp_path / "out.tif")
